"""Empirical semivariances by region, beside what the model expects of them and how closely.

The estimator is Matheron's (1963). Its variance for Gaussian data is that of Cressie (1985),
Mathematical Geology 17, 563–586, summed over all pairs of pairs by the FFT.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from nsgrid._data.geometry import Pair
from nsgrid._parts import Parts
from nsgrid._util.checks import Array, Mask
from nsgrid.kernels import lags_on
from nsgrid.linalg import Box

#: Steps (dy, dx) in pixels: down the rows, along them, and the two diagonals.
DIRECTIONS = (1, 0), (0, 1), (1, 1), (1, -1)

_MOST_LAGS = 14
_FEWEST_PAIRS = 30
# The variance of a semivariance is that for the pairs on a lattice of at most this side. Leaving
# out the pairs between overstates it only at short lags, where a region so large has next to none.
_MOST_SIDE = 128


@dataclass(frozen=True, eq=False)
class Variogram:
    """Arrays [region, lag], NaN without pairs. `fitted` is the expectation of `empirical`."""

    empirical: Array
    fitted: Array
    pairs: Array
    #: Under the model, the standard deviation of the logarithm of `empirical`, taken as normal.
    spread: Array

    @property
    def reliable(self) -> Mask:
        enough = self.pairs >= np.clip(self.pairs[:, :1] / 2, 1, _FEWEST_PAIRS)
        return enough & (self.fitted > 0)

    def quantile(self, z: float) -> Array:
        """What `empirical` stays below as often as a standard normal variable stays below z."""
        return self.fitted * np.exp(z * self.spread - self.spread**2 / 2)


def choose_lags(longest: int) -> NDArray[np.intp]:
    """Evenly spread on a logarithmic axis."""
    return np.unique(np.rint(np.geomspace(1, longest, _MOST_LAGS)).astype(np.intp))


def paired(shape: Sequence[int], step: Pair) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
    """The first and the second pixels of all the pairs a step apart, for dy ≥ 0."""
    (dy, dx), rows, columns = step, max(shape[0] - step[0], 0), max(shape[1] - abs(step[1]), 0)
    left, right = max(-dx, 0), max(dx, 0)
    return np.s_[:rows, left : left + columns], np.s_[dy : dy + rows, right : right + columns]


class Variograms:
    """Of a fit's residuals, less any pixels `left_out`. Both pixels of a pair are in one region.

    With weights, the region of a pixel is that of its largest weight.
    """

    def __init__(self, parts: Parts, left_out: Mask | None = None) -> None:
        layout = parts.problem.layout
        self._layout = layout
        self._unit = parts.problem.scale**2
        self._model = parts.problem.standardise(parts.estimate.model)
        #: In units of the problem's scale, in which their squares are sure to fit in a float.
        self.residuals = parts.residuals / parts.problem.scale
        if left_out is not None:
            self.residuals[left_out] = np.nan
        self.labels = parts.regions
        if layout.weights is not None:
            self.labels = np.abs(layout.weights).argmax(axis=0).astype(np.int32)
        self.count = max(layout.n_local, 1)
        #: For each region, the box around its pixels, if it has any, and those pixels within it.
        self.regions: list[tuple[Box | None, Mask]] = []
        for k in range(self.count):
            box = Box.around(inside := (self.labels == k) & np.isfinite(self.residuals))
            self.regions.append((box, inside[box.slices] if box else inside))
        self._tables: dict[int, Array] = {}

    def _table(self, process: int) -> Array:
        """A process's covariance at dy ≥ 0 and dx of both signs, for any two of its pixels."""
        if process not in self._tables:
            kernel, layout = self._model[process], self._layout
            box = layout.boxes[process if layout.weights is None else 0]
            assert box is not None
            table = np.zeros((box.rows, 2 * box.columns - 1))
            if kernel is not None:
                lags = lags_on(kernel, layout.grid, box.shape, threads=layout.threads)
                table = lags.window((box.rows - 1, box.columns - 1))[0]
            self._tables[process] = table
        return self._tables[process]

    def covariance(self, region: int) -> Array:
        """A region's processes together, with lag 0 in the centre. A weight counts by its RMS."""
        box, inside = self.regions[region]
        assert box is not None
        weights, half = self._layout.weights, np.zeros((box.rows, 2 * box.columns - 1))
        shares = {0: 1.0, 1 + region: 1.0} if self._layout.n_local else {0: 1.0}
        if weights is not None:
            shares |= {1 + k: np.mean(w[box.slices][inside] ** 2) for k, w in enumerate(weights)}
        for process, share in shares.items():
            table = self._table(process)
            cut = table.shape[1] // 2 - (box.columns - 1)
            half += share * table[: box.rows, cut : table.shape[1] - cut]
        return np.concatenate([half[:0:-1, ::-1], half])

    def along(
        self,
        directions: Sequence[Pair],
        lags: Sequence[int] | NDArray[np.intp],
        spreads: Mask | bool = True,
    ) -> Variogram:
        """At each multiple `lags` of the steps in `directions`, whose pairs are pooled.

        The spread is most of the cost, so it is left NaN where `spreads[region, lag]` is False.
        """
        empirical, fitted, spread = np.full((3, self.count, len(lags)), np.nan)
        pairs, wanted = np.zeros(spread.shape), np.broadcast_to(spreads, spread.shape)
        for k, (box, inside) in enumerate(self.regions):
            if box is None:
                continue
            field = np.where(inside, self.residuals[box.slices], 0)
            covariance = self.covariance(k) if wanted[k].any() else np.zeros(0)
            for i, lag in enumerate(lags):
                found, sums = {}, np.zeros(2)
                for step in ((lag * dy, lag * dx) for dy, dx in directions):
                    first, second = paired(box.shape, step)
                    if count := np.count_nonzero(both := inside[first] & inside[second]):
                        found[step], steps = both, field[first] - field[second]
                        pairs[k, i] += count
                        sums[0] += np.einsum("ij,ij->", steps * both, steps) / 2
                        sums[1] += self._expected(k, box, step, both)
                if found:
                    empirical[k, i], fitted[k, i] = self._unit * sums / pairs[k, i]
                if found and wanted[k, i]:
                    spread[k, i] = _spread(covariance, found)
        return Variogram(empirical, fitted, pairs, spread)

    def _expected(self, region: int, box: Box, step: Pair, both: Mask) -> float:
        """The sum of the model's semivariances over the pairs."""
        weights, (first, second) = self._layout.weights, paired(box.shape, step)
        total = 0.0
        for process in range(len(self._model)):
            if weights is None and process not in (0, 1 + region):
                continue
            table = self._table(process)
            centre = table.shape[1] // 2
            variance, covariance = table[0, centre], table[step[0], centre + step[1]]
            if weights is None or not process:
                total += np.count_nonzero(both) * (variance - covariance)
            else:
                a, b = (weights[process - 1][box.slices][end][both] for end in (first, second))
                total += np.sum((a * a + b * b) / 2 * variance - a * b * covariance)
        return total


def _spread(covariance: Array, pairs: dict[Pair, Mask]) -> float:
    """`pairs` has a mask for each step, over the slices of `paired`."""
    centre = np.array(covariance.shape) // 2
    strides = [math.ceil((n + 1) / _MOST_SIDE) for n in centre]
    masks = {}
    for step, both in pairs.items():
        starts = np.zeros(centre + 1, bool)
        starts[paired(starts.shape, step)[0]] = both
        masks[step] = starts[:: strides[0], :: strides[1]]
    sides = next(iter(masks.values())).shape
    torus = [scipy.fft.next_fast_len(2 * n - 1, real=True) for n in sides]
    spectra = {step: scipy.fft.rfft2(mask, torus) for step, mask in masks.items()}
    rows, columns = (np.arange(1 - n, n) for n in sides)

    def shifted(dy: int, dx: int) -> Array:
        # A lag beyond the table has no pair of pairs, so that any value will do.
        lines = covariance.take(centre[0] + strides[0] * rows + dy, axis=0, mode="clip")
        return lines.take(centre[1] + strides[1] * columns + dx, axis=1, mode="clip")

    variance = 0.0
    for h, g in itertools.combinations_with_replacement(masks, 2):
        counts = np.rint(scipy.fft.irfft2(spectra[h].conj() * spectra[g], torus))
        between = shifted(0, 0) - shifted(*g) - shifted(-h[0], -h[1])
        between += shifted(g[0] - h[0], g[1] - h[1])
        variance += (counts[rows][:, columns] * between**2).sum() / (2 if h == g else 1)
    sill = covariance[tuple(centre)]
    mean = sum(mask.sum() * (sill - covariance[tuple(centre + h)]) for h, mask in masks.items())
    return math.sqrt(math.log1p(variance / mean**2)) if mean**2 > 0 else math.nan
