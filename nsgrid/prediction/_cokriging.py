"""Kriging of a stack, in which each layer is predicted from all: co-kriging.

See Wackernagel (2003), Multivariate Geostatistics, for co-kriging with the linear model of
coregionalisation. Grids here are the tall ones of a `StackLayout`.
"""

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.checks import Array, Mask
from nsgrid.kernels import Coregional, Matern, noise_of
from nsgrid.linalg import JointSystem, Layout, Model, StackLayout, make_sampler, to_panels
from nsgrid.prediction._kriging import Kriging
from nsgrid.prediction._local import search_pattern

_WHITE = Matern(0, 1, 0.5)
# The local predictor's values for each target, and the limits on its pixels. It runs once, so it
# can afford twice as many as the preconditioner.
_POINTS, _LEAST_NEIGHBOURS, _MOST_NEIGHBOURS = 96, 16, 30


class CoKriging(Kriging):
    layout: StackLayout

    def _measure_nuggets(self) -> Array:
        layout, count = self.layout, self.layout.n_layers
        self._noises = np.array([noise_of(kernel, count) for kernel in self.model])
        return np.einsum("pkk,pn->kn", self._noises, layout.process_weights**2).ravel()

    def noise_at(self, cells: NDArray[np.int32]) -> Array:
        """`[cell, k, l]`, for cells of one layer's grid."""
        return np.einsum("pkl,pn->nkl", self._noises, self.layout.process_weights[:, cells] ** 2)

    def noise_times(self, grids: Array) -> Array:
        stacks = grids.reshape(len(grids), self.layout.n_layers, -1)
        out = np.zeros_like(stacks)
        for noise, weight in zip(self._noises, self.layout.process_weights, strict=True):
            if noise.any():
                out += np.einsum("kl,iln->ikn", noise, stacks) * weight**2
        return out.reshape(grids.shape)

    def draw_noise(self, count: int, rng: np.random.Generator) -> Array:
        model = tuple(Coregional(_WHITE, 0 * noise, noise) for noise in self._noises)
        return np.reshape(list(make_sampler(self.whole, model).draw(count, rng)), (count, -1))


def make_kriging(layout: Layout, model: Model) -> Kriging:
    return (CoKriging if isinstance(layout, StackLayout) else Kriging)(layout, model)


class LocalCoKriging:
    """As `LocalKriging`, from all the layers of a target's neighbours and of its own pixel.

    With `noise`, it predicts a gap's noise too, from that of the layers that are observed there.
    The variances are then the errors' less the gap's nugget.
    """

    def __init__(self, kriging: CoKriging, targets: Mask, noise: bool) -> None:
        self._layout = layout = kriging.layout
        count, cells = layout.n_layers, layout.plane.grid.size
        neighbours = min(max(_POINTS // count, _LEAST_NEIGHBOURS), _MOST_NEIGHBOURS)
        self.pixels = np.flatnonzero(targets)
        pattern = search_pattern(layout.plane.grid, 1)
        pattern = pattern[np.sort(np.unique(pattern, axis=0, return_index=True)[1])]
        places = np.logical_or.reduce(targets.reshape(layout.shape))
        stencils = layout.predicting_stencils(places, neighbours, pattern)
        self._factor = JointSystem(layout, kriging.model).predictor(stencils, neighbours)

        # Given the neighbours, a pixel's layers differ from their means by `root` times U'y.
        root = np.linalg.inv(self._factor.coefficients[:, -count:]).swapaxes(1, 2)
        spread = root @ root.swapaxes(1, 2)
        wanted = spread if noise else spread - kriging.noise_at(stencils.anchors)
        seen = layout.observed.reshape(count, -1).T[stencils.anchors]
        known = np.where(seen[:, None] & seen[..., None], spread, np.eye(count))
        gains = np.linalg.solve(known, wanted * seen[..., None]).swapaxes(1, 2)
        variances = np.einsum("skk->sk", wanted) - np.einsum("skl,skl->sk", gains, wanted)

        positions = np.zeros(cells, np.intp)
        positions[stencils.pixels] = np.arange(len(stencils.pixels))
        layers, self._positions = self.pixels // cells, positions[self.pixels % cells]
        own = stencils.stencil_of[self._positions], layers
        self._weights = ((gains - np.eye(count)) @ root)[own]
        self._variances = np.maximum(variances[own], 0) - noise * kriging.nuggets[self.pixels]

    def __call__(self, grids: Array) -> tuple[Array, Array]:
        layout = self._layout
        fields = np.where(layout.observed.ravel(), grids, 0)
        white = self._factor.whiten(to_panels(fields), layout.threads)[: len(grids)]
        white = white.reshape(len(grids), -1, layout.n_layers)
        changes = [np.einsum("nl,nl->n", self._weights, row[self._positions]) for row in white]
        return self._variances.copy(), fields[:, self.pixels] + changes
