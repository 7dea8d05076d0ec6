"""The exact kriging predictor of a field with mean zero.

This is simple kriging in its dual form, where one solve serves every target: Chilès and Delfiner
(2012), Geostatistics: Modeling Spatial Uncertainty, chapter 3.
"""

import copy

import numpy as np

from nsgrid._util.checks import Array
from nsgrid.kernels import Coregional, add_terms, structures_of, total_nugget, without_nugget
from nsgrid.linalg import Layout, Model, make_system, without_gaps


def without_nuggets(model: Model) -> Model:
    return tuple(
        k and add_terms([Coregional(*each) for each in structures_of(k)] or [without_nugget(k)])
        for k in model
    )


class Kriging:
    """Takes and gives flattened grids, one to a row. Its work arrays go when it does."""

    def __init__(self, layout: Layout, model: Model) -> None:
        self.layout = copy.copy(layout)
        self.layout.release_memory()
        if "stencils" in vars(layout):
            self.layout.stencils = layout.stencils
        self.model = model
        self.observed = layout.observed.ravel()
        #: The same grid without gaps.
        self.whole = without_gaps(layout)
        self.whole.scratch = self.layout.scratch
        #: The covariance of the data.
        self.system = make_system(self.layout, model)
        self._everywhere = make_system(self.whole, model)
        #: The variance of each pixel's white noise.
        self.nuggets = self._measure_nuggets()

    def _measure_nuggets(self) -> Array:
        nuggets = np.zeros(self.layout.grid.size)
        for process, kernel in enumerate(self.model):
            if kernel is not None and total_nugget(kernel):
                nuggets += total_nugget(kernel) * self.layout.weight(process).ravel() ** 2
        return nuggets

    def noise_times(self, grids: Array) -> Array:
        """The product with the covariance of the white noise."""
        return self.nuggets * grids

    def draw_noise(self, count: int, rng: np.random.Generator) -> Array:
        return np.sqrt(self.nuggets) * rng.standard_normal((count, len(self.nuggets)))

    def solve(self, grids: Array, tolerance: float) -> Array:
        """K⁻¹ times the observed part of each grid, to a relative error in the energy norm."""
        fields = np.where(self.observed, grids, 0)
        return self.system.solve(fields, tolerance, in_energy=True).checked().x

    def spread(self, solutions: Array, *, noise: bool = True) -> Array:
        """The predictions on every pixel that `solutions` stand for."""
        grids = self._everywhere.multiply(solutions)
        if not noise:
            grids -= self.noise_times(solutions)
        return grids
