"""The default method, from standardised layers to a partition."""

import itertools
import math

import numpy as np
from scipy import ndimage

from nsgrid._util.checks import Array, Labels, Mask
from nsgrid._util.memory import bytes_to_find_regions, check_memory
from nsgrid._util.progress import Report
from nsgrid.partition._boundaries import NEAR, sharpen
from nsgrid.partition._cells import Cells, Field
from nsgrid.partition._confidence import (
    agreement,
    boundary_confidence,
    chance_of_reversal,
    changes_gradually,
)
from nsgrid.partition._image import Image
from nsgrid.partition._partition import Partition, make_candidate
from nsgrid.partition._prepare import condense, hide_spikes
from nsgrid.partition._search import Search, Segmentation
from nsgrid.partition._texture import Layer

# The search's cells span a patch, or more in a large image, whose regions are large too.
_CELL_SIDE, _MOST_CELLS = 3, 5000
# A piece of a region with fewer pixels is a blemish in another region.
_SPECK = 25
# A first split that fell short may lie anywhere, so every pixel gets this share of its doubt.
_ASTRAY = 0.3


def refined_partition(stack: list[Array], most: int, threads: int, report: Report) -> Partition:
    """`stack` has `[row, column, 1 + covariates]` for each layer, with NaN in its gaps."""
    shape, depths = stack[0].shape[:2], [layers.shape[2] for layers in stack]
    check_memory(
        bytes_to_find_regions(math.prod(shape), sum(depths)),
        f"Finding the regions of a {shape[0]}×{shape[1]} grid",
        "Crop or coarsen the image.",
    )
    # Enough pixels to estimate a kernel, and ten for each slope.
    least = 100 + 10 * (max(depths) - 1)
    if most == 1 or max(np.count_nonzero(~np.isnan(each[..., 0])) for each in stack) < 2 * least:
        whole = make_candidate(np.zeros((1, 1), int), max(shape), shape, 0)
        return Partition(whole.labels, "refined", (whole,), np.ones(shape))
    for layers in stack:
        hide_spikes(layers)
    stack, condensed = condense(stack)
    side = max(_CELL_SIDE, math.sqrt(math.prod(condensed.shape) / _MOST_CELLS))
    image = Image([Layer(layers) for layers in stack], side, threads)

    search = Search(image, least)
    states = search.run(most, report)
    chosen = sum(state.profit >= 0 for state in states) - 1
    shares = [state.fine_shares for state in states]
    shares[chosen] = _on_pixels(search.fine, states[chosen])
    grids = [_labels(each, image.observed, least) for each in shares]
    labels, state = grids[chosen], states[chosen]
    costs = image.costs(state.textures).mean(axis=1)
    confidence = boundary_confidence(image, costs, state.shares, labels)
    for i, step in enumerate(states[1:], start=1):
        other = grids[i - 1 if i <= chosen else i]
        moved = np.where(agreement(labels, other), 0 if chosen else _ASTRAY, 1)
        confidence *= 1 - chance_of_reversal(step.gain, step.price) * moved

    bics = itertools.accumulate(-2 * state.profit for state in states)
    candidates = tuple(
        make_candidate(condensed.spread(grid), 1, shape, bic)
        for grid, bic in zip(grids, bics, strict=True)
    )
    gradual = changes_gradually(image, costs, state.shares)
    confidence = condensed.spread(confidence)
    return Partition(candidates[chosen].labels, "refined", candidates, confidence, gradual)


def _on_pixels(image: Image, state: Segmentation) -> Field:
    """The shares, with their boundaries placed on ever finer cells."""
    shares = state.fine_shares
    while len(shares) > 1 and image.cells.side > 1:
        image = image.on_cells(max(image.cells.side // _CELL_SIDE, 1))
        costs = image.costs(state.textures)
        shares = sharpen(image, costs, shares, state.overdispersion, NEAR[-1:])
    return shares


def _labels(shares: Field, observed: Mask, least: int) -> Labels:
    """Boundaries run on through small gaps. Specks and deep gaps join the nearest region."""
    labels = Cells(observed.shape, 1).interpolate(shares).argmax(axis=0).astype(np.int32)
    near = ndimage.maximum_filter(observed, 5)
    for k in range(len(shares)):
        pieces = ndimage.label(labels == k, np.ones((3, 3)))[0]
        specks = (pieces > 0) & (np.bincount(pieces.ravel()) < _SPECK)[pieces]
        if np.count_nonzero((pieces > 0) & ~specks & observed) >= least:
            near &= ~specks
    if near.all():
        return labels
    # A tie goes to the larger region, which does not depend on which way up the image is.
    sizes = np.bincount(labels[near])
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)].astype(np.int32)
    distances = [ndimage.distance_transform_edt(~near | (labels != k)) for k in order]
    return order[np.argmin(distances, axis=0)]
