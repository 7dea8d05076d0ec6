"""The quasi-Matérn kernel, defined by its spectrum on the grid's embedding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.fft

from nsgrid._data.geometry import Geometry, Pair, fast_length
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, as_number
from nsgrid._util.memory import check_memory
from nsgrid.kernels._base import Kernel, unknowns, value_of
from nsgrid.kernels._family import (
    Form,
    MaternFamily,
    is_matern,
    negligible_distance,
    quadratic_form,
    shape_names,
)
from nsgrid.kernels._lags import Lags, Steps, TorusLags
from nsgrid.kernels._mixture import Mixture

# A lag this near a whole number of pixels differs from it only by the rounding of coordinates.
_WHOLE_PIXEL = 1e-6
# The spectrum, its work arrays and the table of lags: about four doubles for each cell of a torus.
_BYTES_PER_CELL = 32
# The mixture is quicker than the transform for fewer lags than this share of the torus.
_MIXTURE_SHARE = 0.5


@dataclass(frozen=True)
class QuasiMatern(MaternFamily):
    """The lattice analogue of the Matérn covariance, periodic on the grid's embedding.

    In a fit, a number is held and None is estimated. In a `Covariance`, a nugget of None is 0 and
    any other None is an error. docs/conventions.md gives the formula.

    Parameters
    ----------
    variance : float or None
        Of the correlated part, in squared data units.
    range : float or None
        Along the direction `angle`, in the units of the grid's spacing.
    smoothness : float or None
        Positive; 0.5 is close to an exponential covariance.
    nugget : float or None
        The variance of white noise, in squared data units.
    anisotropy : float or None
        The range across the direction `angle`, divided by the range along it.
    angle : float or None
        In radians, from +x towards +y.

    References
    ----------
    Guinness and Fuentes (2017), Circulant embedding of approximate covariances for inference from
    Gaussian data on large lattices, Journal of Computational and Graphical Statistics 26, 88–97.

    Examples
    --------
    >>> QuasiMatern(2, 3, 0.8, 0.5).to_paper()["tau"]
    0.2
    """

    @classmethod
    def from_paper(cls, sigma2: float, alpha: float, nu: float, tau: float) -> Self:
        """The kernel with the σ², α, ν and τ of Muyskens, Guinness and Fuentes, at spacing 1."""
        sigma2 = as_number(sigma2, "sigma2", above=0, or_equal=True)
        if not 0 <= as_number(tau, "tau") <= 1:
            raise ValueError(f"tau is {tau}, but is the nugget's share and must be from 0 to 1.")
        return cls(sigma2 * (1 - tau), 0.5 / as_number(alpha, "alpha", above=0), nu, sigma2 * tau)

    def to_paper(self) -> dict[str, float]:
        """The arguments that `from_paper` would make this kernel from."""
        if set(unknowns(self)) - {"nugget"} or self.anisotropy != 1:
            raise ValueError(
                f"{self} has no equivalent in the paper, whose kernels are isotropic and known. "
                "Give every parameter a number, with anisotropy=1."
            )
        nugget = value_of(self, "nugget")
        sigma2 = value_of(self, "variance") + nugget
        return {
            "sigma2": sigma2,
            "alpha": 0.5 / value_of(self, "range"),
            "nu": value_of(self, "smoothness"),
            "tau": nugget / sigma2 if sigma2 else 0.0,
        }

    def covariance(self, dy: Array, dx: Array) -> Array:
        """The covariance without the nugget, at lags that are whole pixels."""
        spacing, torus = self._lattice
        rows, columns = np.broadcast_arrays(_pixels(dy, spacing[0]), _pixels(dx, spacing[1]))
        rows, columns = np.abs(rows), np.where(rows < 0, -columns, columns)
        if not rows.size:
            return np.zeros(rows.shape)
        if torus is None:
            # An endless grid is a torus so large that the covariance dies away within it.
            ry, rx = _support(self, Geometry((1, 1), spacing, (1, 1)))
            reach = min(int(rows.max()), ry), min(int(np.abs(columns).max()), rx)
            torus = reach[0] + ry + 1, reach[1] + rx + 1
            remedy = "Pass the grid's shape=."
            check_memory(_BYTES_PER_CELL * math.prod(torus), f"{self} on an endless grid", remedy)
            torus = scipy.fft.next_fast_len(torus[0]), scipy.fft.next_fast_len(torus[1])
        else:
            rows, columns, reach = rows % torus[0], columns % torus[1], torus
        spectra = _correlation_spectra(self, Geometry(torus, spacing, torus), torus)
        lags = TorusLags(TorusLags.tabulate(spectra, torus, 1), torus, reach, None)
        return value_of(self, "variance") * lags.at(rows, columns)[0]

    def _wrapped_lags(self, grid: Geometry, box: Pair, names: Sequence[str], threads: int) -> Lags:
        """It is periodic on the grid's torus already."""
        lags = self._lags if is_matern(self) else super()._wrapped_lags
        return lags(grid, box, names, threads)

    def _exact_lags(self, grid: Geometry, box: Pair, names: Sequence[str], threads: int) -> Lags:
        return _QuasiLags(self, grid, box, names, threads)


class _QuasiLags(Lags):
    """Each request takes the quickest of three ways to the same numbers."""

    def __init__(
        self, term: QuasiMatern, grid: Geometry, box: Pair, names: Sequence[str], threads: int
    ) -> None:
        self._term, self._grid, self._names, self._threads = term, grid, names, threads
        support = _support(term, grid)
        # On a torus this long, no lag of the box meets the support's wrapped image.
        self._roomy = box[0] + support[0], box[1] + support[1]
        ry, rx = (
            min(length - 1, s) if length + s <= m else length - 1
            for length, s, m in zip(box, support, grid.torus, strict=True)
        )
        self.reach, self.period = (ry, rx), grid.torus

    @cached_property
    def _torus(self) -> Pair:
        return periodic_torus(self._term, self._grid, (self.reach[0] + 1, self.reach[1] + 1))

    @cached_property
    def _mixture(self) -> Mixture | None:
        return Mixture.of(self._term, self._grid, shape_names(self._names))

    @cached_property
    def _table(self) -> TorusLags:
        spectra = _correlation_spectra(
            self._term, self._grid, self._torus, shape_names(self._names)
        )
        table = self._assemble(TorusLags.tabulate(spectra, self._torus, self._threads), (0, 0))
        return TorusLags(table, self._torus, self.reach, self.period)

    def _assemble(self, correlation: Array, origin: Any, scale: float = 1.0) -> Array:
        out = np.empty((1 + len(self._names), *correlation.shape[1:]))
        return self._term._assemble(correlation, self._names, origin, out, scale)

    def _within_reach(self, dy: Steps, dx: Steps) -> Array:
        few = np.broadcast(dy, dx).size < _MIXTURE_SHARE * math.prod(self._torus)
        if few and self._mixture:
            return self._assemble(self._mixture.at(dy, dx, self._threads), (dy == 0) & (dx == 0))
        return self._table.at(dy, dx)

    def spectra(self, torus: Pair, threads: int) -> Array:
        axes = zip(torus, self._grid.torus, self._roomy, strict=True)
        if not all(m == period or min(m, period) >= roomy for m, period, roomy in axes):
            return super().spectra(torus, threads)
        spectra = _correlation_spectra(self._term, self._grid, torus, shape_names(self._names))
        return self._assemble(spectra, ..., 1 / math.prod(torus))


def is_periodic(term: Kernel) -> bool:
    """Whether the term is defined by `periodic_spectrum`."""
    return isinstance(term, QuasiMatern) and is_matern(term)


def _pixels(lags: Array, step: float) -> Steps:
    steps = np.divide(lags, step)
    whole = np.rint(steps)
    if (off := np.abs(steps - whole) > _WHOLE_PIXEL).any():
        raise ValueError(
            f"A lag is {np.asarray(lags)[off].flat[0]:g}, but a QuasiMatern exists only at "
            f"multiples of the spacing, {step:g}. Pass the grid's spacing=, or use Matern."
        )
    return whole.astype(np.intp)


def _support(term: Kernel, grid: Geometry) -> Pair:
    """The lags beyond which the covariance, on an endless lattice, is below rounding."""
    yy, xx, xy = quadratic_form(term, grid.spacing)

    def along(own: float, other: float) -> int:
        # The covariance decays at least as exp(-rate · lag) if the spectrum's base stays
        # positive when one frequency gains the imaginary part `rate`. These are the limits on
        # cosh(rate) - 1 that the base's square terms and its cross term set. The floors of
        # 1e-100 only keep the divisions finite.
        excess = 0.5 / max(own, 1e-100)
        if xy:
            excess = min(excess, max((own * other / xy - xy) / xy, 1e-100))
        return math.ceil(negligible_distance(term) / (2 * math.asinh(math.sqrt(excess / 2))))

    return along(yy, xx), along(xx, yy)


def periodic_torus(term: Kernel, grid: Geometry, box: Pair) -> Pair:
    """The quickest torus on which the covariance within a box is the embedding's."""
    m1, m2 = (
        fast_length(length + support, m) if length + support < m else m
        for length, support, m in zip(box, _support(term, grid), grid.torus, strict=True)
    )
    return m1, m2


def _correlation_spectra(
    term: Kernel, grid: Geometry, torus: Pair, names: Sequence[str] = ()
) -> Array:
    """`[0, v, u]` is the spectrum with mean 1; its derivatives by `names` follow."""
    m1, m2 = torus
    u = 2 * np.pi * np.arange(m1) / m1
    v = 2 * np.pi * np.arange(m2 // 2 + 1)[:, None] / m2
    copies = np.full(len(v), 2.0)
    copies[0] = 1
    copies[-1] = 2 if m2 % 2 and m2 > 1 else 1

    def mean(values: Array) -> float:
        return float((values.sum(axis=1) * copies).sum()) / (m1 * m2)

    def quadratic(form: Form) -> Array:
        total = 4 * form[0] * np.sin(u / 2) ** 2 + 4 * form[1] * np.sin(v / 2) ** 2
        if form[2]:
            total += 2 * form[2] * np.sin(u) * np.sin(v)
        return total

    power = -1 - value_of(term, "smoothness")
    base = quadratic(quadratic_form(term, grid.spacing))
    base += 1
    log_base = np.log(base)
    out = np.empty((1 + len(names), *base.shape))
    g = np.exp(np.multiply(log_base, power, out=out[0]), out=out[0])
    g /= mean(g)
    for row, name in zip(out[1:], names, strict=True):
        if name == "smoothness":
            np.negative(log_base, out=row)
        else:
            yy, xx, xy = quadratic_form(term, grid.spacing, name)
            np.divide(quadratic((power * yy, power * xx, power * xy)), base, out=row)
        row -= mean(g * row)
        row *= g
    return out


def periodic_spectrum(term: Kernel, grid: Geometry, torus: Pair) -> Array:
    """The covariance's eigenvalues `[v, u]` on a torus."""
    correlation = _correlation_spectra(term, grid, torus)[0]
    return value_of(term, "variance") * correlation + value_of(term, "nugget")
