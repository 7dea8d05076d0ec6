"""Kriging and generalised least squares from one layer's observed pixels, for any grids."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from nsgrid._data.geometry import Geometry
from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Mask
from nsgrid.estimation import Problem, Regression
from nsgrid.kernels import Kernel, Matern, with_added_nugget
from nsgrid.linalg import Layout, Stencils, System
from nsgrid.prediction._kriging import Kriging
from nsgrid.prediction._local import LocalKriging
from nsgrid.prediction._members import direct_ladder, fit_ladder, weigh_coarse_levels
from nsgrid.prediction._predictions import solve_surely

# Regressions use a sample of about this many pixels, which is a hundred for each feature.
_SAMPLE = 20_000
# Slopes are many, so they need the fine levels' numbers more than a kernel does.
_COARSE_POWER = 0.3
# Layers are standardised. Variation below this is rounding error, as where one copies another.
_NEGLIGIBLE = 1e-7
# This share of a field's variance goes into the nugget, which keeps the smoothest ones solvable.
_JITTER = 1e-6


class View:
    """What a layer sees of a grid. `gaps` are the pixels to predict, and may be none."""

    def __init__(self, grid: Geometry, observed: Mask, gaps: Mask) -> None:
        self.layout = Layout(grid, observed)
        self.observed = observed
        self.gaps = gaps

    @cached_property
    def sample(self) -> Stencils:
        """The pixels that `whiten` lists, weighted towards the coarse scales, which rule gaps."""
        stencils = self.layout.stencils
        if self.layout.n_observed > _SAMPLE:
            stencils = _thinned(stencils)
        return weigh_coarse_levels(stencils, _COARSE_POWER)

    @cached_property
    def weights(self) -> Array:
        return self.sample.weights[self.sample.stencil_of]

    def fit(self, field: Array) -> tuple[Kernel, bool]:
        """A kernel for the field, and whether its search converged."""
        if (spread := field[self.observed].std()) < _NEGLIGIBLE:
            return Matern(_NEGLIGIBLE**2, abs(self.layout.grid.spacing[0]), 0.5, 0), True
        kernel, converged = fit_ladder(self._problem(field))
        return with_added_nugget(kernel, _JITTER * spread**2), converged

    def direct(self, kernel: Kernel, field: Array) -> Kernel:
        """The kernel that `fit` gave for the field, refitted with anisotropy."""
        if (spread := field[self.observed].std()) < _NEGLIGIBLE:
            return kernel
        return with_added_nugget(direct_ladder(self._problem(field), kernel), _JITTER * spread**2)

    def _problem(self, field: Array) -> Problem:
        return Problem.of(field, Regression(self.layout, {}, "global"))

    def whiten(self, kernel: Kernel, grids: Sequence[Array] | Array) -> Array:
        """Each grid's errors when the kernel predicts its pixels in turn, coarse to fine."""
        factor = System(self.layout, (kernel,), stencils=self.sample).factor
        out = np.empty((len(grids), len(self.sample.pixels)))
        panel = np.zeros((1, self.layout.grid.size, core.LANES))
        for first in range(0, len(grids), core.LANES):
            part = grids[first : first + core.LANES]
            for lane, grid in enumerate(part):
                panel[0, :, lane] = grid.ravel()
            out[first : first + core.LANES] = factor.whiten(panel, 1)[: len(part)]
        return out

    def krige(self, kernel: Kernel, field: Array) -> tuple[Array, Array]:
        """The field with every unobserved pixel predicted; and K⁻¹ times it."""
        self.layout.stencils  # noqa: B018 (found once here, and shared by every kernel)
        kriging, solution = solve_surely(self.layout, kernel, field)
        spread = kriging.spread(solution).reshape(field.shape)
        return np.where(self.observed, field, spread), solution.reshape(field.shape)

    def surprises(self, kernel: Kernel, grids: Array) -> tuple[Array, Array]:
        """At the gaps: the variance of kriging, and what it misses of each complete grid."""
        kriging = Kriging(self.layout, (kernel,))
        variances, predictions = LocalKriging(kriging, self.gaps)(grids.reshape(len(grids), -1))
        return variances + kriging.nuggets[0] + 1e-30, grids[:, self.gaps] - predictions


def _thinned(stencils: Stencils) -> Stencils:
    """Fewer of the pixels at the finer levels, with weights that make up for it."""
    worth = weigh_coarse_levels(stencils).weights
    chances = np.minimum(_SAMPLE * worth / (worth * stencils.counts).sum(), 1)
    # Multiples of the golden ratio are spread evenly, and fall into step with no lattice.
    kept = stencils.pixels * ((5**0.5 - 1) / 2) % 1 < chances[stencils.stencil_of]
    used, stencil_of = np.unique(stencils.stencil_of[kept], return_inverse=True)
    return dataclasses.replace(
        stencils,
        pixels=stencils.pixels[kept],
        stencil_of=stencil_of.astype(np.int32),
        band_starts=np.zeros(1, np.int32),
        anchors=stencils.anchors[used],
        offsets=stencils.offsets[used],
        levels=stencils.levels[used],
        weights=1 / chances[used],
    )
