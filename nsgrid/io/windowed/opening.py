"""Open a source, a file or an array, as a `Raster`."""

import functools
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from nsgrid._data.dataarrays import Frame
from nsgrid._util.checks import Array, as_real
from nsgrid._util.optional import require
from nsgrid.io._grid import Grid, with_x_along_columns
from nsgrid.io._read import read
from nsgrid.io._request import Request
from nsgrid.io._sources import anchored, split_raster_source
from nsgrid.io.formats import format_by_content, gdal, netcdf
from nsgrid.io.formats.values import unpack
from nsgrid.io.formats.variables import Variable, select
from nsgrid.io.windowed.raster import (
    CHUNK,
    Raster,
    Window,
    blank,
    open_array,
    open_labelled,
    read_later,
)

_Layer: TypeAlias = tuple[slice | int, ...]


def open_raster(source: Any, name: str, nodata: float | None = None) -> Raster:
    """From FILE or FILE:NAME, a DataArray, or a Dask, Zarr or NumPy array."""
    request = Request(Path(name), nodata=nodata)
    if isinstance(source, str | os.PathLike):
        return _open_file(source, nodata)
    if hasattr(source, "dims") and hasattr(source, "coords"):
        return open_labelled(request, source, request.warn)
    return open_array(request, source if hasattr(source, "dtype") else as_real(source, name))


def open_labels(source: Any, nodata: float | None) -> Raster:
    """0 often marks an image's gaps, but here it is a label."""
    return open_raster(source, "regions", nodata or None)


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
    return replace(
        raster, header=replace(raster.header, path=path), source=(anchored(source), nodata)
    )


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
    header = Grid(blank(request, array[layer].shape, array.dtype))
    return Raster(header, read_later(_read_npy, request, layer))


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
            return open_array(request, node)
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
        raise request.error(
            "it holds no images outside its groups, which are not read in tiles. Copy the "
            "variable to a file of its own."
        )
    key, layer = _select(request, images)
    packed = stored[key][layer]
    # xarray's own decoding passes over a valid range and NetCDF's default fill.
    attributes = dict(packed.attrs)
    if kind == "netcdf":
        attributes = netcdf.with_default_fill(attributes, packed.dtype)
    decode = functools.partial(unpack, request, attributes=attributes)
    values = packed.chunk(CHUNK).data.map_blocks(decode, dtype=float)
    image = dataset[key][layer].copy(data=values)
    return open_labelled(replace(request, nodata=None), image)


def _open_tiff(request: Request) -> Raster:
    with request.reading("TIFF"), gdal.opened(request.path, driver="GTiff") as dataset:
        if dataset.subdatasets:
            raise request.error("it has several pages, but tiles are read from a file of one.")
        band = gdal.choose_band(request, dataset, request.name, "")
        header = Grid(
            blank(request, dataset.shape, dataset.dtypes[band - 1]),
            name=dataset.descriptions[band - 1] or "",
            units=dataset.units[band - 1] or "",
        )
        header = gdal.place(request, header, dataset)
        levels = gdal.grey_levels(request, dataset, band)
    return Raster(header, read_later(_read_tiff, request, band, levels))


def _read_tiff(request: Request, band: int, levels: Any, window: Window) -> Array:
    bounds = tuple((part.start, part.stop) for part in window)
    with request.reading("TIFF"), gdal.opened(request.path, driver="GTiff") as dataset:
        stored = dataset.read(band, window=bounds)
        return gdal.unpack_band(request, dataset, band, stored, levels, bounds)
