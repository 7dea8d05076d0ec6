"""The quasi-Matérn correlation at chosen lags, without a transform of the whole torus.

With s(u) = 4 sin²(u/2), the spectrum (1/c + a s(u) + b s(v))^(−p) is, but for a factor, the
integral over log τ of τ^p exp(−τ/c) exp(−τ a s(u)) exp(−τ b s(v)). The trapezoidal rule turns it
into a sum of separable terms, whose transforms along each axis are tabulated once. The range and
the smoothness only change the terms' weights. The rule's error is relative at every frequency, and
falls exponentially with its step: Trefethen and Weideman (2014), SIAM Review 56, 385–458.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid.kernels._base import Kernel, value_of
from nsgrid.kernels._family import quadratic_form
from nsgrid.kernels._lags import Steps

# With this step in log τ, the rule errs by under 1e-13 up to this smoothness.
_STEP, _SMOOTHEST = 0.2, 8.0
# They serve ranges from a hundredth of a pixel to tens of thousands.
_NODES = _STEP * np.arange(-150, 130)
# The logarithm of the share of the integral that each end may leave out.
_LOG_NEGLIGIBLE = -37.0
# The table for an axis this long takes 18 MB.
_LONGEST_AXIS = 2**14
# The compiled sums take this many terms at a time.
_BLOCK = 16


@functools.lru_cache(maxsize=8)
def _table(length: int, factor: float) -> Array:
    """`[lag, node]`: the inverse transform of exp(−τ factor s(u)), for lags up to length/2."""
    half = length // 2 + 1
    s = 4 * factor * np.sin(np.pi * np.arange(half) / length) ** 2
    spectra = np.exp(np.maximum(-np.exp(_NODES)[:, None] * s, 4 * _LOG_NEGLIGIBLE))
    return np.ascontiguousarray(scipy.fft.irfft(spectra, length)[:, :half].T)


@dataclass(frozen=True, eq=False)
class Mixture:
    torus: Pair
    tables: tuple[Array, Array]
    #: The first node used, and `[row, node]`: the correlation's weights, then its derivatives'.
    first: int
    weights: Array

    @classmethod
    def of(cls, term: Kernel, grid: Geometry, names: Sequence[str]) -> "Mixture | None":
        """None where the spectrum does not separate, or the nodes do not serve it."""
        yy, xx, xy = quadratic_form(term, grid.spacing)
        c, p = max(yy, xx), 1 + value_of(term, "smoothness")
        turns = xy or set(names) - {"range", "smoothness"}
        if turns or p > 1 + _SMOOTHEST or max(grid.torus) > _LONGEST_AXIS or not 0 < c < math.inf:
            return None
        # Below the first node, the terms differ from it only to second order.
        lowest = _LOG_NEGLIGIBLE / (p + 1) - math.log(1 / c + 8)
        first, end = np.searchsorted(_NODES, [lowest, math.log(c * (4 * p - _LOG_NEGLIGIBLE))])
        first = end - _BLOCK * math.ceil((end - first + 1) / _BLOCK)
        if first < 0 or end == len(_NODES):
            return None

        logs = _NODES[first:end] - math.log(c)
        weights = np.exp(p * logs - np.exp(logs))
        slopes = {"range": 2 * np.exp(logs) / value_of(term, "range"), "smoothness": logs.copy()}
        # The first weight stands for all the nodes below it too, which form a geometric series.
        weights[0] /= -math.expm1(-p * _STEP)
        slopes["smoothness"][0] -= _STEP / math.expm1(p * _STEP)

        # The factors are rounded so that every range finds the same tables.
        down, across = (
            _table(m, float(f"{part / c:.15g}"))
            for m, part in zip(grid.torus, (yy, xx), strict=True)
        )
        at_origin = down[0, first:end] * across[0, first:end]
        weights /= (weights * at_origin).sum()
        rows = [weights * (slopes[n] - (weights * slopes[n] * at_origin).sum()) for n in names]
        return cls(grid.torus, (down, across), int(first), np.array([weights, *rows]))

    def at(self, dy: Steps, dx: Steps, threads: int) -> Array:
        """The correlation and its derivatives, at lags shorter than the torus."""
        dy, dx = np.broadcast_arrays(np.abs(dy), np.abs(dx))
        rows, columns = (
            np.minimum(d, m - d).astype(np.int32).ravel()
            for d, m in zip((dy, dx), self.torus, strict=True)
        )
        sums = core.sum_separable(*self.tables, self.first, self.weights, rows, columns, threads)
        return sums.reshape(-1, *dy.shape)
