"""The base class of kernels, their sums, and what the package does with any kernel."""

import copy
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsgrid._data.geometry import Embedding, Geometry, Pair, Spacing, as_spacing
from nsgrid._util.checks import Array, as_finite, as_number
from nsgrid.kernels._lags import FunctionLags, Lags, Steps, SumLags
from nsgrid.kernels._parameters import UNDECLARED, parameters_of
from nsgrid.kernels._wrapping import WrappedLags, unwrapped_box

# The cube root of a double's precision balances a central difference's truncation and rounding.
_RELATIVE_STEP = 6e-6
# Far above the rounding of a formula, and far below any mistake in it.
_FORMULA_TOLERANCE = 1e-9
# A formula is checked this many pixels to each side, which shows a wrong sign at next to no cost.
_CHECKED_LAGS = 4

K = TypeVar("K", bound="Kernel")


class Kernel(ABC):
    """A stationary covariance. Kernels are immutable, and `k1 + k2` is a kernel.

    To add one, write a frozen dataclass with the method `covariance`. Its fields of type float are
    its parameters, which a fit estimates where they are None, and its other fields are settings.
    `parameter` gives a field bounds, a unit, a scale or a start. A field named `nugget` is white
    noise, and is added for you. docs/kernels.md has the details.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Gaussian(Kernel):
    ...     variance: float | None = None
    ...     range: float | None = None
    ...     nugget: float | None = None
    ...
    ...     def covariance(self, dy, dx):
    ...         return self.variance * np.exp(-(dy**2 + dx**2) / self.range**2)
    >>> Gaussian(2, 5, 0.5)(0, [0, 5]).round(2)
    array([2.5 , 0.74])
    """

    #: The class's name in a saved fit. Unless a class sets its own, it is the class's name.
    saved_name: ClassVar[str]

    # These two are set only on the package's own copies. The covariance is the formula times
    # `_factor`, so that a formula always sees its parameters in the user's units.
    _factor = 1.0
    #: The spacing and the torus, if any, for a formula that exists only on a lattice.
    _lattice: tuple[tuple[float, float], Pair | None] = (1.0, 1.0), None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.saved_name = vars(cls).get("saved_name", cls.__name__)

    def __post_init__(self) -> None:
        for name, description in parameters_of(self).items():
            if (value := getattr(self, name)) is not None:
                check = as_number if description is UNDECLARED else description.checked
                object.__setattr__(self, name, check(value, name))

    @abstractmethod
    def covariance(self, dy: Array, dx: Array) -> ArrayLike:
        """The covariance without the nugget, which must be positive semi-definite.

        The signed lags are arrays of one shape, in the units of the grid's spacing.
        """

    def __call__(
        self,
        dy: ArrayLike,
        dx: ArrayLike,
        *,
        shape: Pair | None = None,
        spacing: Spacing = 1,
        embedding: Embedding = 1.25,
    ) -> Array:
        """The covariance, with the nugget, at lags that broadcast, in the units of the spacing.

        The options are those of `Covariance`, and matter only to a `QuasiMatern`, whose lags must
        be whole pixels. Without `shape`, its grid is endless.
        """
        check_numbers(self, "kernel", "a covariance")
        y, x = (as_finite(lag, name, "Pass finite lags.") for lag, name in ((dy, "dy"), (dx, "dx")))
        y, x = y.reshape(np.shape(dy)), x.reshape(np.shape(dx))
        torus = None if shape is None else Geometry.of(shape, spacing, embedding).torus
        return np.sum([t._on(as_spacing(spacing), torus)._values(y, x) for t in self.terms], axis=0)

    @property
    def terms(self) -> tuple["Kernel", ...]:
        """The kernels that this one is the sum of: itself alone, unless it was made with `+`."""
        return (self,)

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return Sum(self.terms + other.terms)

    def _formula_name(self) -> str:
        return f"{type(self).__name__}.covariance"

    def _copy(self, name: str, value: Any) -> Self:
        twin = copy.copy(self)
        object.__setattr__(twin, name, value)
        return twin

    def _on(self, spacing: tuple[float, float], torus: Pair | None) -> Self:
        return self._copy("_lattice", (spacing, torus))

    def _scaled(self, factor: float) -> Self:
        return self._copy("_factor", self._factor * factor)

    def _values(self, dy: NDArray[Any], dx: NDArray[Any]) -> Array:
        y, x = (lag.copy() for lag in np.broadcast_arrays(dy, dx))
        shape, name = y.shape, f"{self._formula_name()}(dy, dx)"
        formula = self._copy("_factor", 1.0).covariance(np.atleast_1d(y), np.atleast_1d(x))
        values = as_finite(formula, name, "Define it at every lag, 0 included.")
        if np.shape(formula) not in (shape or (1,), ()):
            raise ValueError(
                f"{name} has shape {values.shape}, but must have that of its arguments, "
                f"{shape}. Write it with NumPy's elementwise operations."
            )
        values = values.reshape(shape if np.ndim(formula) else ())
        return self._factor * values + value_of(self, "nugget") * ((dy == 0) & (dx == 0))

    def _lags(self, grid: Geometry, box: Pair, names: Sequence[str], threads: int) -> Lags:
        """From the formula, with central differences for its derivatives."""
        term = self._on(grid.spacing, grid.torus)
        term._check_near_origin(grid.spacing)
        evaluate = functools.partial(term._differenced, grid, names)
        return FunctionLags(evaluate, (box[0] - 1, box[1] - 1))

    def _wrapped_lags(self, grid: Geometry, box: Pair, names: Sequence[str], threads: int) -> Lags:
        return WrappedLags(self._lags(grid, unwrapped_box(grid, box), names, threads), grid, box)

    def _differenced(self, grid: Geometry, names: Sequence[str], dy: Steps, dx: Steps) -> Array:
        y, x = dy * grid.spacing[0], dx * grid.spacing[1]
        out = np.empty((1 + len(names), *np.broadcast_shapes(y.shape, x.shape)))
        out[0] = self._values(y, x)
        for row, name in zip(out[1:], names, strict=True):
            if name == "nugget":
                row[...] = (dy == 0) & (dx == 0)
                continue
            description, value = parameters_of(self)[name], value_of(self, name)
            size = abs(value)
            if not description.logged or not size:
                width = description.bounds[1] - description.bounds[0]
                unit = abs(grid.spacing[0]) if description.unit == "length" else 1.0
                size = max(size, min(width, abs(description.start or unit)))
            # At a bound, `with_values` stops there, and the difference is one-sided.
            up, down = (
                with_values(self, **{name: value + sign * _RELATIVE_STEP * size})
                for sign in (1, -1)
            )
            step = value_of(up, name) - value_of(down, name)
            up, down = (each._on(grid.spacing, grid.torus) for each in (up, down))
            row[...] = (up._values(y, x) - down._values(y, x)) / step if step else 0
        return out

    def _check_near_origin(self, spacing: tuple[float, float]) -> None:
        steps, name = np.arange(-_CHECKED_LAGS, _CHECKED_LAGS + 1), self._formula_name()
        values = self._values(steps[:, None] * spacing[0], steps * spacing[1]) / self._factor
        variance, largest = values[_CHECKED_LAGS, _CHECKED_LAGS], np.abs(values).max()
        if np.abs(values - values[::-1, ::-1]).max() > _FORMULA_TOLERANCE * largest:
            raise ValueError(
                f"{name}(dy, dx) differs from {name}(-dy, -dx), but a covariance is symmetric. "
                "Check the signs in it."
            )
        if variance < largest * (1 - _FORMULA_TOLERANCE):
            raise ValueError(
                f"{name} gives a variance of {variance:g} and, at another lag, a size of "
                f"{largest:g}, but a covariance is largest at lag 0. Pass a covariance, not a "
                "variogram."
            )


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    _terms: tuple[Kernel, ...]

    @property
    def terms(self) -> tuple[Kernel, ...]:
        return self._terms

    def covariance(self, dy: Array, dx: Array) -> ArrayLike:
        return sum(np.asarray(term.covariance(dy, dx)) for term in self._terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))


def add_terms(terms: Sequence[Kernel]) -> Kernel:
    return terms[0] if len(terms) == 1 else Sum(tuple(terms))


def check_kernel(kernel: Any, name: str) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"{name} is {kernel!r}, but must be a kernel, such as QuasiMatern(...) or Matern(...)."
        )
    return kernel


def check_numbers(kernel: Any, name: str, user: str) -> Kernel:
    """A kernel with nothing left to estimate, but for nuggets, which then count as 0."""
    for unknown in unknowns(check_kernel(kernel, name)):
        if unknown != "nugget":
            raise ValueError(
                f"{name}.{unknown} is None, but {user} needs a number. "
                "Give one, or estimate it with nsgrid.fit."
            )
    return kernel


def lags_on(
    kernel: Kernel, grid: Geometry, box: Pair, names: Sequence[Sequence[str]] = (), threads: int = 1
) -> Lags:
    """The covariance within a box, and its derivatives by `names[i]` of each term i."""
    parts = [
        (term._wrapped_lags if any(grid.wraps) else term._lags)(
            grid, box, names[i] if names else (), threads
        )
        for i, term in enumerate(kernel.terms)
    ]
    return parts[0] if len(parts) == 1 else SumLags(parts)


def unknowns(kernel: Kernel) -> list[str]:
    """The names of the parameters that are None, term after term."""
    return [name for t in kernel.terms for name in parameters_of(t) if getattr(t, name) is None]


def scaled(kernel: Kernel, factor: float) -> Kernel:
    """The kernel with its covariance multiplied by `factor`."""
    return add_terms([term._scaled(factor) for term in kernel.terms])


def unit_of(term: Kernel, name: str) -> float:
    """What takes a parameter's field, bounds and start to the units of a `scaled` kernel."""
    return term._factor if parameters_of(term)[name].unit == "variance" else 1.0


def value_of(term: Kernel, name: str) -> float:
    """A parameter's value, or 0 if it is None or the kernel has no such parameter."""
    if name not in parameters_of(term):
        return 0.0
    return (getattr(term, name) or 0.0) * unit_of(term, name)


def with_values(term: K, /, **values: float) -> K:
    """The term with other values, which stop at the bounds, since rounding may carry them past."""
    if not values:
        return term
    for name, value in values.items():
        low, high = parameters_of(term)[name].allowed
        values[name] = min(max(value / unit_of(term, name), low), high)
    changed = dataclasses.replace(term, **values)  # type: ignore[type-var]
    return changed if term._factor == 1 else changed._copy("_factor", term._factor)


def shown_values(term: Kernel) -> dict[str, float]:
    """The parameters that are numbers, less the direction of an isotropic kernel."""
    values = {name: getattr(term, name) for name in parameters_of(term)}
    hidden = ("anisotropy", "angle") if values.get("anisotropy") == 1 else ()
    return {name: v for name, v in values.items() if v is not None and name not in hidden}
