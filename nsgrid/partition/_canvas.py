"""An image made ready for the search: standardised, bordered, and cut into cells."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nsgrid._native import core
from nsgrid._util.checks import Array, Mask
from nsgrid.partition._levels import wide_levels

#: Labels on the bordered grid, with -1 on the border and deep inside gaps.
Map: TypeAlias = NDArray[np.int16]
#: Flat indices into the bordered grid.
Pixels: TypeAlias = NDArray[np.int32]

BORDER = 2
#: The bit of a pattern that stands for the pixel itself.
OWN_BIT = 13

_MOST_CELLS = 20_000


class Canvas:
    """The data and covariates in `layers[row, column, layer]`, NaN in the gaps."""

    def __init__(self, layers: Array) -> None:
        values = np.pad(
            layers, ((BORDER, BORDER), (BORDER, BORDER), (0, 0)), constant_values=np.nan
        )
        self.observed: Mask = ~np.isnan(values[..., 0])
        values[~self.observed] = 0
        self.values = values
        self.shape = self.observed.shape
        self.count = int(self.observed.sum())
        self.n_covariates = values.shape[2] - 1

        wide, enough = wide_levels(values, self.observed)
        bits = self.observed.astype(np.uint16)
        seen = enough | bits << OWN_BIT
        for bit, (row, column) in enumerate(core.PATCH_NEIGHBOURS, start=1):
            seen |= np.roll(bits, (-row, -column), (0, 1)) << bit
        self.patches = core.Patches(values, wide, seen)

        # Boundaries run through small gaps, and end at large ones.
        near = crop(ndimage.binary_dilation(self.observed, iterations=3))
        self.blank: Map = np.pad(near, BORDER).astype(np.int16) - 1

        self.cell = 2
        while self.observed.size > _MOST_CELLS * self.cell**2:
            self.cell *= 2
        rows, columns = (np.arange(n, dtype=np.int32) // self.cell for n in self.shape)
        self.cell_shape = int(rows[-1]) + 1, int(columns[-1]) + 1
        self.n_cells = math.prod(self.cell_shape)
        self.cell_of: Pixels = rows[:, None] * self.cell_shape[1] + columns

    def pixels(self, where: Mask) -> Pixels:
        return np.flatnonzero(where & self.observed).astype(np.int32)

    def cell_sums(self, pixels: Pixels, values: Array | None = None) -> Array:
        sums = np.bincount(self.cell_of.ravel()[pixels], values, self.n_cells)
        return sums.astype(float).reshape(self.cell_shape)

    def blur(self, cells: Array, width: float) -> Array:
        """A Gaussian blur of a grid of cells, with the standard deviation `width` in pixels."""
        sigma = [width / self.cell] * 2 + [0] * (cells.ndim - 2)
        return ndimage.gaussian_filter(cells, sigma, mode="constant", truncate=3)

    def enlarge(self, cells: NDArray[Any]) -> NDArray[Any]:
        """Each cell's value on its pixels."""
        rows, columns = self.shape
        return cells.repeat(self.cell, 1)[:, :columns].repeat(self.cell, 0)[:rows]


def crop(bordered: NDArray[Any]) -> NDArray[Any]:
    return bordered[BORDER:-BORDER, BORDER:-BORDER]


def block_sums(values: NDArray[Any], side: int) -> NDArray[Any]:
    """Sums over square blocks of the first two axes; the last blocks may be ragged."""
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], side), axis)
    return values
