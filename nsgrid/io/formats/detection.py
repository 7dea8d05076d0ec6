"""Tell a file's format from its contents, and name the formats that cannot be read."""

import contextlib
import re

from nsgrid._util.optional import require
from nsgrid.io._request import Request
from nsgrid.io.formats import FORMATS, format_by_suffix
from nsgrid.io.formats.gdal.datasets import opened
from nsgrid.io.formats.gdal.references import check_local
from nsgrid.io.formats.text import esri, gslib, surfer
from nsgrid.io.formats.text.cells import decode, is_text

_CONVERT = "Convert it to GeoTIFF or NetCDF."
_AS_TIFF = "Export it as TIFF."
_UNPACK = "Unpack it."
_DOWNLOAD = "Only local files are read, so download the raster."
_DATA_FILE = "Name the data file beside it."
_BY_GDAL = f"It is damaged, or the installed GDAL lacks its driver. {_CONVERT}"
# How a file starts, what it then is, and what to do if GDAL does not read it.
_OTHERS = (
    (rb"\x0e\x03\x13\x01", "an HDF4 file", _BY_GDAL),
    (rb"DS(AA|BB|RB)", "a Surfer grid", _BY_GDAL),
    (rb".{0,1024}<VRTDataset", "a VRT", _BY_GDAL),
    (rb"(![^\n]*\n)*@[^\n]*, *GRID *,", "a ZMap grid", _BY_GDAL),
    (rb".*^#(POINTS|ROWS)\b.*^#GRID", "a GXF grid", _BY_GDAL),
    (rb".*begin_of_head", "an ISG grid", _BY_GDAL),
    (rb"GRIB", "a GRIB file", _BY_GDAL),
    (rb"EHFA_HEADER", "an Erdas Imagine file", _BY_GDAL),
    (rb"\xff\xd8\xff", "a JPEG image", _BY_GDAL),
    (rb"\0\0\0\x0cjP|\xffO\xffQ", "a JPEG 2000 image", _BY_GDAL),
    (rb"SIMPLE  =", "a FITS file", _BY_GDAL),
    (rb"ENVI\s*[\r\n]", "an ENVI header", _DATA_FILE),
    (rb"(?i)\s*BYTEORDER\s+[IML]", "an ESRI header", _DATA_FILE),
    (rb"NAME\s*=.*^DATAFORMAT\s*=", "a SAGA header", _DATA_FILE),
    (rb"(?i)file format *: IDRISI", "an Idrisi header", _DATA_FILE),
    (rb".{0,200}<PAMDataset", "a side-car of GDAL's", _DATA_FILE),
    (rb".{0,200}<(GDAL_WM|WCS_GDAL|WM\w+_Capabilities)", "a link to a web service", _DOWNLOAD),
    (rb".{0,200}<GDALTileIndex", "a GDAL tile index", "Build a VRT of its tiles."),
    (rb'\s*\{.*"stac_version"', "a STAC catalogue", _DOWNLOAD),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with git lfs pull."),
    (rb"(?i)\s*<(!doctype html|html)", "a web page", "Download the file itself again."),
    (rb"\x1f\x8b", "compressed with gzip", _UNPACK),
    (rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar", "an archive", _UNPACK),
    (rb"\xd0\xcf\x11\xe0", "an Excel or other Office file", "Save the sheet as CSV."),
    (rb"MATLAB 5", "a MATLAB file", "Save it with -v7.3, which is HDF5."),
    (rb"GWY[PO]|Gwyddion Simple Field", "a Gwyddion file", "Export the channel as text."),
    (rb"\s*\{\s*(HeaderID|EDF_DataBlockID)", "an ESRF data file (EDF)", _AS_TIFF),
    (rb".{128}DICM", "a DICOM file", _AS_TIFF),
    (rb"# vtk DataFile|.{0,200}<VTKFile", "a VTK file", _AS_TIFF),
    (rb"P[1-3]\s+(#[^\n]*\n)*\d+\s+\d+\s", "a Netpbm image in text", _AS_TIFF),
    (rb"NRRD000(?!.*^encoding: *(ascii|te?xt))", "an NRRD file", _AS_TIFF),
    (rb".{208}MAP [\x11D][\x11DA]\0\0", "an MRC file", _AS_TIFF),
    (rb".{344}n[+i]1\0", "a NIfTI file", _AS_TIFF),
    (rb"ZISRAWFILE", "a Zeiss image (CZI)", _AS_TIFF),
    (rb"-996\s+\d+\s+[\d.]+\s+[\d.]+\s*\n(\s*\S+){8}(\s+0){7}\s", "an IRAP grid", _CONVERT),
    (rb"%%MatrixMarket", "a Matrix Market file", "Save the array with numpy.save."),
    (rb'\s*\{.{0,200}"type"\s*:\s*"Feature', "GeoJSON, which holds no raster", "Rasterise it."),
    (rb"\s*\[\s*[\[{]", "a JSON or Python list", "Save the array with numpy.save."),
    (rb"PAR1", "a Parquet table", "Save it as CSV."),
    (rb"\0\0\x27\x0a", "a shapefile, which holds no raster", "Rasterise it."),
    (rb"SQLite format 3", "a database or GeoPackage without a raster", "Rasterise it."),
    (rb"%PDF", "a PDF document", _CONVERT),
    (rb"\x80[\x02-\x05]\x95", "a Python pickle", "Save the array with numpy.save."),
)
# Drivers that would claim a file of another format, for its numbers or for a header beside it.
_CLAIM_ANYTHING = "XYZ", "ENVI", "EHdr", "GenBin", "PAux", "ISCE", "ROI_PAC"


def format_by_content(request: Request) -> str:
    """A key of `FORMATS`."""
    if request.path.is_dir():
        return "zarr"
    with request.path.open("rb") as stream:
        head = stream.read(4096)
    if not head:
        raise request.error("the file is empty.")
    named, suffix = format_by_suffix(request.path), request.path.suffix.lower()
    found = next((key for key, each in FORMATS.items() if head.startswith(each.signatures)), None)
    if head.startswith(FORMATS["hdf5"].signatures, 512):  # after a user block, as MATLAB's
        found = "hdf5"
    if found == "hdf5" and (named == "netcdf" or (not named and b"_NCProperties" in head)):
        return "netcdf"  # NetCDF-4 is stored as HDF5.
    if found and suffix not in (".bag", ".kea"):  # In these two, only GDAL finds the place.
        return found
    text = decode(head)
    if esri.is_esri(text):
        return "esri"
    if surfer.is_surfer(text):
        return "surfer"
    if gslib.is_gslib(text):
        return "gslib"
    other = next(
        (each[1:] for each in _OTHERS if re.match(each[0], head, re.DOTALL | re.MULTILINE)), None
    )
    is_table = is_text(text) and bool(re.search(r"\d.*[\r\n]", text))
    if (other or not is_table or named != "text") and _gdal_reads(request, is_table, other):
        return "gdal"
    if other:
        raise request.error(f"it is {other[0]}. {other[1]}")
    # Its own reader can best say what is wrong.
    return found or (named if named and FORMATS[named].signatures else "text")


def _gdal_reads(request: Request, is_table: bool, other: tuple[str, ...] | None) -> bool:
    try:
        require("rasterio", "io")
    except ImportError:
        if other and other[1] == _BY_GDAL:
            raise
        return False
    with request.reading("a raster"):
        check_local(request)
    if other and other[0] == "a VRT":  # It is opened only once all its sources are checked.
        return True
    but = _CLAIM_ANYTHING if is_table or other else ("XYZ",)
    with contextlib.suppress(Exception), opened(request.path.absolute(), but=but) as dataset:
        return bool(dataset.count or dataset.subdatasets)
    return False
