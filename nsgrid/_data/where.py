"""The pixels that matter: the sea but not the land, or the holes but not the margin."""

from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse.csgraph

from nsgrid._data.periodic import NO_WRAPS, Wraps
from nsgrid._util.checks import Array, Mask, as_real, check_shape, reject

MASK_RULE = "must be True or False, or 1 or 0. Pass a mask of the pixels that matter."


def wanted_pixels(where: Any, gaps: Mask, wraps: Wraps = NO_WRAPS) -> Mask:
    """A mask of the shape of `gaps`, which is a grid or a stack of grids.

    `where` is None for every pixel, "holes", or a mask of that shape or of one layer's.
    """
    if where is None:
        return np.ones(gaps.shape, bool)
    if isinstance(where, str):
        if where != "holes":
            raise ValueError(
                f'where is {where!r}, but must be "holes" or a boolean grid of the pixels that '
                "matter."
            )
        layers = gaps.reshape(-1, *gaps.shape[-2:])
        return ~np.reshape([_margin(layer, wraps) for layer in layers], gaps.shape)
    values = as_real(where, "where")
    check_shape(values, gaps.shape[-2:] if values.ndim < gaps.ndim else gaps.shape, "where")
    reject(breaks_mask_rule(values), values, "where", MASK_RULE)
    return np.array(np.broadcast_to(values > 0, gaps.shape))


def breaks_mask_rule(values: Array) -> Mask:
    """As masks are stored in files, 255 counts as True too, and a gap as False."""
    return ~np.isin(values, (0, 1, 255)) & ~np.isnan(values)


def _margin(gaps: Mask, wraps: Wraps) -> Mask:
    """The gaps that reach the image's edge. An axis that wraps has no edges."""
    labels, count = scipy.ndimage.label(gaps)
    ends = [(labels[0], labels[-1]), (labels[:, 0], labels[:, -1])]
    joins = [np.array(pair) for pair, wrap in zip(ends, wraps, strict=True) if wrap]
    edges = [line for pair, wrap in zip(ends, wraps, strict=True) if not wrap for line in pair]
    return reach_the_edge(count, joins, edges)[labels]


def reach_the_edge(count: int, joins: list[np.ndarray], edges: list[np.ndarray]) -> Mask:
    """For each number from 0 to `count`, whether that piece of a gap is part of the margin.

    Number 0 is for the observed pixels. Each of `joins` is two rows of numbers that lie side by
    side, and `edges` list the numbers along the image's edges.
    """
    pairs = np.hstack([np.zeros((2, 0), int), *joins])
    pairs = pairs[:, pairs.all(axis=0)]
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count + 1, count + 1))
    gap_of = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    at_edge = np.concatenate([np.zeros(0, int), *edges])
    return np.isin(gap_of, gap_of[at_edge[at_edge > 0]])
