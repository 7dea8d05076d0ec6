"""Empirical and fitted semivariances by region, along the rows or the columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.geometry import Geometry
from nsgrid._util.checks import Array, Labels
from nsgrid.kernels import Kernel, lags_on

_MOST_LAGS = 18
_FEWEST_PAIRS = 30


@dataclass(frozen=True, eq=False)
class Variogram:
    """Arrays [region, lag]. `fitted` is the model's expectation of `empirical`."""

    empirical: Array
    fitted: Array
    pairs: Array

    def pooled_with(self, other: "Variogram") -> "Variogram":
        pairs = self.pairs + other.pairs

        def pool(a: Array, b: Array) -> Array:
            total = np.nan_to_num(a) * self.pairs + np.nan_to_num(b) * other.pairs
            return _mean(total, pairs)

        return Variogram(
            pool(self.empirical, other.empirical), pool(self.fitted, other.fitted), pairs
        )

    @property
    def reliable(self) -> NDArray[np.bool_]:
        return self.pairs >= np.clip(self.pairs[:, :1] / 2, 1, _FEWEST_PAIRS)


def choose_lags(longest: int) -> NDArray[np.intp]:
    """Every short lag, and fewer of the long ones."""
    return np.unique(np.rint(np.linspace(1, np.sqrt(longest), _MOST_LAGS) ** 2).astype(np.intp))


def covariance_along(kernel: Kernel | None, grid: Geometry, axis: int, longest: int) -> Array:
    """The covariance at lags 0 to `longest` down the rows (axis 0) or along the columns."""
    if kernel is None:
        return np.zeros(longest + 1)
    reach = (longest, 0) if axis == 0 else (0, longest)
    window = lags_on(kernel, grid, (reach[0] + 1, reach[1] + 1)).window(reach)[0]
    return window.ravel()[-longest - 1 :]


def variogram(
    residuals: Array,
    labels: Labels,
    weights: Array | None,
    covariances: Sequence[Array],
    axis: int,
    lags: NDArray[np.intp],
) -> Variogram:
    """From the pairs of pixels in one region. `covariances` has the shared process first."""
    shared, *local = covariances
    count = max(len(local), 1)
    residuals, labels = np.moveaxis(residuals, axis, 0), np.moveaxis(labels, axis, 0)
    empirical, fitted, pairs = np.zeros((3, count, len(lags)))
    for i, lag in enumerate(lags):
        differences = residuals[lag:] - residuals[:-lag]
        paired = np.isfinite(differences) & (labels[lag:] == labels[:-lag])
        regions = labels[lag:][paired]
        pairs[:, i] = np.bincount(regions, minlength=count)
        empirical[:, i] = np.bincount(regions, differences[paired] ** 2 / 2, count)
        fitted[:, i] = pairs[:, i] * (shared[0] - shared[lag])
        for k, covariance in enumerate(local):
            if weights is None:
                fitted[k, i] += pairs[k, i] * (covariance[0] - covariance[lag])
                continue
            weight = np.moveaxis(weights[k], axis, 0)
            a, b = weight[lag:][paired], weight[:-lag][paired]
            halves = (a * a + b * b) / 2 * covariance[0] - a * b * covariance[lag]
            fitted[:, i] += np.bincount(regions, halves, count)
    return Variogram(_mean(empirical, pairs), _mean(fitted, pairs), pairs)


def _mean(total: Array, pairs: Array) -> Array:
    return np.divide(total, pairs, out=np.full(total.shape, np.nan), where=pairs > 0)
