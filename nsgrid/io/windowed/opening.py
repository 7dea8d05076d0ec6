"""Open a source, a file or an array, as a `Raster`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from nsgrid._data.dataarrays import Frame
from nsgrid._util.checks import Array, as_real
from nsgrid.io._grid import Block, Load, as_read, layout_of, with_x_along_columns
from nsgrid.io._read import read
from nsgrid.io._request import Request
from nsgrid.io._sources import anchored, split_source
from nsgrid.io.formats import FORMATS
from nsgrid.io.formats.detection import format_by_content
from nsgrid.io.windowed.frames import frame_of, header_of
from nsgrid.io.windowed.raster import Raster, open_array, open_labelled, read_later


def open_raster(source: Any, name: str, nodata: float | None = None) -> Raster:
    """From FILE or FILE:NAME, a DataArray, or a Dask, Zarr or NumPy array."""
    request = Request(Path(name), nodata=nodata)
    if isinstance(source, str | os.PathLike):
        return open_file(source, nodata)
    if hasattr(source, "dims") and hasattr(source, "coords"):
        return open_labelled(request, source)
    return open_array(request, source if hasattr(source, "dtype") else as_real(source, name))


def open_labels(source: Any, nodata: float | None) -> Raster:
    """0 often marks an image's gaps, but here it is a label."""
    return open_raster(source, "regions", nodata or None)


def with_frame(raster: Raster, frame: Frame) -> Raster:
    """With the labels that were saved with it. Those of a DataArray also give its header."""
    if raster.source or not frame.dims:
        return replace(raster, frame=frame)
    header = header_of(Request(Path("y")), frame, raster.shape, frame.attrs)
    return replace(raster, header=header, frame=frame)


def open_file(
    source: str | os.PathLike[str], nodata: float | None, stacked: bool = False
) -> Raster:
    """With `stacked`, a source of several bands or layers gives a header with layers."""
    path, name = split_source(source)
    request = Request(path.absolute(), name, nodata, bytes_per_pixel=0, stacked=stacked)
    key, opened_by = format_by_content(request), (anchored(source), nodata)
    if not (FORMATS[key].reads_windows or (stacked and "layers" in FORMATS[key].holds)):
        stored = read(source, nodata=nodata)
        grid = with_x_along_columns(stored)
        frame = Frame(transposed=grid is not stored)
        return Raster(grid, grid.values.__getitem__, frame=frame, source=opened_by)
    stored, load = FORMATS[key].open(request)
    header = with_x_along_columns(stored := as_read(stored, path, key))
    frame = Frame(transposed=header is not stored)
    if key in ("netcdf", "zarr") and header.name and layout_of(header):
        frame = frame_of(header, frame.transposed)
        header = as_read(replace(header, axis_names=layout_of(header).plane), path, key)
    cut = read_later(_load_transposed, load) if frame.transposed else read_later(load)
    return Raster(header, cut, frame=frame, source=opened_by)


def _load_transposed(load: Load, window: Block) -> Array:
    return load((*window[:-2], window[-1], window[-2])).swapaxes(-1, -2)
