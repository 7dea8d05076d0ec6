"""Kriging from a few dozen neighbours, whose error variance is known exactly.

This is kriging in a moving neighbourhood: Chilès and Delfiner (2012), Geostatistics: Modeling
Spatial Uncertainty, chapter 3. The spiral is that of Vogel (1979), Math. Biosci. 44, 179–189.
"""

import math

import numpy as np
import scipy.ndimage

from nsgrid._data.geometry import Geometry
from nsgrid._native import core
from nsgrid._util.checks import Array, Labels, Mask
from nsgrid.kernels import Lags, lags_on
from nsgrid.prediction._kriging import Kriging, without_nuggets

# Neighbours are sought at every pixel within this radius of a tile's centre. Further out the
# places lie on a spiral, with this many of them each time that the radius doubles. Near pixels
# screen far ones, so the far ones need only cover every direction.
_DENSE_RADIUS = 3.6
_PLACES_PER_OCTAVE = 32
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# The pattern follows the pixels' shape only this far, so that it keeps neighbours on both axes.
_MOST_ASPECT = 4.0


class LocalKriging:
    """Predicts the field less its nuggets at `targets`, of which there is at least one.

    `lags` are those of a stationary model less its nuggets, if they are at hand.
    """

    def __init__(self, kriging: Kriging, targets: Mask, lags: Lags | None = None) -> None:
        layout, side = kriging.layout, core.TILE_SIDE
        grid = layout.grid
        self._kriging = kriging
        #: The flat indices of the targets.
        self.pixels = np.flatnonzero(targets)
        self._numbers = np.full(grid.size, -1, np.int32)
        self._numbers[self.pixels] = np.arange(len(self.pixels))

        rows, columns = np.divmod(self.pixels, grid.shape[1])
        corners = np.zeros(grid.shape, bool)
        corners[rows // side * side, columns // side * side] = True
        rows, columns = scipy.ndimage.distance_transform_edt(
            ~layout.observed, (_aspect(grid), 1), return_distances=False, return_indices=True
        )
        #: A grid with the flat index of the nearest observed pixel.
        self.nearest = rows * np.int32(grid.shape[1]) + columns
        self._tiles = core.Tiles(
            np.flatnonzero(corners).astype(np.int32),
            self.nearest,
            search_pattern(grid, side),
            layout.threads,
            *grid.closed,
        )

        ry, rx = self._tiles.reach
        self._values = np.zeros((len(kriging.model), ry * (2 * rx + 1) + rx + 1))
        for row, kernel in zip(self._values, without_nuggets(kriging.model), strict=True):
            if kernel is not None:
                own = lags or lags_on(kernel, grid, (ry + 1, rx + 1), threads=layout.threads)
                row[:] = own.window((ry, rx))[0].ravel()[rx:]

    def __call__(self, grids: Array) -> tuple[Array, Array]:
        """The variance of the error at each target, and the predictions from each grid."""
        whole = self._kriging.whole
        variances, predictions = self._tiles.krige(
            self._values,
            self._kriging.nuggets,
            whole.labels,
            whole.observed_weights,
            self._numbers,
            len(self.pixels),
            grids,
            whole.threads,
        )
        return np.maximum(variances, 0), predictions


def _aspect(grid: Geometry) -> float:
    return min(max(abs(grid.spacing[0] / grid.spacing[1]), 1 / _MOST_ASPECT), _MOST_ASPECT)


def search_pattern(grid: Geometry, side: int) -> Labels:
    """Offsets from the corner of a tile of this side, ever sparser with distance.

    Each stands for the observed pixel nearest to it. So a tile deep in a gap gets neighbours all
    round the gap's edge, and not just on the closest side.
    """
    centre, stretch = (side - 1) / 2, math.sqrt(_aspect(grid))
    offsets = np.mgrid[-8 : side + 8, -8 : side + 8].reshape(2, -1).T
    distances = np.hypot(*((offsets - centre) * (stretch, 1 / stretch)).T)
    distances[(np.abs(offsets - centre) <= centre).all(axis=1)] = 0
    near = offsets[np.argsort(distances, kind="stable")[: np.sum(distances <= _DENSE_RADIUS)]]

    steps = np.arange(_PLACES_PER_OCTAVE * math.log2(1 + max(grid.shape)))
    radii = (_DENSE_RADIUS + 0.5) * 2 ** (steps / _PLACES_PER_OCTAVE)
    angles = _GOLDEN_ANGLE * steps
    far = centre + radii * [np.sin(angles) / stretch, np.cos(angles) * stretch]
    far = np.clip(np.rint(far.T), -max(grid.shape), max(grid.shape))
    return np.ascontiguousarray(np.concatenate([near, far]), np.int32)
