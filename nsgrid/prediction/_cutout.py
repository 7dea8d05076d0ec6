"""The part of an image that a fill works on, laid out flat."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from nsgrid._data.periodic import Wraps
from nsgrid._util.checks import Array, Mask

# Observed pixels screen off those behind them, so a gap needs to see only this far past its edge.
_SCREEN = 16
# The copy at each end is at most this share of the axis, which bounds the extra work by a half.
_MOST_OVERLAP = 0.25
# Margins thinner than this share of an axis stay, since the transforms' lengths would not change.
_LEAST_SAVING = 0.1


@dataclass(frozen=True, eq=False)
class Cutout:
    """It leaves out the margins that hold neither data nor targets.

    An axis that wraps is cut open where the targets are fewest, and each end is continued with a
    copy of the other. What is predicted twice fades from one prediction to the other.
    """

    shape: tuple[int, ...]
    #: For the rows and for the columns: their places in the image, and their weights.
    places: tuple[NDArray[np.intp], NDArray[np.intp]]
    weights: tuple[Array, Array]

    @classmethod
    def around(cls, observed: Mask, targets: Mask, wraps: Wraps) -> Self:
        """The masks are grids, and not both empty."""
        rows, columns = _lines(observed, targets, wraps[0]), _lines(observed.T, targets.T, wraps[1])
        return cls(observed.shape, (rows[0], columns[0]), (rows[1], columns[1]))

    def take(self, grids: NDArray[Any]) -> NDArray[Any]:
        """From a grid or a stack of the image's shape."""
        return grids.take(self.places[0], axis=-2).take(self.places[1], axis=-1)

    def put(self, grids: Array) -> Array:
        """Back in the image's shape, with 0 in the margins that were left out."""
        out = np.zeros((*grids.shape[:-2], *self.shape))
        places: Any = (..., *np.ix_(*self.places))
        np.add.at(out, places, grids * np.outer(*self.weights))
        return out


def _lines(observed: Mask, targets: Mask, wraps: bool) -> tuple[NDArray[np.intp], Array]:
    """The rows to take, and their weights."""
    length = len(observed)
    if not wraps:
        used = np.flatnonzero((observed | targets).any(axis=1))
        rows = np.arange(used[0], used[-1] + 1)
        if length - len(rows) < _LEAST_SAVING * length:
            rows = np.arange(length)
        return rows, np.ones(len(rows))

    # Whole numbers, so that the cut moves with the image if that is rolled.
    rows = np.arange(length)
    distances = np.minimum(rows, length - rows)
    nearness = np.maximum(np.roll(_MOST_OVERLAP * length - distances, length // 2), 0) // 1 + 1
    counts = targets.sum(axis=1)
    cut = int(scipy.ndimage.correlate1d(counts, nearness**2, output=float, mode="wrap").argmin())
    observed, targets = (np.roll(mask, length // 2 - cut, axis=0) for mask in (observed, targets))
    # A target draws on pixels a few times as far off as the nearest observed one.
    depths = np.where(targets, scipy.ndimage.distance_transform_edt(~observed), -np.inf).max(axis=1)
    beyond = (2 * depths + _SCREEN - np.abs(rows - length // 2)).max()
    overlap = int(np.clip(beyond, 0, _MOST_OVERLAP * length))
    rows, fade = np.arange(-overlap, length + overlap), max(overlap // 2, 0.5)
    inside = np.minimum(rows, length - 1 - rows) + 0.5
    return (rows + cut) % length, np.clip(0.5 + inside / (2 * fade), 0, 1)
