"""Write an image with the georeferencing of another."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._data.geometry import as_spacing
from nsgrid._util.atomic import check_writable, replacing, write_text
from nsgrid._util.checks import as_array
from nsgrid._util.optional import require
from nsgrid.io._grid import Grid, format_of, lies_as_read, with_layout, with_x_along_columns
from nsgrid.io.formats import FORMATS, format_by_suffix
from nsgrid.io.formats.text.esri import projection_file

_CRS_CODE = re.compile(r"\w+:\w+|\+proj=.*")


def write(
    path: str | os.PathLike[str],
    values: ArrayLike,
    *,
    like: Grid | None = None,
    name: str | None = None,
) -> None:
    """Write an image, whole or not at all, in the format that the suffix names.

    Parameters
    ----------
    path : str or path
        Ends in ``.tif``, ``.asc``, ``.nc``, ``.h5``, ``.npy``, ``.npz``, ``.csv``, ``.tsv``,
        ``.txt`` or ``.xyz``. Missing folders are made. The file that ``like`` came from is never
        replaced.
    values : array_like, shape (rows, columns)
        Integers, such as region labels, stay integers. The rest is stored as float64, with NaN or
        a mask for the gaps.
    like : Grid, optional
        The result of `read` whose coordinates, reference system and layout the file is to have.
        Without an `origin`, it has no coordinates to give.
    name : str, optional
        The name of the variable, band or column. By default, the name and units of ``like``.
    """
    if like is not None and not isinstance(like, Grid):
        raise TypeError(f"like is a {type(like).__name__}, but must come from nsgrid.io.read.")
    if like is not None and not lies_as_read(like):
        like = _checked(like)
    values = as_array(values, "values")
    path, array, gaps = Path(path), np.asarray(values), np.ma.getmask(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"values has type {array.dtype}, but must hold real numbers.")
    if array.ndim != 2 or not array.size or (like and array.shape != like.values.shape):
        wanted = f"that of the grid, {like.values.shape}" if like else "(rows, columns)"
        raise ValueError(f"values has shape {array.shape}, but its shape must be {wanted}.")
    whole = array.dtype.kind != "f" and not np.any(gaps)
    if whole and array.min() >= -(2**31) and array.max() < 2**31:
        stored = np.asarray(array, dtype=np.int32)
    else:
        stored = np.where(gaps, np.nan, array.astype(float))
    grid = replace(like or Grid(np.empty(0)), values=np.ascontiguousarray(stored))
    if name is not None:
        grid = replace(grid, name=name, units="")
    inputs = [grid.path] if grid.path else []
    key = check_output(path, grid, inputs)
    # A grid that was cropped or moved since it was read no longer has its file's georeferencing.
    if key != format_of(grid) or not lies_as_read(grid):
        grid = with_x_along_columns(grid)
        grid = with_layout(replace(grid, values=np.ascontiguousarray(grid.values)), None)
    writer = FORMATS[key].write
    assert writer is not None
    with replacing(path, inputs) as scratch:
        writer(scratch, grid)
        if key == "esri" and grid.crs and not _shares_projection_file(path, grid):
            write_text(projection_file(path), grid.crs)


def _checked(like: Grid) -> Grid:
    """A `Grid` that the caller has made or changed."""
    if like.origin is not None and not (
        np.shape(like.origin) == (2,) and np.isfinite(like.origin).all()
    ):
        raise ValueError(f"like.origin is {like.origin}, but must be a finite (y, x), or None.")
    if like.crs is not None and (not isinstance(like.crs, str) or _CRS_CODE.fullmatch(like.crs)):
        raise ValueError(
            f"like.crs is {like.crs!r}, but must be WKT text. "
            "Pass rasterio.CRS.from_user_input(crs).to_wkt()."
        )
    return replace(like, spacing=as_spacing(like.spacing))


def check_output(path: Path, like: Grid, inputs: Iterable[Path]) -> str:
    """Raise now what `write` would raise later, and return the key of the output's format."""
    check_writable(path, inputs)
    key = format_by_suffix(path)
    if format_of(like) and like.path and like.path.suffix.lower() == path.suffix.lower():
        key = format_of(like)
    if key is None or FORMATS[key].write is None:
        suffixes = ", ".join(each.suffixes[0] for each in FORMATS.values() if each.write)
        problem = "PNG cannot hold floats" if key else "its suffix names no format"
        raise ValueError(f"Cannot write {path}: {problem}. End the name in one of {suffixes}.")
    if library := FORMATS[key].library:
        require(library, "io")
    return key


def output_suffix(like: Grid) -> str:
    """The suffix for results in the format of ``like``; TIFF stands in for PNG."""
    if like.path is None:
        return ".npy"
    return like.path.suffix if FORMATS[format_of(like)].write else ".tif"


def std_path(path: Path) -> Path:
    """Where the std goes, beside the mean."""
    return path.with_stem(f"{path.stem}_std")


def _shares_projection_file(path: Path, grid: Grid) -> bool:
    if grid.path is None or format_of(grid) != "esri":
        return False
    return projection_file(path).resolve() == projection_file(grid.path).resolve()
