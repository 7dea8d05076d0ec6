"""Write an image with the georeferencing of another."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from nsgrid._data.geometry import as_spacing
from nsgrid._util.checks import as_array
from nsgrid.io._encoding import as_dtype
from nsgrid.io._grid import Grid, lies_as_read, whole
from nsgrid.io._outputs import outputs, std_of, std_path

_CRS_CODE = re.compile(r"\w+:\w+|\+proj=.*")


def write(
    path: str | os.PathLike[str],
    values: ArrayLike,
    *,
    like: Grid | None = None,
    name: str | None = None,
    dtype: DTypeLike | None = None,
) -> None:
    """Write an image, whole or not at all, in the format that the suffix names.

    Parameters
    ----------
    path : str or path
        Ends in ``.tif``, ``.asc``, ``.nc``, ``.h5``, ``.zarr``, ``.npy``, ``.npz``, ``.gslib``,
        ``.csv``, ``.tsv``, ``.txt`` or ``.xyz``. Missing folders are made. The file that ``like``
        came from is never replaced.
    values : array_like, shape (rows, columns)
        Integers, such as region labels, stay integers. The rest is stored as float64, with NaN or
        a mask for the gaps.
    like : Grid, optional
        The result of `read` whose coordinates, reference system, tags and layout the file is to
        have. A warning names what the format cannot hold.
    name : str, optional
        The name of the variable, band or column. By default, the name and units of ``like``.
    dtype : str or NumPy type, optional
        The type to store: float64, float32, or a signed or unsigned integer of 8, 16 or 32 bits.
        Integers get the scale and offset of ``like``'s file, or if need be others that suit them.
    """
    stored, header = _prepared(values, like)
    if name is not None:
        header = replace(header, name=name, units="")
    with outputs({Path(path): header}, as_dtype(dtype)) as (sink,):
        sink(whole(header), stored)


def write_with_std(
    path: Path, mean: ArrayLike, std: ArrayLike, like: Grid, dtype: str | None
) -> None:
    """As `write`, with the std at `std_path(path)`. Both files are replaced, or neither is."""
    (means, header), stds = _prepared(mean, like), _prepared(std, like)[0]
    with outputs({path: header, std_path(path): std_of(header)}, dtype) as sinks:
        for sink, values in zip(sinks, (means, stds), strict=True):
            sink(whole(header), values)


def _prepared(values: ArrayLike, like: Grid | None) -> tuple[NDArray[Any], Grid]:
    """The values as int32 or as float64 with NaN in the gaps, and their header."""
    if like is not None and not isinstance(like, Grid):
        raise TypeError(f"like is a {type(like).__name__}, but must come from nsgrid.io.read.")
    if like is not None and not lies_as_read(like):
        like = _checked(like)
    values = as_array(values, "values")
    array, gaps = np.asarray(values), np.ma.getmask(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"values has type {array.dtype}, but must hold real numbers.")
    if array.ndim != 2 or not array.size or (like and array.shape != like.values.shape):
        wanted = f"that of the grid, {like.values.shape}" if like else "(rows, columns)"
        raise ValueError(f"values has shape {array.shape}, but its shape must be {wanted}.")
    integers = array.dtype.kind != "f" and not np.any(gaps)
    if integers and array.min() >= -(2**31) and array.max() < 2**31:
        stored: NDArray[Any] = np.asarray(array, dtype=np.int32)
    else:
        stored = np.where(gaps, np.nan, array.astype(float))
    return stored, replace(like or Grid(stored), values=stored)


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
