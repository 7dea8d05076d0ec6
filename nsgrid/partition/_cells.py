"""A coarse grid over an image, which a flip or a transpose of the image maps onto itself."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nsgrid._data.geometry import Pair

#: Single-precision values whose last two axes run over cells.
Field: TypeAlias = NDArray[np.float32]


class Cells:
    """Cells of about `side` pixels a side.

    Their edges are evenly spread, and their number along an axis is odd, so that no pixel's centre
    lies on an edge.
    """

    def __init__(self, pixels: Pair, side: float) -> None:
        self.pixels, self.side = pixels, side
        down, across = (n if side == 1 else int(n / side) | 1 for n in pixels)
        self.shape = down, across
        #: The cell of each row of pixels, and of each column.
        self.rows, self.columns = (
            ((2 * np.arange(n) + 1) * m // (2 * n)).astype(np.int32)
            for n, m in zip(pixels, self.shape, strict=True)
        )

    def sums(self, values: NDArray[Any]) -> Field:
        """Of values on the pixels, over each cell."""
        values = np.asarray(values, np.float32)
        for axis, cells in ((-2, self.rows), (-1, self.columns)):
            if len(cells) > cells[-1] + 1:
                values = np.add.reduceat(values, np.flatnonzero(np.diff(cells, prepend=-1)), axis)
        return values

    def spread(self, field: NDArray[Any]) -> NDArray[Any]:
        """Each cell's value on its pixels."""
        return field.take(self.rows, -2).take(self.columns, -1)

    def blur(self, field: NDArray[Any], width: float) -> Field:
        """A Gaussian blur whose standard deviation is `width` pixels, with zeros off the grid."""
        sigma = [0.0] * (field.ndim - 2) + [width / self.side] * 2
        return ndimage.gaussian_filter(field, sigma, output=np.float32, mode="constant", truncate=3)

    def average(self, field: NDArray[Any], width: float) -> Field:
        """The same blur, as a weighted mean of the cells that are on the grid."""
        return self.blur(field, width) / self.blur(np.ones(self.shape, np.float32), width)

    def interpolate(self, field: Field) -> Field:
        """A field on any other cells of this image, carried bilinearly onto these."""
        for axis, new in zip((-2, -1), self.shape, strict=True):
            old = field.shape[axis]
            if old == new:
                continue
            at = ((np.arange(new) + 0.5) * old / new - 0.5).clip(0, old - 1)
            low = at.astype(int)
            part = (at - low).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
            field = (
                field.take(low, axis) * (1 - part) + field.take(low + 1, axis, mode="clip") * part
            )
        return field
