"""Grids made from the other layers, for relations that one slope a layer cannot express."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.checks import Array, Mask
from nsgrid.prediction._maps import blur
from nsgrid.prediction.stacks._ridge import inverse_root, products

# The blurs that part fine detail from middling and from coarse, in pixels.
_FINE, _MIDDLING = 1, 4
# How many of the weightiest layers get a slope for each scale, and may be shifted or sharpened.
_BY_SCALE, _BY_DIRECTION = 12, 4
# This many of the nearest layers in time may have moved, in each of about this many patches of
# the image. Their gradients are taken at this blur, which suits a move of a few pixels.
_MOVING, _PATCHES, _MOTION_WIDTH = 2, 16, 2
# Pixels are compared with this many typical ones, over this many standard deviations.
_LANDMARKS, _LIKENESS = 64, 0.87


def feature_groups(layers: Array, slopes: Array, recent: Array, seen: Mask) -> Iterator[np.ndarray]:
    """Stacks of grids in single precision.

    `slopes` are those of a linear regression on the `layers`, and `recent` lists other layers with
    the nearest in time first.
    """
    weightiest = layers[np.argsort(-np.abs(slopes), kind="stable")[:_BY_SCALE]].astype(np.float32)
    fine, middling = _blurred(weightiest, _FINE), _blurred(weightiest, _MIDDLING)
    yield weightiest - fine
    yield fine - middling
    yield _likenesses(layers, slopes, seen)
    if min(seen.shape) == 1:
        return

    # Layers are seldom registered exactly, or equally sharp in every direction.
    by_row, by_column = np.gradient(weightiest[:_BY_DIRECTION], axis=(1, 2))
    twice = *np.gradient(by_row, axis=(1, 2)), np.gradient(by_column, axis=2)
    yield np.concatenate([by_row, by_column, *twice])

    # A small move adds a multiple of the gradient: Lucas and Kanade (1981), Proc. IJCAI, 674–679.
    moving = _blurred(recent[:_MOVING].astype(np.float32), _MOTION_WIDTH)
    gradients = np.concatenate(np.gradient(moving, axis=(1, 2)))
    yield gradients
    yield (_patches(seen.shape)[:, None] * gradients).reshape(-1, *seen.shape)


def _blurred(grids: NDArray[np.float32], width: float) -> Array:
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
