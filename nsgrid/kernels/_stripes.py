"""An independent offset for each scan line."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._util.checks import Array, check_choice
from nsgrid.kernels._base import Kernel, value_of
from nsgrid.kernels._lags import FunctionLags, Lags, Steps

#: By the axis whose index numbers the lines.
LINES: tuple[Literal["rows", "columns"], ...] = ("rows", "columns")


@dataclass(frozen=True)
class Stripes(Kernel):
    """An independent offset for each scan line, to add to another kernel.

    The offsets are the random effects of a one-way model: Searle, Casella and McCulloch (1992),
    Variance Components, chapter 3.

    Parameters
    ----------
    variance : float or None
        Of the offsets, in squared data units. In a fit, None is estimated.
    along : "rows" or "columns"
        With "rows", all the pixels of a row have the same offset.

    Examples
    --------
    >>> Stripes(0.25)([0, 0, 1], [0, 40, 0])
    array([0.25, 0.25, 0.  ])
    """

    variance: float | None = None
    along: Literal["rows", "columns"] = "rows"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.along, "along", LINES)

    def covariance(self, dy: Array, dx: Array) -> Array:
        return np.where(np.equal(dy if self.along == "rows" else dx, 0), self.variance or 0.0, 0.0)

    def _lags(self, grid: Geometry, box: Pair, names: Sequence[str], threads: int) -> Lags:
        if not is_stripes(self):
            return super()._lags(grid, box, names, threads)
        values = np.array([value_of(self, "variance"), *[1.0] * len(names)])

        def within_a_line(dy: Steps, dx: Steps) -> Array:
            return np.multiply.outer(values, np.ones(np.broadcast_shapes(dy.shape, dx.shape)))

        return FunctionLags(
            within_a_line, (0, box[1] - 1) if self.along == "rows" else (box[0] - 1, 0)
        )


def is_stripes(term: Kernel) -> bool:
    """False for a subclass, which may have another formula."""
    return type(term) is Stripes


def stripes_spectrum(term: Kernel, box: Pair) -> tuple[Pair, Array]:
    """A torus with one cell for each line of the box, and the eigenvalues `[v, u]` on it."""
    assert isinstance(term, Stripes)
    torus = (box[0], 1) if term.along == "rows" else (1, box[1])
    return torus, np.full((torus[1] // 2 + 1, torus[0]), value_of(term, "variance"))
