"""Delimited text: tell a matrix from x, y, value rows, and write either."""

import csv
import itertools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.axis_names import axis_of, likely_axes, likely_counts_rows, split_units
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Grid, coordinates, has_only_pixel_size, layout_of, with_layout
from nsgrid.io._request import FileError, Request
from nsgrid.io.formats.text.cells import as_text, spell
from nsgrid.io.formats.text.matrix import notes_of, read_every_cell, read_matrix
from nsgrid.io.formats.text.points import named_axes, read_points
from nsgrid.io.formats.text.table import Table, read_table

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


@dataclass(frozen=True)
class TextLayout:
    points: bool
    delimiter: str
    decimal: str


def read_text(request: Request) -> Grid:
    table = read_table(request)
    axes = named_axes(request, table)
    points = True
    if axes:
        grid = read_points(request, table, axes)
    elif request.name == "matrix":
        grid, points = read_every_cell(request, table), False
    elif table.numbers.shape[1] >= 3 and (request.name or _has_coordinates(request, table)):
        grid = _read_unnamed_points(request, table)
    elif request.name:
        raise request.error(f"it is a matrix, with no column {request.name!r} to choose.")
    else:
        _check_no_lone_axis(request, table)
        grid, points = read_matrix(request, table), False
    return with_layout(grid, TextLayout(points, table.delimiter, table.decimal))


def _read_unnamed_points(request: Request, table: Table) -> Grid:
    if names := table.names:
        axes = likely_axes(names[:2])
        read_as = ["x", "y"]
        if axes:
            read_as[axes[0]] = "row" if likely_counts_rows(names[axes[0]]) else "y"
            read_as[axes[1]] = "column" if "row" in read_as else "x"
        request.warn(
            f"the columns {names[0]!r} and {names[1]!r} are read as {' and '.join(read_as)}."
        )
        if axes:
            units = [split_units(name)[1] for name in names[:2]]
            labels = [f"{a} ({b})" if b else a for a, b in zip(read_as, units, strict=True)]
            return read_points(request, replace(table, names=labels + names[2:]), axes)
    elif any(axis_of(word) is not None for note in table.notes[-1:] for word in note.split()[:9]):
        request.warn("its heading does not fit its columns, so the first two are read as x and y.")
    try:
        return read_points(request, table, (1, 0))
    except FileError as error:
        hint = (
            f" (The first two columns were taken for x and y; {request.path}:matrix is a matrix.)"
        )
        error.args = (f"{error}{hint}",)
        raise


def _check_no_lone_axis(request: Request, table: Table) -> None:
    named = [name for name in (table.names or [])[:8] if axis_of(name) is not None]
    if len(named) == 1 and table.numbers.shape[1] <= 8:
        raise request.error(
            f"it has a coordinate column {named[0]!r}, but not the other coordinate. Name the "
            f"columns x and y, or read the cells as pixels with {request.path}:matrix"
        )


def _has_coordinates(request: Request, table: Table) -> bool:
    """Whether a table without the names x and y starts with those columns all the same."""
    if request.path.suffix.lower() == ".xyz":
        return True
    used = ~np.isnan(table.numbers)
    numbers = table.numbers[np.ix_(used.any(axis=1), used.any(axis=0))]
    rows, width = numbers.shape
    if width < 3 or rows < 4 or (width > 3 and rows < 2 * width):
        return False
    if _span_a_grid(numbers[:, 0], numbers[:, 1]) and used[:, :2].any(axis=0).all():
        return True
    for a, b in itertools.combinations(range(width if width <= 6 else 0), 2):
        if rows >= 12 and _span_a_grid(numbers[:, a], numbers[:, b]):
            raise request.error(
                f"columns {a + 1} and {b + 1} look like coordinates, but no heading says which is "
                f"which. Name the columns x and y, or read a matrix with {request.path}:matrix"
            )
    if width <= 6 and rows >= (8 if width == 3 else 10 * width):
        request.warn(
            f"it is read as a matrix of {rows} x {width} pixels. If its columns are x, y and "
            f"value, add that heading, or use {request.path}:3"
        )
    return False


def _span_a_grid(a: NDArray[np.float64], b: NDArray[np.float64]) -> bool:
    """Whether two columns repeat their values but hardly ever their pairs, as x and y do."""
    known = np.isfinite(a) & np.isfinite(b)
    a, b, n = a[known], b[known], int(known.sum())
    if n < 0.8 * len(known):
        return False
    sizes = len(np.unique(a)), len(np.unique(b))
    pairs = len(np.unique(a + 1j * b))
    if n < 30:
        return min(sizes) > 1 and max(sizes) < n and pairs >= max(n - 1, 0.75 * sizes[0] * sizes[1])
    return (
        min(sizes) > 1 and max(sizes) <= n / 2 and pairs >= max(0.98 * n, sizes[0] * sizes[1] / 4)
    )


def write_text(path: Path, grid: Grid, encoding: Encoding) -> None:
    """Write in the dialect of the text that was read, else in the one that the suffix implies."""
    suffix = path.suffix.lower()
    plain = TextLayout(grid.origin is not None, _DELIMITERS.get(suffix, " "), ".")
    layout: TextLayout = layout_of(grid) or plain
    if grid.path and grid.path.suffix.lower() != suffix:
        layout = replace(plain, points=layout.points)

    def spelled(values: NDArray[np.generic]) -> list[str]:
        return [cell.replace(".", layout.decimal) for cell in spell(values)]

    # Fifteen digits undo the rounding of origin + index * step.
    y, x = (
        [f"{each:.15g}".replace(".", layout.decimal) for each in coordinates(grid, axis)]
        for axis in (0, 1)
    )
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        writer = csv.writer(stream, delimiter=layout.delimiter, lineterminator="\n")
        if layout.points or suffix == ".xyz":
            writer.writerow(_heading(grid))
            for position, row in zip(y, grid.values, strict=True):
                writer.writerows(zip(x, itertools.repeat(position), spelled(row)))
        elif grid.origin is not None:
            writer.writerow(["", *x])
            writer.writerows([at, *spelled(row)] for at, row in zip(y, grid.values, strict=True))
        else:
            if has_only_pixel_size(grid):
                stream.writelines(notes_of(grid))
            writer.writerows(map(spelled, grid.values))


def _heading(grid: Grid) -> list[str]:
    y, x = (name if axis_of(name) == i else "yx"[i] for i, name in enumerate(grid.axis_names))
    name = " ".join(grid.name.split())
    if not name or axis_of(name) is not None or name[0].isdigit():
        name = f"value {name}".strip()
    labels = zip((x, y, name), (*grid.axis_units[::-1], grid.units), strict=True)
    return [as_text(f"{label} ({units})" if units else label) for label, units in labels]
