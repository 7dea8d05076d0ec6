"""Outputs that are written a window at a time, and appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from nsgrid._util.atomic import check_writable, replacing, writing
from nsgrid._util.checks import Array
from nsgrid._util.optional import require
from nsgrid.io._grid import Grid
from nsgrid.io._sources import is_zarr_store
from nsgrid.io._write import std_path
from nsgrid.io.formats import gdal, netcdf
from nsgrid.io.windowed.raster import Window

Sink: TypeAlias = Callable[[Window, Array], None]

_GDAL_CACHE_MB = 128


def sink_suffix(source: Path) -> str:
    """That of `source` if its format can be written in tiles, and else GeoTIFF's."""
    return source.suffix if source.suffix.lower() in _WRITERS else ".tif"


def check_sinks(path: Path, inputs: Sequence[Path]) -> tuple[Path, Path]:
    """The paths of the mean and the std. It raises now what writing them would raise later."""
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(
            f"Cannot write {path} in tiles. End the name in one of {', '.join(_WRITERS)}."
        )
    writer, library, extra = _WRITERS[path.suffix.lower()]
    require(library, extra)
    paths = path, std_path(path)
    for each in paths:
        if any(source.resolve() in (each.resolve(), *each.resolve().parents) for source in inputs):
            raise ValueError(f"{each} is an input, and is never replaced. Choose another name.")
        if writer is _zarr and each.exists() and not _is_own_store(each):
            raise ValueError(f"{each} exists, and nsgrid did not write it. Choose another name.")
        check_writable(each / "zarr.json" if writer is _zarr else each, inputs)
    return paths


@contextlib.contextmanager
def sinks(
    path: Path, header: Grid, side: int, inputs: Sequence[Path]
) -> Iterator[tuple[tuple[Path, Path], tuple[Sink, Sink]]]:
    """The paths and the sinks of a mean and a std like `header`, in tiles of this side."""
    paths = check_sinks(path, inputs)
    writer = _WRITERS[path.suffix.lower()][0]
    place = _replacing_store if writer is _zarr else replacing
    spread = replace(header, name=f"{header.name}_std" if header.name else "std")
    try:
        with (
            place(paths[0]) as mean_scratch,
            place(paths[1]) as std_scratch,
            writer(mean_scratch, header, side) as mean,
            writer(std_scratch, spread, side) as std,
        ):
            try:
                yield paths, (writing(paths[0])(mean), writing(paths[1])(std))
            except Exception as error:
                raise _WorkError(error) from None
    except _WorkError as failure:
        raise failure.args[0] from failure.args[0].__cause__


class _WorkError(Exception):
    """Carries an error of the caller's past `replacing`, which would blame it on the output."""


@contextlib.contextmanager
def _tiff(path: Path, header: Grid, side: int) -> Iterator[Sink]:
    written: list[tuple[Any, int]] = []

    def sink(window: Window, values: Array) -> None:
        bounds = tuple((part.start, part.stop) for part in window)
        dataset.write(values, 1, window=bounds)
        written.append((bounds, zlib.crc32(np.ascontiguousarray(values).data)))

    # Rewriting a compressed block wastes its first copy, so blocks should not straddle tiles.
    block = next((n for n in (256, 128, 64, 32, 16) if side % n == 0), None)
    blocks = {"blockxsize": block, "blockysize": block, "compress": "deflate"} if block else {}
    with require("rasterio", "io").Env(GDAL_CACHEMAX=_GDAL_CACHE_MB):
        with gdal.created(path, header, tiled=True, zlevel=1, **blocks) as dataset:
            yield sink
        # GDAL only logs a failure, such as a full disk, that comes as it closes the file.
        with gdal.opened(path, driver="GTiff") as closed:
            if any(zlib.crc32(closed.read(1, window=bounds)) != crc for bounds, crc in written):
                raise OSError("the file does not read back as it was written")


@contextlib.contextmanager
def _netcdf(path: Path, header: Grid, side: int) -> Iterator[Sink]:
    chunks = [min(side, n) for n in header.values.shape]
    with netcdf.created(path, header, netcdf.new_layout(header), chunksizes=chunks) as image:
        yield image.__setitem__


@contextlib.contextmanager
def _zarr(path: Path, header: Grid, side: int) -> Iterator[Sink]:
    layout = netcdf.new_layout(header)
    name, attributes = netcdf.name_and_attributes(header, layout)
    zarr = require("zarr", "distributed")
    group = zarr.open_group(str(path), mode="w", attributes={"source": "nsgrid"})
    for key, each in layout.companions.items():
        group.create_array(
            key, data=each.stored, dimension_names=each.dimensions, attributes=each.attributes
        )
    image = group.create_array(
        name,
        shape=header.values.shape,
        dtype="float64",
        chunks=(side, side),
        fill_value=np.nan,
        dimension_names=tuple(layout.dimensions),
        attributes=attributes,
    )
    yield image.__setitem__


@contextlib.contextmanager
def _npy(path: Path, header: Grid, side: int) -> Iterator[Sink]:
    # Plain writes, since a mapped file would kill the process on a full disk.
    rows, columns = header.values.shape

    def sink(window: Window, values: Array) -> None:
        for row, line in enumerate(values.astype("<f8"), window[0].start):
            stream.seek(start + 8 * (row * columns + window[1].start))
            stream.write(line.tobytes())

    with path.open("wb") as stream:
        description = {"descr": "<f8", "fortran_order": False, "shape": (rows, columns)}
        np.lib.format.write_array_header_1_0(stream, description)
        start = stream.tell()
        yield sink


def _is_own_store(path: Path) -> bool:
    """A store may hold much besides one image, so only an earlier output is ever replaced."""
    zarr = require("zarr", "distributed")
    return is_zarr_store(path) and zarr.open(str(path), mode="r").attrs.get("source") == "nsgrid"


@contextlib.contextmanager
def _replacing_store(path: Path) -> Iterator[Path]:
    target = path.resolve()
    new, old = (target.with_name(f".nsgrid-{secrets.token_hex(6)}.zarr") for _ in range(2))
    try:
        yield new
        if target.exists():
            os.replace(target, old)
        os.replace(new, target)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(new, ignore_errors=True)


_WRITERS = {
    ".tif": (_tiff, "rasterio", "io"),
    ".tiff": (_tiff, "rasterio", "io"),
    ".nc": (_netcdf, "netCDF4", "io"),
    ".zarr": (_zarr, "zarr", "distributed"),
    ".npy": (_npy, "numpy", "distributed"),
}
