"""Ridge regression whose penalties, one for each group of features, maximise the evidence.

The updates are those of MacKay (1992), Bayesian interpolation, Neural Computation 4, 415–447.
Products avoid BLAS, whose last bits depend on its number of threads.
"""

from dataclasses import dataclass

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array, Labels

# Predictions hardly change after this many updates of the penalties.
_UPDATES = 6
# A penalty stays within this factor of its features' sums of squares, so that copies of a feature
# leave the equations solvable.
_WIDEST = 1e9
# LAPACK uses one thread on a matrix up to this size.
_BLOCK = 48


@dataclass(frozen=True, eq=False)
class Ridge:
    coefficients: Array
    #: Its rows are independent errors of the coefficients, each one standard deviation long.
    modes: Array


def products(a: Array, b: Array) -> Array:
    """a @ b.T"""
    return core.gram(np.ascontiguousarray(a), np.ascontiguousarray(b), 1)


def fit_ridge(rows: Array, groups: Labels, count: float) -> Ridge:
    """Regress the first row on the others, which are worth `count` independent observations.

    `groups` numbers those others. Group 0 has no penalty.
    """
    gram = np.zeros((len(rows), len(rows)))
    for i in range(0, len(rows), _BLOCK):
        gram[i : i + _BLOCK, i:] = products(rows[i : i + _BLOCK], rows[i:])
    gram = np.triu(gram) + np.triu(gram, 1).T
    total, score, normal = gram[0, 0] + 1e-100, gram[0, 1:], gram[1:, 1:]
    sums = np.bincount(groups, np.diag(normal))[groups] + 1e-100
    # At first each group is expected to explain about as much as the noise does.
    penalties = np.where(groups > 0, 2 * sums / count, sums / _WIDEST)
    for _ in range(_UPDATES):
        root = inverse_root(normal + np.diag(penalties))
        coefficients = np.einsum("ij,i->j", root, np.einsum("ij,j->i", root, score))
        freedoms = np.maximum(1 - penalties * (root**2).sum(axis=0), 0)
        squares = total - (coefficients * (score + penalties * coefficients)).sum()
        noise = max(squares, total / _WIDEST) / max(count - freedoms.sum(), 1)
        sizes = np.bincount(groups, coefficients**2) + 1e-100
        best = noise * ((np.bincount(groups, freedoms) + 1e-3) / sizes)[groups]
        penalties = np.where(groups > 0, np.clip(best, sums / _WIDEST, sums * _WIDEST), penalties)
    return Ridge(coefficients, root * np.sqrt(noise))


def inverse_root(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor, by halves."""
    if len(matrix) <= _BLOCK:
        scales = np.sqrt(np.diag(matrix))
        return np.linalg.inv(np.linalg.cholesky(matrix / np.outer(scales, scales))) / scales
    half = len(matrix) // 2
    root = np.zeros_like(matrix)
    root[:half, :half] = first = inverse_root(matrix[:half, :half])
    lower = products(matrix[half:, :half], first)
    root[half:, half:] = second = inverse_root(matrix[half:, half:] - products(lower, lower))
    root[half:, :half] = -products(second, products(first.T, lower))
    return root
