"""The TIFFs of which GDAL's pages are not the images, through tifffile.

An array of (rows, columns, channels) is saved by tifffile as a page for each row, and ImageJ lists
only the first page of a very large stack.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.optional import require
from nsgrid.io._grid import Grid, Load
from nsgrid.io._request import Request
from nsgrid.io.formats.arrays.axes import has_channels_last
from nsgrid.io.formats.arrays.reading import open_image
from nsgrid.io.formats.arrays.variables import Contents, Index, Variable
from nsgrid.io.formats.gdal import microscopy
from nsgrid.io.formats.gdal.reading import open_band


def open_tiff(request: Request) -> tuple[Grid, Load]:
    if (tags := _tags_of_array(request)) is None:
        return open_band("GTiff", request)
    header, load = open_image(_opened, request)
    return microscopy.with_calibration(header, tags, 0, 1), load


def _tags_of_array(request: Request) -> dict[str, str] | None:
    """As GDAL would give them; None for any other TIFF, of whose faults GDAL is the judge."""
    with request.path.open("rb") as stream:
        head = stream.read(4096)
    if b'{"shape": ' not in head and b"ImageJ=" not in head:
        return None
    with contextlib.suppress(Exception), require("tifffile", "io").TiffFile(request.path) as file:
        (series,), page = file.series, file.pages[0]
        by_rows = series.axes == "QYX" and has_channels_last(series.shape)
        if by_rows or (series.is_truncated and series.shape != page.shape):
            x, y = map(str, page.resolution)
            resolution = {"TIFFTAG_XRESOLUTION": x, "TIFFTAG_YRESOLUTION": y}
            return {microscopy.DESCRIPTION: page.description} | resolution
    return None


@contextlib.contextmanager
def _opened(request: Request) -> Iterator[Contents]:
    tifffile = require("tifffile", "io")
    with request.reading("TIFF"), tifffile.TiffFile(request.path) as file:
        series = file.series[0]

        def load(index: Index) -> NDArray[Any]:
            if series.dataoffset is None:
                return np.asarray(series.asarray()[index])
            return np.array(tifffile.memmap(request.path, mode="r")[index])

        attributes = microscopy.packing_of(request, file.pages[0].description)
        axes = ("channel", "y", "x") if series.is_truncated and series.ndim == 3 else ()
        yield Contents({"": Variable(series.shape, series.dtype, load, attributes, axes)})
