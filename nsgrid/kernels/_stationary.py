"""A kernel given by the user's own function of the lags."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._util.checks import Array, as_finite, as_number
from nsgrid.kernels._base import Term
from nsgrid.kernels._lags import FunctionLags, Lags, Steps

LagFunction = Callable[[Array, Array], ArrayLike]


@dataclass(frozen=True)
class Stationary(Term):
    """Any covariance function. It is embedded exactly, and never estimated.

    Parameters
    ----------
    function : callable
        `function(dy, dx)` gives the covariance at arrays of signed lags, which have one shape and
        are in the units of the grid's spacing. It must be positive semi-definite.
    nugget : float
        The variance of added white noise.

    Examples
    --------
    >>> separable = Stationary(lambda dy, dx: np.exp(-abs(dy) / 5 - abs(dx) / 2), nugget=0.1)
    """

    function: LagFunction
    nugget: float = 0.0

    def __post_init__(self) -> None:
        if not _takes_two_lags(self.function):
            raise TypeError(
                f"function is {self.function!r}, but must be callable as f(dy, dx). For a function "
                "of distance, pass lambda dy, dx: f(np.hypot(dy, dx))."
            )
        object.__setattr__(self, "nugget", as_number(self.nugget, "nugget", above=0, or_equal=True))

    def times(self, factor: float) -> Self:
        scaled = functools.partial(_scaled, self.function, factor)
        return self.replace(function=scaled, nugget=self.nugget * factor)

    def _term_lags(self, grid: Geometry, box: Pair, names: Sequence[str], threads: int) -> Lags:
        self._check_near_origin(grid.spacing)
        evaluate = functools.partial(self._evaluate, grid.spacing)
        return FunctionLags(evaluate, (box[0] - 1, box[1] - 1))

    def _evaluate(self, spacing: tuple[float, float], dy: Steps, dx: Steps) -> Array:
        y, x = (lag.copy() for lag in np.broadcast_arrays(dy * spacing[0], dx * spacing[1]))
        values = as_finite(
            self.function(y, x), "function(dy, dx)", "Define it at every lag, 0 included."
        )
        if values.shape not in (y.shape, ()):
            raise ValueError(
                f"function(dy, dx) has shape {values.shape}, but must have that of its arguments, "
                f"{y.shape}. Write it with NumPy's elementwise operations."
            )
        return (values + self.nugget * ((dy == 0) & (dx == 0)))[None]

    def _check_near_origin(self, spacing: tuple[float, float]) -> None:
        steps = np.arange(-4, 5)
        values = self._evaluate(spacing, steps[:, None], steps)[0]
        variance, largest = values[4, 4], np.abs(values).max()
        if np.abs(values - values[::-1, ::-1]).max() > 1e-9 * largest:
            raise ValueError(
                "function(dy, dx) differs from function(-dy, -dx), but a covariance is symmetric. "
                "Check the signs in it."
            )
        if variance < largest * (1 - 1e-9):
            raise ValueError(
                f"function gives a variance of {variance:g} and, at another lag, a size of "
                f"{largest:g}, but a covariance is largest at lag 0. Pass a covariance, not a "
                "variogram."
            )


def _takes_two_lags(function: LagFunction) -> bool:
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError:
        return False
    except ValueError:  # A compiled function may not tell.
        pass
    return True


def _scaled(function: LagFunction, factor: float, dy: Array, dx: Array) -> Array:
    return factor * np.asarray(function(dy, dx))
