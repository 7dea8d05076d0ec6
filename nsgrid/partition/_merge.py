"""The partitions of Muyskens, Guinness and Fuentes: blocks joined by likelihood-ratio tests."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from nsgrid._data.geometry import Geometry
from nsgrid._data.labels import fill_from_nearest
from nsgrid._util.checks import Array, Labels
from nsgrid._util.progress import Report, part_of
from nsgrid.partition._blocks import BlockTable, deviance, tabulate
from nsgrid.partition._partition import Candidate, make_candidate

CUTOFFS = (0.0005, 0.001, 0.002, 0.003, 0.004, 0.005, 0.006, 0.007, 0.008, 0.009)
# Variance, range, smoothness and nugget.
_PARAMETERS = 4


def least_in_block(n_covariates: int) -> int:
    """The fewest observed pixels with which a block may be a region of its own."""
    return _PARAMETERS + 4 * (1 + n_covariates)


def merge_candidates(
    layers: Array,
    unit: float,
    grid: Geometry,
    side: int,
    cutoffs: Sequence[float],
    rng: np.random.Generator,
    report: Report,
) -> list[Candidate]:
    """One candidate for each cutoff. `layers[..., 0]` is the data divided by `unit`."""
    residuals = _least_squares_residuals(layers)
    scale = float(np.nanstd(residuals)) or 1.0
    table = tabulate(residuals / scale, side, grid, part_of(report, 0, 0.7))
    shape = -(-grid.shape[0] // side), -(-grid.shape[1] // side)
    owners = _pool_sparse_blocks(table, shape, least_in_block(layers.shape[2] - 1))
    pairs = _neighbours(owners)
    alone = {
        int(b): deviance(table.counts[b], table.log_determinants[b], table.quadratics[b])
        for b in np.unique(owners)
    }
    n = table.counts.sum()
    candidates = []
    for i, cutoff in enumerate(cutoffs):
        report("Merging blocks", 0.7 + 0.3 * i / len(cutoffs))
        roots, deviances = join_blocks(table, alone, rng.permutation(pairs), cutoff)
        bic = sum(deviances) + 2 * n * (math.log(scale) + math.log(unit))
        bic += _PARAMETERS * len(deviances) * math.log(n)
        candidates.append(make_candidate(roots[owners], side, grid.shape, bic, cutoff))
    return candidates


def join_blocks(
    table: BlockTable, alone: dict[int, float], pairs: Labels, cutoff: float
) -> tuple[Labels, list[float]]:
    """Test each pair of blocks in turn, and join their regions unless they differ.

    `alone` has each block's deviance. Returns each block's region, and the regions' deviances.
    """
    critical = special.chdtri(_PARAMETERS, cutoff)
    parents = list(range(len(table.counts)))
    deviances = dict(alone)
    sums = {b: (table.counts[b], table.log_determinants[b], table.quadratics[b]) for b in alone}

    def root(block: int) -> int:
        while parents[block] != block:
            parents[block] = parents[parents[block]]
            block = parents[block]
        return block

    for first, second in pairs.tolist():
        a, b = root(first), root(second)
        if a == b:
            continue
        joint = sums[a][0] + sums[b][0], sums[a][1] + sums[b][1], sums[a][2] + sums[b][2]
        together = deviance(*joint)
        if together - deviances[a] - deviances[b] <= critical:
            parents[b], sums[a], deviances[a] = a, joint, together
            del sums[b], deviances[b]
    return np.array([root(b) for b in range(len(parents))], np.int32), list(deviances.values())


def _least_squares_residuals(layers: Array) -> Array:
    observed = ~np.isnan(layers[..., 0])
    columns = layers[observed] - layers[observed].mean(axis=0)
    columns[:, 1:] /= columns[:, 1:].std(axis=0)
    gram = np.einsum("ni,nj->ij", columns, columns)
    slopes = np.linalg.pinv(gram[1:, 1:], 1e-12, hermitian=True) @ gram[1:, 0]
    residuals = np.full(observed.shape, np.nan)
    residuals[observed] = columns[:, 0] - np.einsum("ni,i->n", columns[:, 1:], slopes)
    return residuals


def _pool_sparse_blocks(table: BlockTable, shape: tuple[int, int], least: int) -> Labels:
    """Add each block with too few pixels to the nearest with enough, and return their owners."""
    sparse = table.counts < least
    owners = np.arange(len(sparse), dtype=np.int32).reshape(shape)
    owners = (
        np.zeros_like(owners) if sparse.all() else fill_from_nearest(owners, sparse.reshape(shape))
    )
    for block, owner in enumerate(owners.ravel()):
        if block != owner:
            for column in (table.counts, table.log_determinants, table.quadratics):
                column[owner] += column[block]
                column[block] = 0
    return owners


def _neighbours(owners: Labels) -> Labels:
    """Each pair of owners that share a side, once."""
    across = np.stack([owners[:, :-1].ravel(), owners[:, 1:].ravel()], axis=1)
    down = np.stack([owners[:-1].ravel(), owners[1:].ravel()], axis=1)
    pairs = np.sort(np.concatenate([across, down]), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
