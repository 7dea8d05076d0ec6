"""A stationary covariance that is worked out once for a grid, and serves any gaps in it."""

import dataclasses
import math
from typing import Any, Self

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array
from nsgrid.kernels import Kernel, Lags
from nsgrid.linalg._convolution import convolution, torus_for
from nsgrid.linalg._layout import Box, Layout
from nsgrid.linalg._system import System


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """As `Lags.spectra` gives it, on a torus that holds the whole grid."""

    torus: Pair
    values: Array

    @classmethod
    def of(cls, lags: Lags, grid: Geometry, threads: int) -> Self:
        torus = torus_for((lags, Box(0, 0, *grid.shape)))
        return cls(torus, lags.spectra(torus, threads))

    def slope_to(self, other: Lags, step: float, threads: int) -> Self:
        """The difference quotient towards a covariance that is next to the same."""
        values = (other.spectra(self.torus, threads) - self.values) / step
        return dataclasses.replace(self, values=values)

    def with_nugget(self, extra: float) -> Self:
        if not extra:
            return self
        return dataclasses.replace(self, values=self.values + extra / math.prod(self.torus))

    def product(self, layout: Layout) -> Any:
        return core.Product([convolution(layout, 0, self.torus, self.values)], layout.grid.size)

    def multiply(self, layout: Layout, fields: Array) -> Array:
        return self.product(layout).apply(fields, layout.scratch, layout.threads)


class TabulatedSystem(System):
    """The system of one kernel, whose spectrum is at hand."""

    def __init__(self, layout: Layout, kernel: Kernel, spectrum: Spectrum) -> None:
        super().__init__(layout, (kernel,))
        self.spectrum = spectrum

    @cached_property
    def product(self) -> Any:
        return self.spectrum.product(self.layout)
