"""Grids made from the other layers, for relations that one slope a layer cannot express."""

import math
from collections.abc import Iterator

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid.prediction._maps import blur
from nsgrid.prediction.stacks._ridge import inverse_root, products

# The blurs that part fine detail from middling and from coarse, in pixels.
_FINE, _MIDDLING, _COARSE = 1, 4, 8
# How many of the weightiest layers get a slope for each scale, and one for each place.
_BY_SCALE, _BY_PLACE = 12, 5
# Slopes vary over about this many patches of the image.
_PATCHES = 16
# Pixels are compared with this many typical ones, over this many standard deviations.
_LANDMARKS, _LIKENESS = 64, 0.87


def feature_groups(layers: Array, slopes: Array, trend: Array, seen: Mask) -> Iterator[np.ndarray]:
    """Stacks of grids in single precision. `trend` is the linear regression, with `slopes`."""
    weightiest = layers[np.argsort(-np.abs(slopes), kind="stable")[:_BY_SCALE]].astype(np.float32)
    fine, middling = _blurred(weightiest, _FINE), _blurred(weightiest, _MIDDLING)
    yield weightiest - fine
    yield fine - middling
    yield _likenesses(layers, slopes, seen)

    # A varying-coefficient model: Hastie and Tibshirani (1993), J. R. Stat. Soc. B 55, 757–796.
    patches = _patches(trend.shape)
    yield patches * (trend - blur(trend, _COARSE)).astype(np.float32)
    details = weightiest[:_BY_PLACE] - _blurred(weightiest[:_BY_PLACE], _COARSE)
    yield (patches[:, None] * details).reshape(-1, *trend.shape)


def _blurred(grids: Array, width: float) -> Array:
    return np.array([blur(grid, width) for grid in grids])


def _patches(shape: tuple[int, ...]) -> np.ndarray:
    """Overlapping bumps on a lattice."""
    bumps = []
    for length, other in (shape, shape[::-1]):
        count = int(np.clip(round(math.sqrt(_PATCHES * length / other)), 1, _PATCHES))
        offsets = np.linspace(0, count - 1, length) - np.arange(count)[:, None]
        bumps.append(np.exp(-(offsets**2)).astype(np.float32))
    return np.einsum("ai,bj->abij", *bumps).reshape(-1, *shape)


def _likenesses(layers: Array, slopes: Array, seen: Mask) -> np.ndarray:
    """Smooth functions of a pixel's values in the other layers, which tell crop from forest.

    They span a Matérn process of those values, by the Nyström method: Williams and Seeger (2001),
    Advances in Neural Information Processing Systems 13, 682–688.
    """
    # A layer without a slope may still tell kinds of ground apart.
    weights = np.sqrt(np.abs(slopes) + 0.3 * np.abs(slopes).mean() + 1e-100)
    points = layers.reshape(len(layers), -1).T * weights
    sample = points[seen.ravel()]
    spread = _LIKENESS * math.sqrt(sample.var(axis=0).sum()) + 1e-100
    points = (points - sample.mean(axis=0)) / spread
    # Multiples of the golden ratio spread the landmarks evenly, whatever the rows' length.
    places = np.arange(_LANDMARKS) * (math.sqrt(5) - 1) / 2 % 1
    landmarks = points[np.flatnonzero(seen)[(places * len(sample)).astype(int)]]

    def matern(a: Array, b: Array) -> Array:
        squares = (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * products(a, b)
        distances = np.sqrt(np.maximum(squares, 0))
        return np.asarray((1 + distances) * np.exp(-distances))

    root = inverse_root(matern(landmarks, landmarks) + 1e-6 * np.eye(_LANDMARKS))
    return products(root, matern(points, landmarks)).astype(np.float32).reshape(-1, *seen.shape)
