"""The best division of a grid in two, as a minimum cut."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nsgrid._util.checks import Array, Mask

_SIDE = 1 / (1 + math.sqrt(2))
_CORNER = _SIDE / math.sqrt(2)
# SciPy's capacities are integers: this many stand for a unit of boundary length.
_UNITS = 200


def minimum_cut(gains: Array, inside: Mask) -> Mask:
    """The part of `inside` with the greatest sum of `gains`, less the length of its boundary.

    Length is measured as in csrc/regions/anneal.h, and only within `inside`.
    """
    count = int(inside.sum())
    source, sink = count, count + 1
    nodes = np.full(inside.shape, -1, np.int32)
    nodes[inside] = every = np.arange(count, dtype=np.int32)
    # A gain beyond the length around one node decides that node, whatever its size.
    pulls = gains[inside].clip(-4, 4)
    tails, heads = [np.where(pulls > 0, source, every)], [np.where(pulls > 0, every, sink)]
    capacities = [np.abs(pulls)]
    for a, b, length in (
        (nodes[:, 1:], nodes[:, :-1], _SIDE),
        (nodes[1:], nodes[:-1], _SIDE),
        (nodes[1:, 1:], nodes[:-1, :-1], _CORNER),
        (nodes[1:, :-1], nodes[:-1, 1:], _CORNER),
    ):
        both = (a >= 0) & (b >= 0)
        tails += [a[both], b[both]]
        heads += [b[both], a[both]]
        capacities.append(np.full(2 * int(both.sum()), length))
    graph = sparse.csr_matrix(
        (
            np.rint(_UNITS * np.concatenate(capacities)).astype(np.int32),
            (np.concatenate(tails), np.concatenate(heads)),
        ),
        shape=(count + 2, count + 2),
    )
    spare = graph - csgraph.maximum_flow(graph, source, sink).flow
    spare.eliminate_zeros()
    reached = np.zeros(count + 2, bool)
    reached[csgraph.breadth_first_order(spare, source, return_predecessors=False)] = True
    return inside & reached[nodes]
