"""Labels that balance costs against the length of their boundaries (see csrc/regions/potts.h)."""

import math

import numpy as np

from nsgrid._native import core
from nsgrid.partition._cells import Cells, Field

# With these weights, a straight boundary along an axis or a diagonal has its true length.
_SIDE = 1 / (1 + math.sqrt(2))
_CORNER = _SIDE / math.sqrt(2)
# The solver's steps. From the flows of the guide, more move almost no boundary.
_STEPS = 60
_ALL, _HEAD, _TAIL = slice(None), slice(None, -1), slice(1, None)
# The two ends of the links to the right, below, below right and below left, and their weights.
_LINKS = (
    ((..., _ALL, _HEAD), (..., _ALL, _TAIL), _SIDE),
    ((..., _HEAD, _ALL), (..., _TAIL, _ALL), _SIDE),
    ((..., _HEAD, _HEAD), (..., _TAIL, _TAIL), _CORNER),
    ((..., _HEAD, _TAIL), (..., _TAIL, _HEAD), _CORNER),
)


def link_weights(prices: Field) -> Field:
    """`[link, cell]`, from the price of a boundary one cell long at each cell."""
    weights = np.zeros((len(_LINKS), *prices.shape), np.float32)
    for out, (here, there, weight) in zip(weights, _LINKS, strict=True):
        # A boundary is counted once for the label on each side.
        out[here] = weight / 2 * np.minimum(prices[here], prices[there])
    return weights


def boundary_lengths(shares: Field, weights: Field) -> Field:
    """The price of the boundaries in each cell."""
    lengths = np.zeros(shares.shape[1:], np.float32)
    for weight, (here, there, _) in zip(weights, _LINKS, strict=True):
        half = np.abs(shares[here] - shares[there]).sum(axis=0) * weight[here] / 2
        lengths[here] += half
        lengths[there] += half
    return lengths


def boundary_length(shares: Field, weights: Field) -> float:
    return float(boundary_lengths(shares, weights).sum(dtype=float))


def best_shares(
    cells: Cells, costs: Field, weights: Field, guide: Field, refund: float, softness: float
) -> Field:
    """Each label's share of each cell, which is fractional where costs differ by under `softness`.

    A boundary gets back the share `refund` of its price where it runs along the contours of
    `guide`, a blur of the present shares. An infinite cost bars a label from a cell.
    """
    shares = core.potts_shares(costs, guide, weights, refund, softness, _STEPS, cells.threads)
    # Textures fitted to evenly split cells would grow alike. Ties stay ties.
    shares *= shares >= 0.01  # Their powers would be subnormal, and slow.
    for _ in range(3):
        shares *= shares
    shares /= shares.sum(axis=0)
    return shares
