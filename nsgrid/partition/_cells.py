"""A coarse grid over an image, which a flip or a transpose of the image maps onto itself."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.geometry import Pair
from nsgrid._native import core

#: Single-precision values whose last two axes run over cells.
Field: TypeAlias = NDArray[np.float32]


class Cells:
    """Cells of about `side` pixels a side.

    Their edges are evenly spread, and their number along an axis is odd, so that no pixel's centre
    lies on an edge.
    """

    def __init__(self, pixels: Pair, side: float, threads: int = 1) -> None:
        self.pixels, self.side, self.threads = pixels, side, threads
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

    def blur(self, field: NDArray[Any], width: float, average: bool = False) -> Field:
        """A Gaussian blur whose standard deviation is `width` pixels, with zeros off the grid."""
        blurred = core.blur_fields(_flat(field), width / self.side, average, self.threads)
        return blurred.reshape(field.shape)

    def average(self, field: NDArray[Any], width: float) -> Field:
        """The same blur, as a weighted mean of the cells that are on the grid."""
        return self.blur(field, width, average=True)

    def weighted(self, weights: NDArray[Any]) -> tuple[Any, ...]:
        """These cells with a weight each, in the form that `core.Patches` takes."""
        return self.rows, self.columns, np.ascontiguousarray(weights, np.float32), self.threads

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


def eroded(field: NDArray[Any]) -> Field:
    """The least value among each cell and its neighbours."""
    return core.erode_fields(_flat(field)).reshape(field.shape)


def _flat(field: NDArray[Any]) -> Field:
    return np.ascontiguousarray(field, np.float32).reshape(-1, *field.shape[-2:])
