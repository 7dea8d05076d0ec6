"""A table whose cells are the pixels, perhaps with labels or coordinates in its margins."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.lattice import even_step
from nsgrid.io._crs import with_pixel_size
from nsgrid.io._grid import Grid
from nsgrid.io._request import Request
from nsgrid.io.formats.text.cells import to_number
from nsgrid.io.formats.text.table import Table
from nsgrid.io.formats.values import unpack

_SHORTEST_MARGIN = 3
# Fewer numbers than this are too often in order by chance.
_TELLING = 5
_NOTE = re.compile(r"\s*(channel|width|height|value units):\s*(.*?)[\s,;]*", re.IGNORECASE)


def read_every_cell(request: Request, table: Table) -> Grid:
    table.check_numeric(request)
    request.check_size(*table.numbers.shape)
    return _with_notes(Grid(unpack(request, table.numbers)), table)


def read_matrix(request: Request, table: Table) -> Grid:
    empty = np.array([[not cell for cell in cells] for _, cells in table.rows])
    rows, columns = _extent(request, table, empty)
    numbers, is_text = table.numbers[np.ix_(rows, columns)], table.is_text[np.ix_(rows, columns)]
    placed = _coordinates_in_margins(numbers)
    uneven = not placed and _uneven_margins(numbers)
    top = placed or uneven or _is_numbering(numbers)
    unnamed = bool(table.names and not table.names[0] and columns[0] == 0)
    labels = len(columns) > 1 and len(rows) > 1 and bool(is_text[:, 0].all())
    labels = labels and not any(table.rows[row][1][columns[0]][0] in "(-<>#" for row in rows)
    labels = labels or (len(columns) > 1 and unnamed)
    left = placed or uneven or labels or _is_numbering(numbers[top:].T)
    used = np.zeros(empty.shape, dtype=bool)
    used[np.ix_(rows[top:], columns[left:])] = True
    table.check_numeric(request, used)
    request.check_size(len(rows) - top, len(columns) - left)
    values = unpack(request, numbers[top:, left:])
    if table.delimiter == "," and all(len(c) == 2 and c[1].isdigit() for _, c in table.rows):
        request.warn("it is read as two columns. If its commas are decimal marks, use points.")
    y, x = numbers[1:, 0], numbers[0, 1:]
    if placed and not np.isnan(numbers[0, 0]):
        request.warn(f"the first row and column are read as coordinates. {_literally(request)}")
    if placed and not (_counts(y) and _counts(x)):
        spacing = (even_step(y) or 1.0, even_step(x) or 1.0)
        return Grid(values, spacing=spacing, origin=(float(y[0]), float(x[0])))
    if uneven:
        request.warn(
            "the first row and column are read as coordinates. They are not evenly spaced, so "
            f"distances are counted in pixels. {_literally(request)}"
        )
    elif not placed and (top or (left and not unnamed)):
        margin = "row and column" if top and left else "row" if top else "column"
        request.warn(f"the first {margin} is read as labels. {_literally(request)}")
    elif not (top or left):
        for margin, lines in (("row", numbers), ("column", numbers.T)):
            if _starts_evenly(lines):
                request.warn(
                    f"its first {margin} is evenly spaced, as coordinates are, but is read as "
                    f"pixels. If it holds no pixels, delete it. {_literally(request)}"
                )
    return _with_notes(Grid(values), table)


def _with_notes(grid: Grid, table: Table) -> Grid:
    """With the name, units and extent that Gwyddion writes above a matrix."""
    matches = filter(None, (_NOTE.fullmatch(note[:200]) for note in table.notes))
    notes = {match[1].lower(): match[2] for match in matches}
    grid = replace(grid, name=notes.get("channel", ""), units=notes.get("value units", ""))
    sizes, units = [], []
    for key, n in zip(("height", "width"), grid.values.shape, strict=True):
        number, _, unit = notes.get(key, "").partition(" ")
        sizes.append((to_number(number.replace(",", "."), ".") or 0) / n)
        units.append(unit.strip())
    return with_pixel_size(grid, sizes, units)


def notes_of(grid: Grid) -> list[str]:
    """The lines from which `_with_notes` has them again."""
    (rows, columns), (dy, dx) = grid.values.shape, grid.spacing
    notes = {
        "Channel": grid.name,
        "Width": f"{abs(dx) * columns:.15g} {grid.axis_units[1]}",
        "Height": f"{abs(dy) * rows:.15g} {grid.axis_units[0]}",
        "Value units": grid.units,
    }
    return [f"# {key}: {' '.join(text.split())}\n" for key, text in notes.items() if text]


def _literally(request: Request) -> str:
    return f"To read every cell as a pixel, use {request.path}:matrix"


def _counts(line: NDArray[np.float64]) -> bool:
    return bool(line[0] in (0, 1) and np.array_equal(line, line[0] + np.arange(len(line))))


def _is_even(line: NDArray[np.float64]) -> bool:
    return len(line) >= _SHORTEST_MARGIN and even_step(line, 0.06) is not None


def _is_numbering(numbers: NDArray[np.float64]) -> bool:
    """Whether the first row counts the columns, in a table that is not itself a ramp."""
    if len(numbers) < 2 or numbers.shape[1] <= _SHORTEST_MARGIN:
        return False
    return _counts(numbers[0]) and not _is_even(numbers[1])


def _is_ordered(line: NDArray[np.float64]) -> bool:
    known = line[np.isfinite(line)]
    falls, rises = known[1:] < known[:-1], known[1:] > known[:-1]
    return len(known) >= max(_TELLING, len(line) - 1) and bool(falls.all() or rises.all())


def _starts_evenly(lines: NDArray[np.float64]) -> bool:
    """Whether the first line is evenly spaced, and the next so unlike it as to be out of order."""
    if len(lines) < 2 or lines.shape[1] <= _TELLING:
        return False
    return _is_even(lines[0]) and not _is_ordered(lines[1])


def _uneven_margins(numbers: NDArray[np.float64]) -> bool:
    """Beside an empty corner, as when a pivot table lacks a line of the image."""
    if min(numbers.shape) < 2 or not np.isnan(numbers[0, 0]):
        return False
    inner = _is_ordered(numbers[1, 1:]) and _is_ordered(numbers[1:, 1])
    return _is_ordered(numbers[0, 1:]) and _is_ordered(numbers[1:, 0]) and not inner


def _coordinates_in_margins(numbers: NDArray[np.float64]) -> bool:
    if min(numbers.shape) < 2:
        return False
    y, x = numbers[1:, 0], numbers[0, 1:]
    if not np.isnan(numbers[0, 0]):  # numpy.savetxt needs a number there, and gnuplot a count
        if numbers[0, 0] not in (0, len(x)) or _is_even(numbers[1, 1:]):
            return False
    elif y[0] == x[0] == 0 and _counts(y) and _counts(x):  # as pandas writes a frame
        return True
    ramp = _is_even(numbers[1]) and _is_even(numbers[:, 1])
    return _is_even(x) and _is_even(y) and not ramp


def _extent(
    request: Request, table: Table, empty: NDArray[np.bool_]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows and columns that belong to the image.

    A spreadsheet writes an unused row just as it writes a row of gaps. Such a row is taken for
    gaps if a mostly empty row adjoins it, as at the edge of a cloud or a coast.
    """
    blank_rows, blank_columns = np.asarray(empty.all(axis=1)), np.asarray(empty.all(axis=0))
    core = empty[np.ix_(~blank_rows, ~blank_columns)]
    rows = ~_unused(blank_rows, core.mean(axis=1))
    columns = ~_unused(blank_columns, core.mean(axis=0))
    filled_rows, filled_columns = np.flatnonzero(~blank_rows), np.flatnonzero(~blank_columns)
    columns[filled_columns[0] : filled_columns[-1]] = True
    if table.names:
        columns |= np.array([bool(name) for name in table.names])
    inner = filled_rows[0] + np.flatnonzero(~rows[filled_rows[0] : filled_rows[-1]])
    gaps = np.isnan(table.numbers) & ~table.is_text
    if (gaps & ~empty).any() and not core.any():  # this file spells its gaps out
        return np.flatnonzero(rows), np.flatnonzero(columns)
    if len(inner):
        raise request.error(
            f"line {table.rows[inner[0]][0]} has only empty cells, so it could be a row of gaps "
            f"or a spacer. Delete it, or write NA in its cells. {_literally(request)}"
        )
    if not (rows.all() and columns.all()):
        request.warn(
            f"{np.sum(~rows)} row(s) and {np.sum(~columns)} column(s) of empty cells at the "
            f"edges are left out. {_literally(request)}"
        )
    return np.flatnonzero(rows), np.flatnonzero(columns)


def _unused(blank: NDArray[np.bool_], emptiness: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The blank lines whose nearest other line, on either side, is mostly filled."""
    mostly_empty = np.concatenate([[False], emptiness > 0.5, [False]])
    before = np.cumsum(~blank)
    return blank & ~mostly_empty[before] & ~mostly_empty[before + 1]
