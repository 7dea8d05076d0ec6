"""A raster that is read a window at a time, wherever the window is needed."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from nsgrid._data.dataarrays import Frame, axis_along, unlabel
from nsgrid._util.checks import Array
from nsgrid._util.optional import require
from nsgrid.io._alignment import View, has_swapped_axes, line_up
from nsgrid.io._grid import Block, Grid, Window, blank
from nsgrid.io._request import Request
from nsgrid.io.formats.arrays.zarr import attributes_of
from nsgrid.io.formats.values import check_real, unpack
from nsgrid.io.windowed.frames import header_of

# For a variable in a file, whose stored chunks may be as large as all of it.
_CHUNK = 1024


@dataclass(frozen=True, eq=False)
class Raster:
    """`header` has the shape and the georeferencing, but no values."""

    header: Grid
    #: Takes a window of the stored array. Gives an array, a Dask collection, or a function of no
    #: arguments that reads one.
    cut: Callable[[Any], Any]
    view: View = field(default_factory=View)
    #: The labels of a DataArray.
    frame: Frame = field(default_factory=Frame)
    #: For a file, the absolute source and the no-data value that open it again.
    source: tuple[str, float | None] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # NumPy would write out every one of the header's blank values.
        header = replace(self.header, values=np.zeros((0, 0)))
        return _unpickle, (self.shape, vars(self) | {"header": header})

    @property
    def shape(self) -> tuple[int, int]:
        return self.header.values.shape[0], self.header.values.shape[1]

    def piece(self, window: Block) -> Any:
        """What to send to a worker, for `view.load`."""
        rows, columns = self.view.mirrored(window[-2:], self.shape)
        turned = (columns, rows) if self.view.transposed else (rows, columns)
        return self.cut((*window[:-2], *turned))

    def aligned(self, image: "Raster", name: str) -> "Raster":
        """This raster with its pixels in the order of the image's, which it must cover."""
        own, wanted = self.header, image.header
        if self.frame.dims and image.frame.dims:
            transposed = has_swapped_axes(own, wanted)
            if own.origin is None or wanted.origin is None:
                _check_same_coordinates(self.frame, image.frame, name)
        else:  # By position, in the order in which they were given.
            transposed = self.frame.transposed != image.frame.transposed
        view = line_up(own, wanted, name, transposed)
        return Raster(replace(wanted, path=own.path), self.cut, view, source=self.source)


def _unpickle(shape: tuple[int, int], fields: dict[str, Any]) -> Raster:
    header = replace(fields["header"], values=blank(shape))
    return Raster(**fields | {"header": header})


def in_memory(values: Array, like: Grid) -> Raster:
    """Values in the order of `like`. A single row or column stands for all of them."""
    return Raster(
        replace(like, path=None), functools.partial(_cut_repeated, values, like.values.shape)
    )


def _cut_repeated(values: Array, shape: tuple[int, ...], window: Window) -> Array:
    return np.broadcast_to(values, shape)[window]


def _check_same_coordinates(own: Frame, image: Frame, name: str) -> None:
    """Without a regular grid to line them up on, pixels can only go by position."""
    for dim in image.dims:
        given, needed = own.coords.get(dim), image.coords.get(dim)
        if given and needed and not np.array_equal(given.values, needed.values):
            raise ValueError(
                f"{name} has other values of {dim!r} than the image, but must have the same where "
                "the grid is not regular. Reindex it, as .reindex_like(y) does."
            )


def _blank(request: Request, shape: tuple[int, ...], dtype: Any) -> Array:
    check_real(request, np.dtype(dtype))
    if len(shape) != 2 or not min(shape) > 0:
        raise request.error(
            f"it has shape {shape}, but must be a grid [row, column] with at least one pixel. "
            "Choose one layer, or use fit_stack."
        )
    return blank(shape)


def open_array(request: Request, array: Any) -> Raster:
    header = Grid(_blank(request, array.shape[1 if request.stacked else 0 :], array.dtype))
    if _is_zarr(array):
        return Raster(header, read_later(_read_zarr, request, array))
    if require("dask", "distributed").is_dask_collection(array):
        if request.nodata is not None:
            array = array.map_blocks(functools.partial(_unpack, request), dtype=float)
        return Raster(header, array.__getitem__)
    return Raster(header, functools.partial(_cut_array, request, array))


def read_later(read: Callable[..., Array], *arguments: Any) -> Callable[[Window], Any]:
    """A `cut` that leaves `read(*arguments, window)` to a worker. Unlike a lambda, it pickles."""
    return functools.partial(functools.partial, read, *arguments)


def _cut_array(request: Request, array: Any, window: Window) -> Array:
    return _unpack(request, array[window])


def _unpack(request: Request, stored: Any) -> Array:
    values = unpack(request, np.asarray(stored))
    values[np.ma.getmaskarray(stored)] = np.nan
    return values


def _is_zarr(array: Any) -> bool:
    return type(array).__module__.startswith("zarr")


def lazy_if_zarr(stack: Any) -> Any:
    """A Zarr array as a Dask array with its gaps and packing, so that indexing reads nothing."""
    if not _is_zarr(stack):
        return stack
    decode = functools.partial(unpack, Request(Path("stack")), attributes=attributes_of(stack))
    return require("dask.array", "distributed").from_zarr(stack).map_blocks(decode, dtype=float)


def _read_zarr(request: Request, array: Any, window: Window) -> Array:
    return unpack(request, array[window], attributes_of(array))


def chunked(array: Any) -> Any:
    """A DataArray from a file, of which a window can be read alone. Layers are read singly."""
    if array.chunks is not None:
        return array
    layers = [dim for dim in array.dims if array.ndim > 2 and axis_along(array, dim) is None]
    return array.chunk({dim: 1 if dim in layers[:1] else _CHUNK for dim in array.dims})


def open_labelled(request: Request, image: Any) -> Raster:
    source, attributes = image.encoding.get("source"), image.attrs
    image, _, frame = unlabel(chunked(image) if source else image, 1)
    raster = open_array(request, image.data)
    header = header_of(request, frame, raster.shape, attributes)
    # What xarray opened is an input like any other file, and must not be written over.
    return Raster(replace(header, path=Path(source) if source else None), raster.cut, frame=frame)
