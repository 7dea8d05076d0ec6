"""The Matérn that stands in for a quasi-Matérn away from its grid."""

import dataclasses

import numpy as np
import scipy  # It loads scipy.optimize on first use, which spares every other import of nsgrid.

from nsgrid._data.geometry import Geometry
from nsgrid._util.checks import Array
from nsgrid.kernels import Matern, QuasiMatern, lags_on, value_of, with_values

_LAGS_PER_AXIS = 12
# The pull towards the kernel's own parameters, which settles those that the lags leave open.
_PULL = 1e-3


def nearest_matern(kernel: QuasiMatern, grid: Geometry, smoothest: float) -> Matern:
    """By least squares in the log variogram, at lags up to half the grid. The ellipse is kept."""
    rows, columns = (
        np.unique(np.geomspace(1, n // 2 + 1, _LAGS_PER_AXIS).round().astype(np.intp)) - 1
        for n in grid.shape
    )
    dy, dx = (lag.ravel() for lag in np.meshgrid(rows, np.r_[columns, -columns[1:]]))

    def variogram(term: Matern | QuasiMatern) -> Array:
        values = lags_on(term, grid, grid.shape).at(dy, dx)[0]
        return np.maximum(values[0] - values[1:], 1e-14 * values[0])

    same, target = Matern(**dataclasses.asdict(kernel)), variogram(kernel)
    if not len(target):
        return same
    units = np.array([value_of(same, name) for name in ("variance", "range", "smoothness")])
    lowered = min(smoothest / 2 / units[2], 1)
    units *= 1, lowered**-0.5, lowered

    def matern(x: Array) -> Matern:
        variance, length, smoothness = units * np.exp(x[:3])
        return with_values(
            same, variance=variance, range=length, smoothness=smoothness, nugget=x[3] * target.min()
        )

    start = np.array([0, 0, 0, max(value_of(same, "nugget") / target.min(), 0.01)])
    best = scipy.optimize.least_squares(
        lambda x: np.r_[np.log(variogram(matern(x)) / target), _PULL * (x - start)],
        start,
        bounds=([-20, -20, -20, 0], [20, 20, np.log(smoothest / units[2]), 2]),
    )
    return matern(best.x)
