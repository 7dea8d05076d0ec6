"""From a source, ``FILE`` or ``FILE:NAME``, to a grid."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace

from nsgrid._util.memory import BYTES_PER_PIXEL
from nsgrid.io._grid import Grid, as_read, whole
from nsgrid.io._request import Request, SeveralImagesError
from nsgrid.io._sources import split_source
from nsgrid.io.formats import FORMATS
from nsgrid.io.formats.detection import format_by_content
from nsgrid.io.formats.values import undeclared_nodata


def read(source: str | os.PathLike[str], *, nodata: float | None = None) -> Grid:
    """Read one image from a file.

    Parameters
    ----------
    source : str or path
        ``FILE``, or ``FILE:NAME`` for a variable, band or column. Bands and the layers of a stack
        count from 1, as in ``"scene.tif:4"`` and ``"ocean.nc:sst:12"``. The file may be GeoTIFF
        or any other local raster that GDAL reads, NetCDF, HDF5, Zarr, ``.npy``, ``.npz``, GSLIB, or
        text that holds a matrix or x, y, value rows.
    nodata : float, optional
        A value that marks gaps, besides any that the file declares.

    Returns
    -------
    Grid
        With ``values`` (float64, NaN in the gaps) and ``spacing``, the signed ``(dy, dx)``.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous, holds several images and none is named, or is too
        large for memory.
    OSError
        If the file cannot be opened.
    ImportError
        If the format needs the ``io`` extra.
    """
    return read_for(source, nodata, BYTES_PER_PIXEL["read"])


def read_for(source: str | os.PathLike[str], nodata: float | None, bytes_per_pixel: float) -> Grid:
    """Like `read`, but refuse from the header an image too large for the work ahead."""
    path, name = split_source(source)
    request = Request(path, name, None if nodata is None else float(nodata), bytes_per_pixel)
    key = format_by_content(request)
    header, load = FORMATS[key].open(request)
    grid = replace(header, values=load(whole(header)))
    # The std of a fill is 0 at every measured pixel.
    for suspicion in undeclared_nodata(grid.values, zeros_are_data=path.stem.endswith("_std")):
        request.warn(suspicion)
    return as_read(grid, path, key)


def list_images(source: str, opener: Callable[[str], object] = read) -> list[str]:
    """A source for each image, band or layer that ``source`` could mean to ``opener``.

    One that cannot be read is listed as it is, so that it fails alone when its turn comes.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            opener(source)
    except SeveralImagesError as error:
        sources = [f"{split_source(source)[0]}:{name}" for name in error.names]
        if not error.nested or source in sources:
            return sources
        return [layer for each in sources for layer in list_images(each, opener)]
    except (ValueError, OSError, ImportError, MemoryError):
        pass
    return [source]
