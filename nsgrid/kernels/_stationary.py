"""A kernel given by the user's own function of the lags."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from nsgrid._util.checks import Array, as_number
from nsgrid.kernels._base import Kernel

LagFunction = Callable[[Array, Array], ArrayLike]


@dataclass(frozen=True)
class Stationary(Kernel):
    """Any covariance function. It is embedded exactly, and never estimated.

    To estimate its parameters, write it as a subclass of `Kernel`.

    Parameters
    ----------
    function : callable
        `function(dy, dx)` gives the covariance at arrays of signed lags, which have one shape and
        are in the units of the grid's spacing. It must be positive semi-definite.
    nugget : float
        The variance of added white noise.

    Examples
    --------
    >>> import numpy as np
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

    def covariance(self, dy: Array, dx: Array) -> ArrayLike:
        """The function's values."""
        return self.function(dy, dx)

    def _formula_name(self) -> str:
        return "function"


def _takes_two_lags(function: LagFunction) -> bool:
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError:
        return False
    except ValueError:  # A compiled function may not tell.
        pass
    return True
