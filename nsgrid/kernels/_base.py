"""What all kernels share: sums, and the six parameters of the Matérn families."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

from nsgrid._data.geometry import Geometry, Pair, as_length
from nsgrid._util.checks import Array, as_number
from nsgrid.kernels._lags import Lags, SumLags

PARAMETERS = ("variance", "range", "smoothness", "nugget", "anisotropy", "angle")
_LIMITS = {"range": 1e40, "anisotropy": 1e6}

#: The coefficients (Ayy, Axx, Axy) of a quadratic form in pixel units.
Form: TypeAlias = tuple[float, float, float]


class Kernel(ABC):
    """A stationary covariance. Kernels are immutable, and `k1 + k2` is a kernel."""

    @property
    @abstractmethod
    def terms(self) -> tuple["Term", ...]:
        """The kernels that this one is the sum of: itself alone, unless it was made with `+`."""

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return Sum(self.terms + other.terms)

    def lags_on(
        self, grid: Geometry, box: Pair, names: Sequence[Sequence[str]] = (), threads: int = 1
    ) -> Lags:
        """The covariance within a box, and its derivatives by `names[i]` of each term i."""
        parts = [
            term._term_lags(grid, box, names[i] if names else (), threads)
            for i, term in enumerate(self.terms)
        ]
        return parts[0] if len(parts) == 1 else SumLags(parts)

    def unknowns(self) -> list[str]:
        """The names of the parameters that are None, term after term."""
        return [name for term in self.terms for name in term.free()]

    def times(self, factor: float) -> "Kernel":
        """This kernel with its covariance multiplied by `factor`."""
        return add_terms([term.times(factor) for term in self.terms])

    def without_nugget(self) -> "Kernel":
        return add_terms([term.replace(nugget=0.0) for term in self.terms])

    def total_nugget(self) -> float:
        return sum(term.nugget or 0.0 for term in self.terms)


class Term(Kernel):
    """A kernel that is not a sum."""

    nugget: float | None

    @property
    def terms(self) -> tuple["Term", ...]:
        return (self,)

    @abstractmethod
    def _term_lags(self, grid: Geometry, box: Pair, names: Sequence[str], threads: int) -> Lags: ...

    @abstractmethod
    def times(self, factor: float) -> Self: ...

    def free(self) -> tuple[str, ...]:
        return tuple(name for name in PARAMETERS if getattr(self, name, 0) is None)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    _terms: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))


def add_terms(terms: Sequence[Term]) -> Kernel:
    return terms[0] if len(terms) == 1 else Sum(tuple(terms))


def check_kernel(kernel: Any, name: str) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"{name} is {kernel!r}, but must be a kernel, such as QuasiMatern(...) or Matern(...)."
        )
    return kernel


@dataclass(frozen=True)
class Parametric(Term):
    variance: float | None = None
    range: float | None = None
    smoothness: float | None = None
    nugget: float | None = None
    anisotropy: float | None = 1.0
    angle: float | None = 0.0

    def __post_init__(self) -> None:
        for name in PARAMETERS:
            if (value := getattr(self, name)) is not None:
                least = -math.inf if name == "angle" else 0
                number = as_number(
                    value, name, above=least, or_equal=name in ("variance", "nugget")
                )
                if name in _LIMITS:
                    as_length(number, name, _LIMITS[name])
                object.__setattr__(self, name, number)

    def times(self, factor: float) -> Self:
        held = {name: getattr(self, name) for name in ("variance", "nugget")}
        return self.replace(**{name: v * factor for name, v in held.items() if v is not None})

    def number(self, name: str) -> float:
        """A parameter that the caller knows is set. A nugget of None is 0."""
        return getattr(self, name) or 0.0

    def quadratic_form(self, spacing: tuple[float, float], by: str | None = None) -> Form:
        """The matrix of squared ranges, or its derivative by range, anisotropy or angle."""
        a, ratio, angle = (self.number(name) for name in ("range", "anisotropy", "angle"))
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

    def _negligible_distance(self) -> float:
        """The distance, in ranges, at which the correlation has fallen below rounding."""
        return 37 + 2.5 * self.number("smoothness")

    def _assemble(self, correlation: Array, names: Sequence[str], origin: Any, out: Array) -> Array:
        """Fill `out` from the correlation and its derivatives by the `shape_names(names)`.

        `origin` indexes the zero lag in `correlation[0]`.
        """
        variance, derivatives = self.number("variance"), iter(correlation[1:])
        out[0] = variance * correlation[0]
        out[0][origin] += self.number("nugget")
        for row, name in zip(out[1:], names, strict=True):
            if name == "variance":
                row[...] = correlation[0]
            elif name == "nugget":
                row[...] = 0
                row[origin] = 1
            else:
                row[...] = variance * next(derivatives)
        return out


def shape_names(names: Sequence[str]) -> list[str]:
    """Those of `names` that the correlation depends on."""
    return [name for name in names if name not in ("variance", "nugget")]
