"""The exact likelihood of each square block, under a dictionary of quasi-Matérn correlations.

With the variance profiled out, a set of independent blocks needs only the sums of their pixel
counts, log-determinants and quadratic forms. So joining two sets costs one addition.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nsgrid._data.geometry import Geometry
from nsgrid._util.checks import Array, Mask
from nsgrid._util.memory import check_memory
from nsgrid._util.progress import Report, silent
from nsgrid.kernels import QuasiMatern
from nsgrid.linalg import Covariance

#: In pixels.
RANGES = np.geomspace(0.25, 45, 16)
SMOOTHNESSES = np.array([0.1, 0.25, 0.4, 0.6, 0.8, 1.1, 1.5, 2.2, 3.5])
NUGGET_SHARES = np.array(
    [1e-7, 1e-5, 1e-4, 5e-4, 0.002, 0.005, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.4, 0.7]
)
# A larger embedding than this hardly changes the correlations within a block.
_LONGEST_TORUS = 256


@dataclass(frozen=True)
class BlockTable:
    """Rows are blocks in C order. Columns run over range, smoothness and then nugget share."""

    counts: Array
    log_determinants: Array
    quadratics: Array


def deviance(count: float, log_determinants: Array, quadratics: Array) -> float:
    """Minus twice the log-likelihood, at the best variance and the best correlation."""
    # The floor gives a constant patch a finite likelihood. The data have a variance of 1.
    variances = quadratics / count + 1e-14
    best = (count * np.log(variances) + log_determinants).min()
    return float(best) + count * (1 + math.log(2 * math.pi))


def tabulate(residuals: Array, side: int, grid: Geometry, report: Report = silent) -> BlockTable:
    """For residuals with NaN in the gaps. A ragged block is a whole one with gaps."""
    height, width = (min(side, n) for n in grid.shape)
    padding = [(0, -grid.shape[0] % height), (0, -grid.shape[1] % width)]
    padded = np.pad(residuals, padding, constant_values=np.nan)
    tiles = padded.reshape(-1, height, padded.shape[1] // width, width).swapaxes(1, 2)
    blocks = tiles.reshape(-1, height * width)
    observed, values = ~np.isnan(blocks), np.nan_to_num(blocks)
    counts = observed.sum(axis=1)
    partial = np.flatnonzero((counts > 0) & (counts < height * width))

    shapes = list(itertools.product(RANGES, SMOOTHNESSES))
    size = len(blocks), len(shapes), len(NUGGET_SHARES)
    check_memory(
        32 * math.prod(size) + 32 * len(NUGGET_SHARES) * (height * width) ** 2,
        f"Merging {len(blocks):,} blocks of {height}×{width} pixels",
        'Change `block`, or use method="refined".',
    )
    log_determinants, quadratics = np.zeros(size), np.zeros(size)
    pixel = math.sqrt(abs(grid.spacing[0])) * math.sqrt(abs(grid.spacing[1]))
    m1, m2 = (min(m, max(_LONGEST_TORUS, 2 * side)) for m in grid.torus)
    for i, (reach, smoothness) in enumerate(shapes):
        report("Comparing blocks", i / len(shapes))
        correlation = Covariance(
            (height, width),
            shared=QuasiMatern(1, reach * pixel, smoothness),
            spacing=grid.spacing,
            embedding=(m1, m2),
            threads=1,
        ).to_dense()
        # The nugget changes the eigenvalues and leaves the eigenvectors.
        eigenvalues, vectors = np.linalg.eigh(correlation)
        spectra = np.outer(1 - NUGGET_SHARES, eigenvalues.clip(0)) + NUGGET_SHARES[:, None]
        log_determinants[counts > 0, i] = np.log(spectra).sum(axis=1)
        quadratics[:, i] = (values @ vectors) ** 2 @ (1 / spectra.T)
        if len(partial):
            matrices = (vectors * spectra[:, None]) @ vectors.T
            inverses = (vectors / spectra[:, None]) @ vectors.T
        for b in partial:
            if 2 * counts[b] <= height * width:
                given = np.broadcast_to(values[b, observed[b]], (len(spectra), counts[b]))
                log_determinants[b, i], quadratics[b, i] = _solve(matrices, observed[b], given)
            else:
                # Integrating out the gaps takes a smaller factorisation than the rest would.
                pulls = (values[b] @ vectors / spectra) @ vectors[~observed[b]].T
                log_determinant, explained = _solve(inverses, ~observed[b], pulls)
                log_determinants[b, i] += log_determinant
                quadratics[b, i] = (quadratics[b, i] - explained).clip(0)
    return BlockTable(
        counts.astype(float),
        log_determinants.reshape(len(blocks), -1),
        quadratics.reshape(len(blocks), -1),
    )


def _solve(matrices: Array, kept: Mask, vectors: Array) -> tuple[Array, Array]:
    """log det A and v'A⁻¹v for each matrix's `kept` part A, from one bordered factorisation."""
    index = np.r_[np.flatnonzero(kept), 0]
    flat = (index[:, None] * len(kept) + index).ravel()
    bordered = matrices.reshape(len(matrices), -1).take(flat, axis=1)
    bordered = bordered.reshape(-1, len(index), len(index))
    bordered[:, -1, :-1] = vectors
    bordered[:, -1, -1] = 1e100
    factors = np.linalg.cholesky(bordered)
    diagonals = np.diagonal(factors, axis1=1, axis2=2)[:, :-1]
    return 2 * np.log(diagonals).sum(axis=1), (factors[:, -1, :-1] ** 2).sum(axis=1)
