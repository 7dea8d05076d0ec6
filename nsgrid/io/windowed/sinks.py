"""A mean and a std that are written a tile at a time."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nsgrid._data.packing import scale_and_offset
from nsgrid.io._grid import Grid, Sink
from nsgrid.io._outputs import check_output, outputs, std_of, std_path
from nsgrid.io.formats import FORMATS

_SUFFIXES = [suffix for each in FORMATS.values() if each.writes_windows for suffix in each.suffixes]


def sink_suffix(source: Path) -> str:
    """That of `source` if its format can be written in tiles, and else GeoTIFF's."""
    return source.suffix if source.suffix.lower() in _SUFFIXES else ".tif"


def check_sinks(path: Path, inputs: Sequence[Path]) -> tuple[Path, Path]:
    """The paths of the mean and the std. It raises now what writing them would raise later."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(
            f"Cannot write {path} in tiles. End the name in one of {', '.join(_SUFFIXES)}."
        )
    paths = path, std_path(path)
    for each in paths:
        check_output(each, Grid(np.empty((0, 0))), inputs)
    return paths


@contextlib.contextmanager
def sinks(
    path: Path,
    header: Grid,
    side: int,
    inputs: Sequence[Path],
    dtype: str | None = None,
    packing: Mapping[Any, Any] | None = None,
) -> Iterator[tuple[tuple[Path, Path], tuple[Sink, Sink]]]:
    """The paths and the sinks of a mean and a std like `header`, in tiles of this side.

    `packing` has the attributes of a DataArray, whose values may still await its scale and offset.
    """
    paths = check_sinks(path, inputs)
    scale, offset = scale_and_offset(packing or {})
    with outputs({paths[0]: header, paths[1]: std_of(header)}, dtype, side, inputs) as (mean, std):
        yield (
            paths,
            (
                lambda window, values: mean(window, values * scale + offset),
                lambda window, values: std(window, values * abs(scale)),
            ),
        )
