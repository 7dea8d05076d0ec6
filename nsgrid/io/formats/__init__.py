"""The table of file formats."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from nsgrid.io._grid import Grid
from nsgrid.io._request import Request
from nsgrid.io.formats import gdal, hdf5, netcdf, npy
from nsgrid.io.formats.text import delimited, esri


@dataclass(frozen=True)
class Format:
    read: Callable[[Request], Grid]
    write: Callable[[Path, Grid], None] | None
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    library: str | None = None


FORMATS = {
    "tiff": Format(
        gdal.read_tiff,
        gdal.write_tiff,
        (".tif", ".tiff"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        "rasterio",
    ),
    "png": Format(gdal.read_png, None, (".png",), (b"\x89PNG",), "rasterio"),
    "netcdf": Format(
        netcdf.read_netcdf,
        netcdf.write_netcdf,
        (".nc", ".nc4", ".cdf"),
        (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
        "netCDF4",
    ),
    "hdf5": Format(
        hdf5.read_hdf5,
        hdf5.write_hdf5,
        (".h5", ".hdf5", ".hdf", ".he5", ".nxs"),
        (b"\x89HDF",),
        "h5py",
    ),
    "npy": Format(npy.read_npy, npy.write_npy, (".npy",), (b"\x93NUMPY",)),
    "npz": Format(npy.read_npz, npy.write_npz, (".npz",), (b"PK\x03\x04", b"PK\x05\x06")),
    "esri": Format(esri.read_esri, esri.write_esri, (".asc",)),
    "text": Format(
        delimited.read_text, delimited.write_text, (".csv", ".tsv", ".txt", ".dat", ".xyz")
    ),
}


def format_by_suffix(path: Path) -> str | None:
    return next(
        (key for key, each in FORMATS.items() if path.suffix.lower() in each.suffixes), None
    )


def format_by_content(request: Request) -> str:
    with request.path.open("rb") as stream:
        head = stream.read(4096)
    if not head:
        raise request.error("the file is empty.")
    named = format_by_suffix(request.path)
    found = next((key for key, each in FORMATS.items() if head.startswith(each.signatures)), None)
    if found == "hdf5" and named == "netcdf":  # NetCDF-4 is stored as HDF5
        return named
    if found:
        return found
    if named and FORMATS[named].signatures:  # its own reader can best say what is wrong
        return named
    return "esri" if esri.is_esri(head) else "text"
