"""Split delimited text into its heading and a rectangle of cells."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.axis_names import axis_of
from nsgrid.io._request import Request
from nsgrid.io.formats.text.cells import (
    decimal_mark,
    is_value,
    not_a_number,
    read_lines,
    to_numbers,
)

Row = tuple[int, list[str]]
_DELIMITERS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#(?!N/?A|NV|DIV/|VALUE!|NUM!|REF!|NAME\?|NULL!|#+\s*[,;\t])|%|//)")


@dataclass(frozen=True)
class Table:
    """``rows`` has each line's number and cells; ``numbers`` is NaN where ``is_text``."""

    names: list[str] | None
    units: list[str] | None
    rows: list[Row]
    numbers: NDArray[np.float64]
    is_text: NDArray[np.bool_]
    delimiter: str
    decimal: str
    #: The comments and titles above the rows.
    notes: tuple[str, ...] = ()

    def check_numeric(self, request: Request, used: NDArray[np.bool_] | bool = True) -> None:
        """Name the first of the ``used`` cells that is not a number."""
        if len(bad := np.argwhere(self.is_text & used)):
            row, column = bad[0]
            line, cells = self.rows[row]
            raise not_a_number(request, line, column + 1, cells[column])


def read_table(request: Request) -> Table:
    lines = read_lines(request)
    declared = re.fullmatch(r'"?sep=([;,|\t ])"?[;,\t]*', lines[0][1], re.IGNORECASE)
    lines = lines[1:] if declared else lines
    comments = [(n, line[m.end() :]) for n, line in lines if (m := _COMMENT.match(line))]
    if comments:
        lines = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    delimiter = declared[1] if declared else delimiter_of([line for _, line in lines])
    rows = [(n, cells) for n, line in lines if (cells := _split(request, n, line, delimiter))]
    if not rows:
        raise request.error("it holds no rows of numbers.")

    widths = Counter(len(cells) for _, cells in rows[len(rows) // 2 :] if any(cells))
    width = max(widths, key=lambda each: (widths[each], each), default=1)
    if delimiter == " ":
        texts = dict(lines[:100])
        rows[:100] = [
            (n, _spaced_names(texts.get(n, ""), width) or cells) for n, cells in rows[:100]
        ]
    start = _first_data_row(rows, width, delimiter)
    heading, body = [row for row in rows[:start] if any(row[1])], rows[start:]
    if not any(any(cells) for _, cells in body):
        raise request.error("it holds no rows of numbers.")
    above = [
        (
            n,
            (delimiter == " " and _spaced_names(line, width))
            or _split(request, n, line, delimiter, False),
        )
        for n, line in comments
        if n < body[0][0]
    ]
    names, units = _names_and_units(heading, above, width, delimiter)
    if names and _names_axes(names) and (delimiter != " " or len(names) > 2):
        width = max(i + 1 for i, name in enumerate(names) if name)
    body = [(n, cells) for n, cells in body if any(cells) or len(cells) >= width]
    notes = tuple(line for n, line in (*comments, *lines[:100]) if body and n < body[0][0])
    return replace(table_of(request, body, width, delimiter, names, units), notes=notes)


def table_of(
    request: Request,
    rows: list[Row],
    width: int,
    delimiter: str,
    names: list[str] | None,
    units: list[str] | None = None,
) -> Table:
    body = [(n, _to_width(request, n, cells, width)) for n, cells in rows]
    decimal = decimal_mark(request, body, delimiter)
    numbers, is_text = to_numbers([cell for _, cells in body for cell in cells], decimal)
    return Table(
        names and (names + [""] * width)[:width],
        units and (units + [""] * width)[:width],
        body,
        numbers.reshape(-1, width),
        is_text.reshape(-1, width),
        delimiter,
        decimal,
    )


def _spaced_names(line: str, width: int) -> list[str] | None:
    """PyMca and SPEC put two spaces between names, so that a name may hold one, as "Fe K" does."""
    names = re.split(r"\s{2,}", line.strip().removeprefix("L ").strip())
    return names if len(names) == width and _names_axes(names) else None


def _cells(line: str, delimiter: str, strict: bool = False) -> list[str]:
    if '"' in line:
        line = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if strict and line.count('"') % 2 and is_value(cells[-1]):
            raise csv.Error("a quotation mark is not closed")
    else:
        cells = re.findall(r"[^ \t]+", line) if delimiter == " " else line.split(delimiter)
    return [cell.strip() for cell in cells]


def _split(request: Request, n: int, line: str, delimiter: str, strict: bool = True) -> list[str]:
    if delimiter != "\t" and line.isspace():
        return []
    try:
        return _cells(line, delimiter, strict)
    except csv.Error as error:
        raise request.error(f"line {n} cannot be split into cells: {error}.") from None


def delimiter_of(lines: list[str]) -> str:
    """The delimiter that cuts a sample of lines into the most numbers and the least else."""
    sample = [line[:400] for line in lines[:: len(lines) // 40 + 1]]

    def score(delimiter: str) -> float:
        rows = [cells for line in sample if len(cells := _cells(line, delimiter)) > 1]
        return sum(max(0, 1.5 * sum(map(is_value, cells)) - 0.5 * len(cells)) for cells in rows)

    best = max(_DELIMITERS, key=score)
    if score(best) > 0:
        return best
    return next((each for each in _DELIMITERS[:-1] if sample and each in sample[-1]), ",")


def _names_axes(cells: list[str]) -> bool:
    return {0, 1} <= {axis_of(cell) for cell in cells[:200]}


def _first_data_row(rows: list[Row], width: int, delimiter: str) -> int:
    """The first row after the titles, notes, names and units."""
    start = next((i for i, row in enumerate(rows) if _is_data(row[1], width)), len(rows))
    # Above column names that include x and y, even rows of numbers are notes.
    named = [
        i
        for i, (_, cells) in enumerate(rows[: start + 100])
        if _is_heading(cells, width, delimiter)
    ]
    if named:
        below = range(named[0] + 1, len(rows))
        has_number = (i for i in below if any(_is_number(cell) for cell in rows[i][1]))
        return next(has_number, len(rows))
    # With no heading above them, leading rows of empty cells may be gaps.
    return start if any(any(cells) for _, cells in rows[:start]) else 0


def _is_number(cell: str) -> bool:
    return is_value(cell) and any(character.isdigit() for character in cell)


def _is_heading(cells: list[str], width: int, delimiter: str) -> bool:
    """Whether a row names the columns x and y. Between spaces, a sentence may hold both."""
    if delimiter == " " and width not in (len(cells), len(_with_units_joined(cells))):
        return False
    return not any(map(_is_number, cells[:200])) and _names_axes(cells)


def _with_units_joined(words: list[str]) -> list[str]:
    return re.findall(r"\S+(?: [(\[][^()\[\]]*[)\]])?", " ".join(words))


def _is_data(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    values = sum(map(is_value, filled))
    if values == len(filled):
        return bool(filled)
    if len(cells) != width:
        return values > max(3, width / 2, len(cells) / 2)
    # A data row with a faulty cell must be reported, not passed over as a title.
    if values == 0:
        faulty = all(re.fullmatch(r"[#(<>].*|[-\d.,]+", cell) for cell in filled)
        return faulty or (width > 2 and len(set(cells)) == 1)
    return values > width / 2 or bool(cells[-1]) or is_value(cells[0])


def _names_and_units(
    heading: list[Row], comments: list[Row], width: int, delimiter: str
) -> tuple[list[str] | None, list[str] | None]:
    rows = [cells for _, cells in heading]
    for i, cells in enumerate([*rows, *(cells for _, cells in comments[-1:])]):
        cells = _with_units_joined(cells) if delimiter == " " and len(cells) != width else cells
        is_comment = i == len(rows)
        if _is_heading(cells, width, delimiter) and (len(cells) == width or not is_comment):
            below = rows[i + 1] if i + 1 < len(rows) else []
            units = [cell.strip("()[]-") for cell in below] if len(below) == len(cells) else None
            return cells, units
    # Between single spaces, names such as "Fe K" cannot be told apart, but x and y still can.
    last = [*(cells for _, cells in comments[-1:]), *rows][-1:]
    if delimiter == " " and last and len(last[0]) > width > 2 and _names_axes(last[0][:2]):
        return last[0][:2], None
    full = [cells for cells in rows if len(cells) == width and all(cells[1:-1]) and any(cells[1:])]
    return (full[-1] if full and delimiter != " " else None), None


def _to_width(request: Request, line: int, cells: list[str], width: int) -> list[str]:
    if len(cells) == width:
        return cells
    if len(cells) > width and not any(cells[width:]):
        return cells[:width]
    raise request.error(
        f"line {line} has {len(cells)} cell(s), starting with {cells[0][:40]!r}, but the table "
        f"has {width} columns. Give every row the same number of cells, with NA for a gap, and "
        "delete lines that are not data. Decimal commas need semicolons or tabs between cells."
    )
