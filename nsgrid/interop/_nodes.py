"""Points given by coordinates, as pixels of a grid."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsgrid._data.geometry import Pair, Spacing, as_spacing
from nsgrid._data.lattice import lattices
from nsgrid._util.checks import Array

#: A point this near a node, in steps, lies on it.
ON_NODE = 0.01
_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True)
class Nodes:
    """The endless lattice `origin + (row, column) * spacing`. Points are rows of (y, x)."""

    origin: tuple[float, float]
    spacing: tuple[float, float]

    @classmethod
    def every(cls, spacing: Spacing, points: Array) -> Self:
        """With the given spacing, from the points' least coordinates."""
        dy, dx = as_spacing(spacing)
        return cls((float(points[:, 0].min()), float(points[:, 1].min())), (abs(dy), abs(dx)))

    @classmethod
    def through(cls, points: Array, noise: float = 0) -> Self | None:
        """The lattice that the points lie on, if any. `noise` is their relative rounding error."""
        dy, dx = (
            _step(axis, _ROUNDING * np.abs(axis).max() + noise * np.abs(points).max())
            for axis in points.T
        )
        if dy is None or dx is None:
            return None
        return cls.every((dy or dx or 1, dx or dy or 1), points)

    def nearest(self, points: Array) -> Array:
        """Each point's (row, column), as floats, since a stray point may overflow an integer."""
        return np.floor((points - self.origin) / self.spacing + 0.5)

    def offsets(self, points: Array) -> Array:
        """From each point's node to the point."""
        return points - self.origin - self.nearest(points) * self.spacing


def extent(pixels: Array) -> Pair:
    """The shape of the grid that starts at (0, 0) and holds these (row, column)."""
    rows, columns = pixels.max(axis=0)
    return int(rows) + 1, int(columns) + 1


def _step(positions: Array, noise: float) -> float | None:
    """0 for a single position, and None for uneven ones."""
    distinct = np.unique(positions)
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > noise]
    if len(distinct) == 1:
        return 0
    lattice = lattices(distinct)[0]
    return lattice.step if lattice and lattice.error <= ON_NODE else None
