"""The exact kriging predictor of a field with mean zero.

This is simple kriging in its dual form, where one solve serves every target: Chilès and Delfiner
(2012), Geostatistics: Modeling Spatial Uncertainty, chapter 3.
"""

import copy

import numpy as np

from nsgrid._util.checks import Array
from nsgrid.kernels import total_nugget, without_nugget
from nsgrid.linalg import Layout, Model, System


def without_nuggets(model: Model) -> Model:
    return tuple(kernel and without_nugget(kernel) for kernel in model)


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
        self.whole = Layout(
            layout.grid,
            np.ones(layout.grid.shape, bool),
            regions=layout.regions,
            weights=layout.weights,
            n_local=layout.n_local,
            threads=layout.threads,
        )
        self.whole.scratch = self.layout.scratch
        self._data = System(self.layout, model)
        self._everywhere = System(self.whole, model)
        #: The variance of each pixel's white noise.
        self.nuggets = np.zeros(layout.grid.size)
        for process, kernel in enumerate(model):
            if kernel is not None and total_nugget(kernel):
                self.nuggets += total_nugget(kernel) * layout.weight(process).ravel() ** 2

    def solve(self, grids: Array, tolerance: float) -> Array:
        """K⁻¹ times the observed part of each grid, to a relative error in the energy norm."""
        fields = np.where(self.observed, grids, 0)
        return self._data.solve(fields, tolerance, in_energy=True).checked().x

    def spread(self, solutions: Array, *, noise: bool = True) -> Array:
        """The predictions on every pixel that `solutions` stand for."""
        grids = self._everywhere.multiply(solutions)
        if not noise:
            grids -= self.nuggets * solutions
        return grids
