"""The exact Matérn kernel."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._util.checks import Array
from nsgrid.kernels._base import value_of
from nsgrid.kernels._family import (
    MaternFamily,
    negligible_distance,
    quadratic_form,
    shape_names,
)
from nsgrid.kernels._lags import Lags, Steps

# Bessel functions have no closed derivative by their order, so that one is a central difference.
# Its relative step errs by about 1e-8, and stays well above the rounding of SciPy's K.
_ORDER_STEP = 1e-4
# At these smoothnesses the correlation is a polynomial times exp(-d) (DLMF 10.49.12).
_POLYNOMIALS = {0.5: (1,), 1.5: (1, 1), 2.5: (1 / 3, 1, 1), 3.5: (1 / 15, 0.4, 1, 1)}
# Debye's polynomials u_k(t) / t^k in powers of t², for k = 0 … 3 (DLMF 10.41.10).
_DEBYE = (
    np.array([1]),
    np.array([-5, 3]) / 24,
    np.array([385, -462, 81]) / 1152,
    np.array([-425425, 765765, -369603, 30375]) / 414720,
)


@dataclass(frozen=True)
class Matern(MaternFamily):
    """The Matérn covariance: variance · 2^(1−ν)/Γ(ν) · d^ν K_ν(d), with d the lag in ranges.

    It is not periodic, and is embedded exactly. The parameters are those of `QuasiMatern`, which
    is quicker to work with and differs only at the scale of a pixel and of the whole grid.

    References
    ----------
    Matérn (1960), Spatial Variation. The parameters are as in Stein (1999), Interpolation of
    Spatial Data, section 2.7: the range is not multiplied by a function of the smoothness.

    Examples
    --------
    >>> exponential = Matern(variance=2, range=10, smoothness=0.5, nugget=0)
    """

    def covariance(self, dy: Array, dx: Array) -> Array:
        """The covariance without the nugget, at any lags."""
        distance = self._distances((1, 1), (), np.asarray(dy), np.asarray(dx))[0]
        distinct, where = np.unique(distance, return_inverse=True)
        correlation = _correlation(distinct, value_of(self, "smoothness"))
        return value_of(self, "variance") * correlation[where].reshape(distance.shape)

    def _exact_lags(self, grid: Geometry, box: Pair, names: Sequence[str], threads: int) -> Lags:
        ry, rx = (
            min(length - 1, math.ceil(negligible_distance(self) * math.sqrt(squared)))
            for length, squared in zip(box, quadratic_form(self, grid.spacing)[:2], strict=True)
        )
        return _MaternLags(self, grid.spacing, names, (ry, rx))

    def _distances(
        self, spacing: tuple[float, float], names: Sequence[str], dy: Any, dx: Any
    ) -> tuple[Array, Array, Array]:
        """The lags in ranges: their lengths, and their parts along and across the angle."""
        a, ratio, angle = (value_of(self, name) for name in ("range", "anisotropy", "angle"))
        y, x = dy * (spacing[0] / a), dx * (spacing[1] / a)
        if ratio == 1 and not {"anisotropy", "angle"} & set(names):
            angle = 0  # Equal distances then come out equal to the bit, and are computed once.
        along = x * math.cos(angle) + y * math.sin(angle)
        across = (y * math.cos(angle) - x * math.sin(angle)) / ratio
        return np.sqrt(along**2 + across**2), along, across

    def _evaluate(
        self, spacing: tuple[float, float], names: Sequence[str], dy: Steps, dx: Steps
    ) -> Array:
        a, nu, ratio = (value_of(self, name) for name in ("range", "smoothness", "anisotropy"))
        distance, along, across = self._distances(spacing, names, dy, dx)
        where: Any = ...
        distinct = distance
        if nu not in _POLYNOMIALS or "smoothness" in names:
            distinct, where = np.unique(distance, return_inverse=True)
            where = where.reshape(distance.shape)

        rows = [_correlation(distinct, nu)[where]]
        if set(names) & {"range", "anisotropy", "angle"}:
            slope = _slope(distinct, nu)[where]
        for name in shape_names(names):
            if name == "smoothness":
                up, down = (_correlation(distinct, nu * (1 + s * _ORDER_STEP)) for s in (1, -1))
                rows.append(((up - down) / (2 * nu * _ORDER_STEP))[where])
            elif name == "range":
                rows.append(slope * distance**2 / a)
            elif name == "anisotropy":
                rows.append(slope * across**2 / ratio)
            else:
                rows.append(slope * along * across * (1 / ratio - ratio))
        out = np.empty((1 + len(names), *distance.shape))
        return self._assemble(np.array(rows), names, distance == 0, out)


class _MaternLags(Lags):
    def __init__(
        self, term: Matern, spacing: tuple[float, float], names: Sequence[str], reach: Pair
    ) -> None:
        self._term, self._spacing, self._names, self.reach = term, spacing, names, reach

    def _within_reach(self, dy: Steps, dx: Steps) -> Array:
        return self._term._evaluate(self._spacing, self._names, dy, dx)

    def _window_within_reach(self, reach: Pair) -> Array:
        if self._term.anisotropy != 1 or {"anisotropy", "angle"} & set(self._names):
            return super()._window_within_reach(reach)
        right = self._within_reach(np.arange(reach[0] + 1)[:, None], np.arange(reach[1] + 1))
        return np.concatenate([right[..., :0:-1], right], axis=-1)

    def spectra(self, torus: Pair, threads: int) -> Array:
        shapes = shape_names(self._names)
        if len(shapes) == len(self._names):
            return super().spectra(torus, threads)
        # The derivatives by the variance and the nugget need no transforms of their own.
        unit, size = dataclasses.replace(self._term, variance=1, nugget=0), math.prod(torus)
        correlation = _MaternLags(unit, self._spacing, shapes, self.reach).spectra(torus, threads)
        correlation *= size
        out = np.empty((1 + len(self._names), *correlation.shape[1:]))
        return self._term._assemble(correlation, self._names, ..., out, 1 / size)


def _scaled_bessel(d: Array, nu: float, order: float) -> Array:
    """2^(1−ν)/Γ(ν) · d^order · K_order(d), which is not finite where SciPy cannot give K."""
    with np.errstate(all="ignore"):
        log_factor = (1 - nu) * math.log(2) - special.gammaln(nu) + order * np.log(d) - d
        return np.exp(log_factor + np.log(special.kve(order, d)))


def _correlation(d: Array, nu: float) -> Array:
    if nu in _POLYNOMIALS:
        return np.polyval(_POLYNOMIALS[nu], d) * np.exp(-d)
    values = _scaled_bessel(d, nu, nu)
    return np.where(np.isfinite(values), values, _debye(d, max(nu, 1)))


def _slope(d: Array, nu: float) -> Array:
    """Minus the correlation's derivative by d, over d. The value at 0 is never used."""
    if nu == 0.5:
        return np.exp(-d) / np.where(d > 0, d, 1)
    if nu - 1 in _POLYNOMIALS:
        return _correlation(d, nu - 1) / (2 * nu - 2)
    values, lower = _scaled_bessel(d, nu, nu - 1), max(nu - 1, 1)
    return np.where(np.isfinite(values), values, _debye(d, lower) / (2 * lower))


def _debye(d: Array, nu: float) -> Array:
    """The correlation by Debye's expansion, which is exact to rounding where SciPy's K fails.

    That is at d = 0, at d far below a large ν, and at d above 10⁹. See DLMF 10.41.4.
    """

    def series(t: Any) -> Any:
        return sum((-t / nu) ** k * np.polyval(u, t * t) for k, u in enumerate(_DEBYE))

    root = np.hypot(1, d / nu)
    excess = (d / nu) ** 2 / (1 + root)
    decay = np.exp(nu * (np.log1p(excess / 2) - excess))
    return decay / np.sqrt(root) * series(1 / root) / series(1.0)
