"""What the Matérn and the quasi-Matérn share: six parameters, and exact derivatives by them."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._util.checks import Array
from nsgrid.kernels._base import Kernel, value_of
from nsgrid.kernels._lags import Lags
from nsgrid.kernels._parameters import USUAL, parameters_of

#: The coefficients (Ayy, Axx, Axy) of a quadratic form in pixel units.
Form: TypeAlias = tuple[float, float, float]


@dataclass(frozen=True)
class MaternFamily(Kernel):
    variance: float | None = None
    range: float | None = None
    smoothness: float | None = None
    nugget: float | None = None
    anisotropy: float | None = 1.0
    angle: float | None = 0.0

    @abstractmethod
    def _exact_lags(
        self, grid: Geometry, box: Pair, names: Sequence[str], threads: int
    ) -> Lags: ...

    def _lags(self, grid: Geometry, box: Pair, names: Sequence[str], threads: int) -> Lags:
        lags = self._exact_lags if is_matern(self) else super()._lags
        return lags(grid, box, names, threads)

    def _scaled(self, factor: float) -> Self:
        if not is_matern(self):
            return super()._scaled(factor)
        held = {name: getattr(self, name) for name in ("variance", "nugget")}
        changes = {name: v * factor for name, v in held.items() if v is not None}
        return dataclasses.replace(self, **changes)

    def _assemble(
        self, correlation: Array, names: Sequence[str], origin: Any, out: Array, scale: float = 1.0
    ) -> Array:
        """Fill `out` from the correlation and its derivatives by the `shape_names(names)`.

        `origin` indexes the entries of `correlation[0]` that the nugget adds to. All is then
        multiplied by `scale`.
        """
        variance, derivatives = scale * value_of(self, "variance"), iter(correlation[1:])
        np.multiply(correlation[0], variance, out=out[0, ...])
        out[0, ...][origin] += scale * value_of(self, "nugget")
        for i, name in enumerate(names, 1):
            row = out[i, ...]
            if name == "variance":
                np.multiply(correlation[0], scale, out=row)
            elif name == "nugget":
                row[...] = 0
                row[origin] = scale
            else:
                np.multiply(next(derivatives), variance, out=row)
        return out


def shape_names(names: Sequence[str]) -> list[str]:
    """Those of `names` that the correlation depends on."""
    return [name for name in names if name not in ("variance", "nugget")]


def is_matern(term: Kernel) -> bool:
    """Whether it is a Matérn or quasi-Matérn whose formula and parameters no subclass changed."""
    if not isinstance(term, MaternFamily):
        return False
    owner = next(base for base in type(term).__mro__ if "covariance" in vars(base))
    built_in = MaternFamily in owner.__bases__
    return built_in and parameters_of(term) == USUAL


def negligible_distance(term: Kernel) -> float:
    """The distance, in ranges, at which the correlation has fallen below rounding."""
    # exp(-37) is under a double's precision, and the tail's factor d^(ν − ½) delays that.
    return 37 + 2.5 * value_of(term, "smoothness")


def quadratic_form(term: Kernel, spacing: tuple[float, float], by: str | None = None) -> Form:
    """The matrix of squared ranges, or its derivative by range, anisotropy or angle."""
    a, ratio, angle = (value_of(term, name) for name in ("range", "anisotropy", "angle"))
    along, across = a * a, (a * ratio) ** 2
    c, s = math.cos(angle), math.sin(angle)
    if by == "range":
        along, across = 2 * along / a, 2 * across / a
    elif by == "anisotropy":
        along, across = 0, 2 * across / ratio
    excess = along - across
    if by == "angle":
        yy, xx, xy = 2 * excess * s * c, -2 * excess * s * c, excess * (c * c - s * s)
    else:
        yy, xx, xy = across + excess * s * s, across + excess * c * c, excess * s * c
    dy, dx = spacing
    return yy / dy**2, xx / dx**2, xy / (dx * dy)
