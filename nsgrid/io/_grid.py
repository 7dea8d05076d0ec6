"""An image with its place in the world."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.axis_names import axis_of
from nsgrid._data.lattice import even_step
from nsgrid.io._metadata import Metadata

if TYPE_CHECKING:
    from nsgrid.io._layers import LayerAxis

Window: TypeAlias = tuple[slice, slice]
#: A window, which in a stack has the layers before its rows and columns.
Block: TypeAlias = tuple[slice, ...]
#: Reads the values in a window of an image. It can be pickled, and holds no open file.
Load: TypeAlias = Callable[[Block], NDArray[np.float64]]
#: Writes the values in a window of an image.
Sink: TypeAlias = Callable[[Block, NDArray[Any]], None]

_NO_METADATA = Metadata()


@dataclass(frozen=True, eq=False)
class Grid:
    """An image with its coordinates, as `read` returns it.

    To give `write` coordinates of your own, make one as `Grid(values, spacing, origin, crs=…)`.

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
    _: KW_ONLY
    name: str = ""
    units: str = ""
    axis_names: tuple[str, str] = ("y", "x")
    axis_units: tuple[str, str] = ("", "")
    crs: str | None = field(default=None, repr=False)
    path: Path | None = None
    # The reader's key in the table of formats, what that format's writer needs to imitate the
    # file, and the placement for which that holds. Other modules use the functions below.
    _format: str = field(default="", repr=False)
    _layout: Any = field(default=None, repr=False)
    _placement: Any = field(default=None, repr=False)
    _metadata: Metadata = field(default=_NO_METADATA, repr=False)
    # Axes that the file declares to be y (0) or x (1), by their names.
    _declared: tuple[tuple[str, int | None], ...] = field(default=(), repr=False)
    # Only in the header of a stack, whose other fields are those of any one layer.
    _layers: "LayerAxis | None" = field(default=None, repr=False)


def blank(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """The values of a header: a grid that has a shape and a place, but takes no memory."""
    return np.broadcast_to(np.nan, shape)


def whole(grid: Grid) -> Window:
    rows, columns = grid.values.shape[-2:]
    return slice(0, rows), slice(0, columns)


def coordinates(grid: Grid, axis: int) -> NDArray[np.float64]:
    """The pixel centres down the rows (axis 0) or along the columns (axis 1)."""
    start = 0.0 if grid.origin is None else grid.origin[axis]
    return start + grid.spacing[axis] * np.arange(grid.values.shape[axis - 2], dtype=float)


def with_coordinates(
    grid: Grid,
    axes: Sequence[tuple[str, NDArray[Any], str]],
    if_uneven: Callable[[str], None] | None = None,
    if_inexact: Callable[[str], None] | None = None,
) -> Grid:
    """Placed by the name, positions and units of both axes, if they are evenly spaced numbers.

    The two functions take warnings.
    """
    if len(axes) != 2 or any(positions.dtype.kind not in "iuf" for _, positions, _ in axes):
        return grid
    found = []
    for name, positions, unit in axes:
        if (step := even_step(positions, name=name, warn=if_inexact)) is None:
            if if_uneven:
                if_uneven(
                    f"the coordinates {name!r} are not evenly spaced, so distances are counted in "
                    "pixels. Resample the image to a regular grid if that matters."
                )
            return grid
        found.append((step, float(positions[0]), name, unit))
    spacing, origin, names, units = zip(*found, strict=True)
    return replace(grid, spacing=spacing, origin=origin, axis_names=names, axis_units=units)


def as_read(grid: Grid, path: Path | None, key: str) -> Grid:
    """Marked as what the format of this key has just read from `path`."""
    return replace(grid, path=path, _format=key, _placement=_placement(grid))


def format_of(grid: Grid) -> str:
    """The key of the format that it was read from; empty if it was not read."""
    return grid._format


def lies_as_read(grid: Grid) -> bool:
    """Whether it came from a file, and has been neither cropped nor moved since."""
    return bool(_placement(grid) == grid._placement)


def has_only_pixel_size(grid: Grid) -> bool:
    """Whether its file gave the size of a pixel but no coordinates, as a microscope's does."""
    sized = tuple(map(abs, grid.spacing)) != (1, 1) or any(grid.axis_units)
    return bool(grid.origin is None and grid._format and sized)


def layout_of(grid: Grid) -> Any:
    """What its reader left for the same format's writer, or None."""
    return grid._layout


def with_layout(grid: Grid, layout: Any) -> Grid:
    return replace(grid, _layout=layout)


def layers_of(grid: Grid) -> "LayerAxis | None":
    return grid._layers


def with_layers(grid: Grid, layers: "LayerAxis | None") -> Grid:
    return replace(grid, _layers=layers)


def metadata_of(grid: Grid) -> Metadata:
    """What its file said of it. Under another name, it is another quantity from the same file."""
    metadata = grid._metadata
    return metadata if grid.name == metadata.name else Metadata(grid.name, metadata.file)


def with_metadata(grid: Grid, metadata: Metadata) -> Grid:
    return replace(grid, _metadata=replace(metadata, name=grid.name))


def axis_kinds(grid: Grid) -> list[int | None]:
    """For the rows and the columns: 0 if the axis is y, 1 if it is x, and else None."""
    return [dict(grid._declared).get(name, axis_of(name)) for name in grid.axis_names]


def with_axis_kinds(grid: Grid, kinds: Mapping[str, int | None]) -> Grid:
    return replace(grid, _declared=tuple(kinds.items()))


def _placement(grid: Grid) -> tuple[Any, ...]:
    """All that says where the pixels are."""
    axes = grid.spacing, grid.origin, grid.axis_names, grid.axis_units
    return grid.values.shape, grid.crs, *(np.ravel(np.array(each)).tolist() for each in axes)


def with_x_along_columns(grid: Grid) -> Grid:
    """Transpose an image stored as (x, y), which only its own format could describe."""
    if grid.origin is None or axis_kinds(grid) != [1, 0]:
        return grid
    layout = grid._layout
    turned = replace(
        grid,
        values=grid.values.T,
        spacing=grid.spacing[::-1],
        origin=grid.origin[::-1],
        axis_names=grid.axis_names[::-1],
        axis_units=grid.axis_units[::-1],
        _layout=layout.transposed() if hasattr(layout, "transposed") else layout,
    )
    return replace(turned, _placement=_placement(turned) if lies_as_read(grid) else None)
