"""GSLIB (Geo-EAS) files: a title, the number of columns, a name a line, and then the rows.

In a grid, x runs fastest, from the bottom row up (Deutsch and Journel 1998, GSLIB, chapter II).
Its size follows the number of columns, or is in the title, as SGeMS puts it.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from nsgrid._data.axis_names import split_units
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Grid
from nsgrid.io._request import Request
from nsgrid.io.formats.text.cells import is_value, read_lines, spell, split_lines, to_number
from nsgrid.io.formats.text.points import named_axes, read_points, value_column
from nsgrid.io.formats.text.table import Table, table_of
from nsgrid.io.formats.values import unpack

_COUNTS = re.compile(r"\s*([1-9][0-9]{0,2})((?:\s+[-+]?[0-9.][-+0-9.,eEdD]*)*)(\s+[^\d\s,;].*)?\s*")
_SIZE_IN_TITLE = re.compile(
    r"\((\d{1,9}) ?[x×] ?(\d{1,9})(?: ?[x×] ?(\d{1,9}))?\)|^([\d\s.eE+-]+)$", re.I
)
# The format has one line of title, but people add more.
_MOST_TITLES = 8
# GSLIB's programs leave out values beyond their trimming limits, which are customarily these.
_TRIMMED = 1e21
# What they write where they made no estimate, and what SGeMS does.
_MARKERS = -999.0, -9966699.0


def _names(lines: list[str]) -> tuple[int, list[str]] | None:
    """The line that counts the columns, and their names, if the text starts as the format does."""
    for start in (1, 0, *range(2, _MOST_TITLES + 1)):  # A blank title has been passed over.
        match = _COUNTS.fullmatch("".join(lines[start : start + 1]))
        if match and not (start > 1 and match[3]):  # Further down, "2 samples" is only a note.
            end = start + 1 + int(match[1])
            names = lines[start + 1 : end]
            first = _cells("".join(lines[end : end + 1]), len(names))
            named = not any(all(map(is_value, re.split(r"[\s;,|]+", each))) for each in names)
            if named and len(first) == int(match[1]) and all(map(is_value, first)):
                return start, list(map(_label, names))
    return None


def _label(line: str) -> str:
    """Geo-EAS has the units in a field of their own, after the name."""
    return re.sub(r"^(\S+)(?: {2,}|\s*\t\s*)([^\s(\[]+)$", r"\1 (\2)", line.strip())


def _cells(line: str, width: int) -> list[str]:
    """Fortran takes commas between numbers too."""
    cells = line.split()
    return cells if len(cells) == width else line.replace(",", " ").split()


def is_gslib(head: str) -> bool:
    return _names([line for _, line in split_lines(head) if line.strip()]) is not None


def read_gslib(request: Request) -> Grid:
    lines = [(number, line) for number, line in read_lines(request) if line.strip()]
    if not (found := _names([line for _, line in lines[:1010]])):
        raise request.error("its GSLIB header is not followed by rows of numbers.")
    start, names = found
    rows = [(number, _cells(line, len(names))) for number, line in lines[start + 1 + len(names) :]]
    table = table_of(request, rows, len(names), " ", names)
    numbers = table.numbers
    gaps = (np.abs(numbers) >= _TRIMMED) | (numbers == _MARKERS[1])
    if (numbers == _MARKERS[0]).any() and not (numbers[~gaps] < _MARKERS[0]).any():
        gaps |= numbers == _MARKERS[0]
    if axes := named_axes(request, table):
        gaps[:, axes] = False
    table = replace(table, numbers=np.where(gaps, np.nan, numbers))
    if axes:
        return read_points(request, table, axes)
    title = lines[start - 1][1] if start else ""
    return _read_grid(request, table, _definition(lines[start][1], title))


def _definition(counts: str, title: str) -> list[float]:
    """nx, ny and nz; then perhaps the first node's x, y and z, and the three steps."""
    match, in_title = _COUNTS.fullmatch(counts), _SIZE_IN_TITLE.search(title.strip())
    words = match[2].split() if match else []
    if len(words) < 2 and in_title:
        words = " ".join(filter(None, in_title.groups())).split()
        words = words[:3]  # Programs differ in the order of the rest.
    numbers = (to_number(word.replace(",", "."), ".") for word in words)
    return [math.nan if number is None else number for number in numbers]


def _read_grid(request: Request, table: Table, numbers: list[float]) -> Grid:
    if len(numbers) < 2 or not all(n >= 1 and n % 1 == 0 for n in numbers[:2]):
        raise request.error(
            "it is a GSLIB file with neither x and y columns nor the size of its grid. Write "
            "nx ny nz after the number of columns, on its second line."
        )
    columns, rows = map(int, numbers[:2])
    n_layers, rest = divmod(len(table.numbers), rows * columns)
    if rest or not n_layers or (len(numbers) > 2 and numbers[2] >= 1 and n_layers % numbers[2]):
        raise request.error(
            f"its GSLIB header describes layers of {rows} x {columns} values, but it holds "
            f"{len(table.numbers)} rows. Correct the header, or export the file again."
        )
    request.check_size(rows, columns)
    name, _, layer = (request.name or "").partition(":")
    if len(table.names or ()) == 1 and name.isdecimal() and not layer:
        name, layer = "", name
    column = value_column(replace(request, name=name or None), table, (), nested=n_layers > 1)
    label = (table.names or [])[column]
    layers = [f"{name}:{number}".lstrip(":") for number in range(1, n_layers + 1)]
    wanted = f"{name}:{layer}".lstrip(":") if layer else None
    chosen = request.choose(wanted, layers, "layer")
    table.check_numeric(request, np.arange(table.numbers.shape[1]) == column)
    values = unpack(request, table.numbers[:, column].reshape(-1, rows, columns)[chosen, ::-1])
    grid = Grid(values, (-1.0, 1.0), name=split_units(label)[0], units=split_units(label)[1])
    if len(numbers) < 9:
        return grid
    (x, y), (dx, dy) = numbers[3:5], numbers[6:8]
    if not (0 < dx < math.inf and 0 < dy < math.inf and math.isfinite(x + y + dy * rows)):
        raise request.error("its GSLIB header needs a finite origin and positive cell sizes.")
    return replace(grid, spacing=(-dy, dx), origin=(y + dy * (rows - 1), x))


def write_gslib(path: Path, grid: Grid, encoding: Encoding) -> None:
    """The grid is north-up."""
    (rows, columns), (dy, dx) = grid.values.shape, grid.spacing
    numbers: list[float] = [1, columns, rows, 1]
    if grid.origin is not None:
        y, x = grid.origin
        numbers += [float(x), float(y + dy * (rows - 1)), 0, float(dx), float(-dy), 1]
    name = " ".join(grid.name.split())
    name = f"value {name}".strip() if all(map(is_value, re.split(r"[\s;,|]+", name))) else name
    units = " ".join(grid.units.split())
    heading = ["nsgrid", " ".join(map(repr, numbers)), f"{name} ({units})" if units else name]
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        stream.writelines(f"{line}\n" for line in heading)
        for row in grid.values[::-1]:
            stream.writelines(f"{cell}\n" for cell in spell(row, repr(-_TRIMMED)))
