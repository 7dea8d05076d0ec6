"""An image with its place in the world."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Grid:
    """An image read from a file.

    Attributes
    ----------
    values : ndarray of float64, shape (rows, columns)
        The image, unpacked, with NaN in the gaps.
    spacing : (float, float)
        The signed steps ``(dy, dx)``; ``(1, 1)`` if the file gives none.
    origin : (float, float) or None
        The ``(y, x)`` of the centre of pixel ``[0, 0]``; None if the file has no coordinates.
    name, units : str
        What the file calls the image and the units of its values; either may be empty.
    axis_names, axis_units : (str, str)
        The same for the coordinates that run down the rows and along the columns.
    crs : str or None
        The coordinate reference system, as well-known text.
    path : Path or None
        The file that was read.
    """

    values: NDArray[np.float64] = field(repr=False)
    spacing: tuple[float, float] = (1.0, 1.0)
    origin: tuple[float, float] | None = None
    name: str = ""
    units: str = ""
    axis_names: tuple[str, str] = ("y", "x")
    axis_units: tuple[str, str] = ("", "")
    crs: str | None = field(default=None, repr=False)
    path: Path | None = None
    # The reader's key in the table of formats, and what that format's writer needs to imitate
    # the file.
    _format: str = field(default="", repr=False)
    _layout: Any = field(default=None, repr=False)


def coordinates(grid: Grid, axis: int) -> NDArray[np.float64]:
    """The pixel centres down the rows (axis 0) or along the columns (axis 1)."""
    start = 0.0 if grid.origin is None else grid.origin[axis]
    return start + grid.spacing[axis] * np.arange(grid.values.shape[axis], dtype=float)
