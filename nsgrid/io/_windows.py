"""A raster that is read a window at a time, wherever the window is needed."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._checks import Array, as_real
from .._labelled import Frame, unlabel
from .._optional import require
from . import _netcdf as netcdf
from . import _raster as tiff
from ._alignment import View, has_swapped_axes, line_up
from ._axes import named_step
from ._formats import format_by_content
from ._grid import Grid, with_x_along_columns
from ._read import read
from ._request import Request
from ._sources import split_raster_source
from ._values import check_real, unpack
from ._variables import Variable, select

Window: TypeAlias = tuple[slice, slice]
_Layer: TypeAlias = tuple[slice | int, ...]

# For a variable in a file, whose stored chunks may be as large as all of it.
_CHUNK = 1024


@dataclass(frozen=True, eq=False)
class Raster:
    """`header` has the shape and the georeferencing, but no values."""

    header: Grid
    #: Takes a window of the stored array. Gives an array, a Dask collection, or a function of no
    #: arguments that reads one.
    cut: Callable[[Window], Any]
    view: View = field(default_factory=View)
    #: The labels of a DataArray.
    frame: Frame = field(default_factory=Frame)

    @property
    def shape(self) -> tuple[int, int]:
        return self.header.values.shape[0], self.header.values.shape[1]

    def piece(self, window: Window) -> Any:
        """What to send to a worker, for `view.load`."""
        rows, columns = (
            slice(n - part.stop, n - part.start) if flip else part
            for part, n, flip in zip(window, self.shape, self.view.flips, strict=True)
        )
        return self.cut((columns, rows) if self.view.transposed else (rows, columns))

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
        return Raster(replace(wanted, path=own.path), self.cut, view)


def _check_same_coordinates(own: Frame, image: Frame, name: str) -> None:
    """Without a regular grid to line them up on, pixels can only go by position."""
    for dim in image.dims:
        given, needed = own.coords.get(dim), image.coords.get(dim)
        if given and needed and not np.array_equal(given.values, needed.values):
            raise ValueError(
                f"{name} has other values of {dim!r} than the image, but must have the same where "
                "the grid is not regular. Reindex it, as .reindex_like(y) does."
            )


def open_raster(source: Any, name: str, nodata: float | None = None) -> Raster:
    """From FILE or FILE:NAME, a DataArray, or a Dask, Zarr or NumPy array."""
    request = Request(Path(name), nodata=nodata)
    if isinstance(source, str | os.PathLike):
        return _open_file(source, nodata)
    if hasattr(source, "dims") and hasattr(source, "coords"):
        return _open_labelled(request, source)
    return _open_array(request, source if hasattr(source, "dtype") else as_real(source, name))


def open_labels(source: Any, nodata: float | None) -> Raster:
    """0 often marks an image's gaps, but here it is a label."""
    return open_raster(source, "regions", nodata or None)


def _blank(request: Request, shape: tuple[int, ...], dtype: Any) -> Array:
    check_real(request, np.dtype(dtype))
    if len(shape) != 2 or not min(shape) > 0:
        raise request.error(
            f"it has shape {shape}, but must be a grid [row, column] with at least one pixel. "
            "Choose one layer, or use fit_stack."
        )
    return np.broadcast_to(np.nan, shape)


def _open_array(request: Request, array: Any) -> Raster:
    header = Grid(_blank(request, array.shape, array.dtype))
    if _is_zarr(array):
        return Raster(header, lambda window: functools.partial(_read_zarr, request, array, window))
    if require("dask", "distributed").is_dask_collection(array):
        if request.nodata is not None:
            array = array.map_blocks(functools.partial(_unpack, request), dtype=float)
        return Raster(header, array.__getitem__)
    return Raster(header, lambda window: _unpack(request, array[window]))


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
    decode = functools.partial(unpack, Request(Path("stack")), attributes=dict(stack.attrs))
    return require("dask.array", "distributed").from_zarr(stack).map_blocks(decode, dtype=float)


def _read_zarr(request: Request, array: Any, window: Window) -> Array:
    return unpack(request, array[window], dict(array.attrs))


def _open_labelled(request: Request, image: Any) -> Raster:
    source = image.encoding.get("source")
    if source and image.chunks is None:
        image = image.chunk(_CHUNK)
    image, _, frame = unlabel(image, 1)
    raster = _open_array(request, image.data)
    key = image.encoding.get("grid_mapping") or image.attrs.get("grid_mapping") or "spatial_ref"
    mapping = image.coords[key].attrs if key in image.coords else {}
    header = replace(
        raster.header,
        name=str(image.name or ""),
        units=str(image.attrs.get("units", "")),
        axis_names=(str(image.dims[0]), str(image.dims[1])),
        crs=mapping.get("crs_wkt") or mapping.get("spatial_ref"),
    )
    axes = [image[dim] for dim in image.dims if dim in image.coords]
    if len(axes) == 2 and all(axis.dtype.kind in "iuf" for axis in axes):
        dy, dx = (named_step(axis.values.astype(float), str(axis.name)) for axis in axes)
        if dy is None or dx is None:
            request.warn("its coordinates are not evenly spaced, so distances are in pixels.")
        else:
            y, x = (str(axis.attrs.get("units", "")) for axis in axes)
            origin = float(axes[0][0]), float(axes[1][0])
            header = replace(header, spacing=(dy, dx), origin=origin, axis_units=(y, x))
    # What xarray opened is an input like any other file, and must not be written over.
    return Raster(replace(header, path=Path(source) if source else None), raster.cut, frame=frame)


def _open_file(source: str | os.PathLike[str], nodata: float | None) -> Raster:
    path, name = split_raster_source(source)
    request = Request(path.resolve(), name, nodata)
    kind = "zarr" if path.is_dir() else format_by_content(request)
    if kind == "tiff":
        raster = _open_tiff(request)
    elif kind in ("zarr", "netcdf"):
        raster = _open_variable(request, kind)
    elif kind == "npy":
        raster = _open_npy(request)
    else:  # The other formats can only be read whole.
        stored = read(source, nodata=nodata)
        grid = with_x_along_columns(stored)
        raster = Raster(grid, grid.values.__getitem__, frame=Frame(transposed=grid is not stored))
    return replace(raster, header=replace(raster.header, path=path))


def _select(request: Request, images: dict[str, Variable]) -> tuple[str, _Layer]:
    """The array that the request names, however large, and the index of its layer."""
    chosen = select(replace(request, bytes_per_pixel=0), images)
    return chosen.key, tuple(
        part if axis in chosen.image_axes else part.start or 0
        for axis, part in enumerate(chosen.index)
    )


def _mapped(request: Request) -> Any:
    with request.reading("a NumPy array"):
        return np.load(request.path, mmap_mode="r", allow_pickle=False)


def _open_npy(request: Request) -> Raster:
    array = _mapped(request)
    layer = _select(request, {"": Variable(array.shape, array.dtype, array.__getitem__)})[1]
    header = Grid(_blank(request, array[layer].shape, array.dtype))
    return Raster(header, lambda window: functools.partial(_read_npy, request, layer, window))


def _read_npy(request: Request, layer: _Layer, window: Window) -> Array:
    return unpack(request, _mapped(request)[layer][window])


def _open_variable(request: Request, kind: str) -> Raster:
    if kind == "zarr":
        zarr = require("zarr", "distributed")
        with request.reading("Zarr"):
            node = zarr.open(str(request.path), mode="r")
        if isinstance(node, zarr.Array):
            if request.name is not None:
                raise request.error(
                    f"it holds one array, without a name. Leave out ':{request.name}'."
                )
            return _open_array(request, node)
    engine = {"engine": "zarr", "consolidated": False} if kind == "zarr" else {"engine": "netcdf4"}
    decoding = {"decode_coords": "all", "decode_times": False, "decode_timedelta": False}
    xarray = require("xarray", "io")
    with request.reading(kind):
        if kind == "netcdf":
            netcdf.check_complete(request.path)
        dataset, stored = (
            xarray.open_dataset(request.path, **engine, **decoding, mask_and_scale=unpacked)
            for unpacked in (True, False)
        )
    images = {
        str(key): Variable(each.shape, each.dtype, each.__getitem__, axes=each.dims)
        for key, each in stored.data_vars.items()
        if each.ndim > 1
    }
    if not images:
        raise request.error("it holds no images.")
    key, layer = _select(request, images)
    packed = stored[key][layer]
    # xarray's own decoding passes over a valid range and NetCDF's default fill.
    attributes = dict(packed.attrs)
    if kind == "netcdf":
        attributes = netcdf.with_default_fill(attributes, packed.dtype)
    decode = functools.partial(unpack, request, attributes=attributes)
    values = packed.chunk(_CHUNK).data.map_blocks(decode, dtype=float)
    image = dataset[key][layer].copy(data=values)
    return _open_labelled(replace(request, nodata=None), image)


def _open_tiff(request: Request) -> Raster:
    with request.reading("TIFF"), tiff.opened(request.path, driver="GTiff") as dataset:
        if dataset.subdatasets:
            raise request.error("it has several pages, but tiles are read from a file of one.")
        band = tiff.choose_band(request, dataset, request.name, "")
        header = Grid(
            _blank(request, dataset.shape, dataset.dtypes[band - 1]),
            name=dataset.descriptions[band - 1] or "",
            units=dataset.units[band - 1] or "",
        )
        header = tiff.place(request, header, dataset)
        levels = tiff.grey_levels(request, dataset, band)
    return Raster(header, lambda part: functools.partial(_read_tiff, request, band, levels, part))


def _read_tiff(request: Request, band: int, levels: Any, window: Window) -> Array:
    bounds = tuple((part.start, part.stop) for part in window)
    with request.reading("TIFF"), tiff.opened(request.path, driver="GTiff") as dataset:
        stored = dataset.read(band, window=bounds)
        return tiff.unpack_band(request, dataset, band, stored, levels, bounds)
