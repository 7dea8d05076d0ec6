"""The table of file formats."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Grid, Load, Sink
from nsgrid.io._request import Request
from nsgrid.io.formats.arrays import classic, hdf5, netcdf, npy, tiff, zarr
from nsgrid.io.formats.arrays.reading import open_image
from nsgrid.io.formats.gdal import geotiff
from nsgrid.io.formats.gdal.reading import open_band
from nsgrid.io.formats.text import delimited, esri, gslib, surfer

Open: TypeAlias = Callable[[Request], tuple[Grid, Load]]
#: Takes a path, a header, how to store the values, and the side of the tiles or None.
Create: TypeAlias = Callable[[Path, Grid, Encoding, int | None], AbstractContextManager[Sink]]


@dataclass(frozen=True)
class Format:
    title: str
    open: Open
    create: Create | None
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    #: The module that it needs, and the extra that installs it.
    library: tuple[str, str] | None = None
    #: What it can hold, of: coordinates, crs, names, tags, packing, markers, layers.
    holds: str = ""
    reads_windows: bool = False
    writes_windows: bool = False


def _read_whole(read: Callable[[Request], Grid]) -> Open:
    def open_whole(request: Request) -> tuple[Grid, Load]:
        grid = read(request)
        return grid, grid.values.__getitem__

    return open_whole


def _write_whole(write: Callable[[Path, Grid, Encoding], None]) -> Create:
    @contextlib.contextmanager
    def create(path: Path, header: Grid, encoding: Encoding, side: int | None) -> Iterator[Sink]:
        stored: Any = np.empty(header.values.shape, encoding.dtype)
        yield lambda window, values: stored.__setitem__((..., *window), values)
        write(path, replace(header, values=stored), encoding)

    return create


_ALL = "coordinates crs names tags packing markers layers"
_RASTERIO = "rasterio", "io"

FORMATS = {
    "tiff": Format(
        "GeoTIFF",
        tiff.open_tiff,
        geotiff.created,
        (".tif", ".tiff"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        _RASTERIO,
        _ALL,
        reads_windows=True,
        writes_windows=True,
    ),
    "png": Format("PNG", functools.partial(open_band, "PNG"), None, (".png",), (b"\x89PNG",)),
    "gdal": Format("GDAL", functools.partial(open_band, None), None, (), reads_windows=True),
    "netcdf": Format(
        "NetCDF",
        functools.partial(open_image, netcdf.opened),
        netcdf.created,
        (".nc", ".nc4", ".cdf"),
        classic.SIGNATURES,
        ("netCDF4", "io"),
        _ALL,
        reads_windows=True,
        writes_windows=True,
    ),
    "hdf5": Format(
        "HDF5",
        functools.partial(open_image, hdf5.opened),
        _write_whole(hdf5.write_hdf5),
        (".h5", ".hdf5", ".hdf", ".he5", ".nxs"),
        (b"\x89HDF",),
        ("h5py", "io"),
        _ALL,
        reads_windows=True,
    ),
    "zarr": Format(
        "Zarr",
        functools.partial(open_image, zarr.opened),
        zarr.created,
        (".zarr",),
        library=("zarr", "distributed"),
        holds=_ALL,
        reads_windows=True,
        writes_windows=True,
    ),
    "npy": Format(
        ".npy",
        functools.partial(open_image, npy.opened_npy),
        npy.created_npy,
        (".npy",),
        (b"\x93NUMPY",),
        holds="layers",
        reads_windows=True,
        writes_windows=True,
    ),
    "npz": Format(
        ".npz",
        functools.partial(open_image, npy.opened_npz),
        _write_whole(npy.write_npz),
        (".npz",),
        (b"PK\x03\x04", b"PK\x05\x06"),
        holds="coordinates names layers",
    ),
    "esri": Format(
        "ESRI ASCII",
        _read_whole(esri.read_esri),
        _write_whole(esri.write_esri),
        (".asc",),
        holds="coordinates crs markers",
    ),
    "surfer": Format("Surfer ASCII", _read_whole(surfer.read_surfer), None, ()),
    "gslib": Format(
        "GSLIB",
        _read_whole(gslib.read_gslib),
        _write_whole(gslib.write_gslib),
        (".gslib",),
        holds="coordinates names",
    ),
    "text": Format(
        "Text",
        _read_whole(delimited.read_text),
        _write_whole(delimited.write_text),
        (".csv", ".tsv", ".txt", ".dat", ".xyz"),
        holds="coordinates names",
    ),
}


def format_by_suffix(path: Path) -> str | None:
    return next(
        (key for key, each in FORMATS.items() if path.suffix.lower() in each.suffixes), None
    )
