"""From a source, ``FILE`` or ``FILE:NAME``, to a grid."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

from ._formats import FORMATS, format_by_content
from ._grid import Grid, placement
from ._request import READ_BYTES_PER_PIXEL, Request, SeveralImagesError
from ._values import undeclared_nodata


def read(source: str | os.PathLike[str], *, nodata: float | None = None) -> Grid:
    """Read one image from a file.

    Parameters
    ----------
    source : str or path
        ``FILE``, or ``FILE:NAME`` for a variable, band or column. Bands and the layers of a stack
        count from 1, as in ``"scene.tif:4"`` and ``"ocean.nc:sst:12"``. The file may be GeoTIFF,
        TIFF, PNG, ESRI ASCII, NetCDF, HDF5, ``.npy``, ``.npz``, or text that holds a matrix or
        x, y, value rows.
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
    return read_for(source, nodata, READ_BYTES_PER_PIXEL)


def read_for(source: str | os.PathLike[str], nodata: float | None, bytes_per_pixel: float) -> Grid:
    """Like `read`, but refuse from the header an image too large for the work ahead."""
    path, name = split_source(source)
    request = Request(path, name, None if nodata is None else float(nodata), bytes_per_pixel)
    key = format_by_content(request)
    grid = FORMATS[key].read(request)
    for suspicion in undeclared_nodata(grid.values):
        request.warn(suspicion)
    return replace(grid, path=path, _format=key, _placement=placement(grid))


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The longest leading part that is a file, and the rest; either may contain colons."""
    text = os.path.expanduser(os.fsdecode(source))
    ends = [len(text), *(i for i in reversed(range(len(text))) if text[i] == ":")]
    for end in ends:
        if os.path.isfile(text[:end]):
            return Path(text[:end]), text[end + 1 :] or None
    if os.path.exists(text):
        raise ValueError(f"{text} is a folder or a device, not a file. Name a file.")
    raise FileNotFoundError(f"{text}: there is no such file.")


def list_images(source: str) -> list[str]:
    """A source for each image, band or layer that ``source`` could mean."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            read(source)
    except SeveralImagesError as error:
        path, name = split_source(source)
        sources = [f"{path}:{each}" for each in error.names]
        if name is None and not error.names[0][-1].isdigit():  # each may be a stack itself
            return [layer for each in sources for layer in list_images(each)]
        return sources
    return [source]
