"""Isolated wild pixels, such as a detector's hot and dead ones.

The test is a Hampel identifier among each pixel's neighbours: Davies and Gather (1993), JASA 88,
782–792.
"""

from collections.abc import Mapping

import numpy as np
import scipy.spatial

from nsgrid._util.checks import Array, Mask

# The image's usual step between neighbours is this quantile of the steps that are not 0. So the
# rare ones of sparse counts are usual, and up to 5% of the pixels may be wild.
_USUAL = 0.9
# A wild pixel is further from its neighbours' median than this many usual steps, which for white
# noise is 9 standard deviations, and than this many times their own scatter.
_STEPS, _SCATTERS = 4, 4
# The neighbours fill a 5×5 window. A few of them may be wild too, as in a cluster of 2×2. One
# more, as along a thin line, and the pixel is part of a feature.
_NEIGHBOURS, _COMPANIONS = 24, 3
# A pixel may be part of something real, such as a bright roof, if an adjacent one comes near to its
# value, or if a gap hides one side of it. It then has to stand out this many times further.
_ADJACENT, _CLUSTER_FACTOR = 8, 3
# The adjacent pixels are on one side if their centre is this share of their distance away. Along a
# straight edge it is a half.
_ONE_SIDED = 0.4
# What stands out in several layers of a stack may be on the ground, and help to predict them. From
# this many usual steps on it would rule their models, as a detector's stuck pixel does.
_STUCK_STEPS = 20


def wild_pixels(image: Array, covariates: Mapping[str, Array] | None = None) -> Mask:
    """Of a grid with NaN in its gaps. It needs no model, so that they cannot spoil one.

    A pixel is not wild if a regression on the covariates explains it.
    """
    wild = _standing_out(image)
    if not covariates or not wild.any():
        return wild
    grids = np.array([*covariates.values(), image])
    if not (tame := ~wild & ~np.isnan(grids).any(axis=0)).any():
        return wild
    grids -= grids[:, tame].mean(axis=1)[:, None, None]
    grids /= np.maximum(np.abs(grids[:, tame]).max(axis=1), 1e-300)[:, None, None]
    slopes = np.linalg.lstsq(grids[:-1, tame].T, grids[-1, tame], rcond=None)[0]
    return wild & _standing_out(grids[-1] - np.einsum("k,kij->ij", slopes, grids[:-1]))


def wild_in_stack(stack: Array) -> Mask:
    """As `wild_pixels`, for layers that fill each other. None is left without variation."""
    wild = np.array([_standing_out(layer) for layer in stack])
    repeated = wild.sum(axis=0) > 1
    for layer, own in zip(stack, wild, strict=True):
        if (own & repeated).any():
            own &= ~repeated | _standing_out(layer, _STUCK_STEPS)
        if own.any() and not np.ptp(layer[~np.isnan(layer) & ~own]):
            own[:] = False
    return wild


def _standing_out(image: Array, n_steps: float = _STEPS) -> Mask:
    wild = np.zeros(image.shape, bool)
    observed = ~np.isnan(image)
    if np.count_nonzero(observed) <= _NEIGHBOURS:
        return wild
    # From one observed pixel to the next, along the rows and along the columns.
    steps = [np.abs(np.diff(grid[~np.isnan(grid)])) for grid in (image, image.T)]
    pooled = np.concatenate(steps)
    if not pooled.any():
        return wild
    limit = n_steps * np.quantile(pooled[pooled > 0], _USUAL, method="lower")
    for suspects, seen, step in zip((wild, wild.T), (observed, observed.T), steps, strict=True):
        large = np.pad(step > limit / 2, 1)
        suspects[seen] |= large[1:] | large[:-1]
    if not wild.any():
        return wild

    tree = scipy.spatial.KDTree(np.argwhere(observed), balanced_tree=False)
    places = np.argwhere(wild)
    distances, nearest = (each[:, 1:] for each in tree.query(places, _NEIGHBOURS + 1))
    around = image[observed][nearest]
    centres = np.median(around, axis=1)
    scatters = np.sort(np.abs(around - centres[:, None]), axis=1)[:, -1 - _COMPANIONS]
    excesses = np.abs(image[wild] - centres)
    leads = np.abs(image[wild][:, None] - around[:, :_ADJACENT]).min(axis=1)
    pulls = np.hypot(*(tree.data[nearest[:, :_ADJACENT]].mean(axis=1) - places).T)
    surrounded = pulls < _ONE_SIDED * distances[:, :_ADJACENT].mean(axis=1)
    apart = (surrounded & (leads > limit)) | (excesses > _CLUSTER_FACTOR * limit)
    wild[wild.copy()] = apart & (excesses > np.maximum(limit, _SCATTERS * scatters))
    return wild
