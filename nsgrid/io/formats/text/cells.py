"""Text as people save it: encodings, line ends, and the spellings of numbers and gaps."""

import codecs
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.memory import check_memory
from nsgrid.io._request import Request

# A short cell becomes a Python string in a list.
_BYTES_PER_CHARACTER = 30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "null", "none", "nodata", "missing"}
    | {"nan", "-nan", "+nan", "-nan(ind)", "1.#qnan", "-1.#ind", "--"}
)
_SPACES = "\u00a0\u202f\u2009'\u2019"
_PLAIN = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity)")
_GROUPED = {
    ".": re.compile(rf"[+-]?[1-9]\d{{0,2}}([,{_SPACES}]\d{{3}})+(\.\d*)?"),
    ",": re.compile(rf"[+-]?[1-9]\d{{0,2}}(([.{_SPACES}]\d{{3}})+(,\d*)?|( \d{{3}})+,\d+)"),
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def decode(data: bytes) -> str:
    """Numbers are ASCII in every legacy code page, so a wrong guess can only misspell a name."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding:
        return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        cut_short = error.reason == "unexpected end of data"
        return data.decode("utf-8" if cut_short else "cp1252", errors="replace")


def read_lines(request: Request) -> list[tuple[int, str]]:
    """The lines that hold something, each with its number in the file."""
    check_memory(
        _BYTES_PER_CHARACTER * request.path.stat().st_size,
        f"{request.path}: reading this much text",
        "Convert it to GeoTIFF, NetCDF or .npy, or crop it.",
    )
    text = decode(request.path.read_bytes())
    if not is_text(text):
        raise request.error(
            "it is not text, nor NetCDF, HDF5, .npy, .npz or a raster that GDAL reads (with the io "
            "extra). If it holds raw values, put an ENVI header beside it; or else convert it."
        )
    if not (lines := split_lines(text)):
        raise request.error("the file is empty.")
    return lines


def is_text(text: str) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19]", text)


def split_lines(text: str) -> list[tuple[int, str]]:
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\u2212", "-")
    return [
        (number, line)
        for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1)
        if ("\t" in line or line.strip()) and not line.startswith("```")
    ]


def to_number(cell: str, decimal: str) -> float | None:
    """A cell's value, NaN for a gap, or None if it is neither."""
    cell = cell.strip().lower()
    if cell in _GAPS:
        return math.nan
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{decimal}]", "", cell)
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    cell = cell.replace("d", "e")  # Fortran's exponent
    return float(cell) if _PLAIN.fullmatch(cell) else None


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a gap, with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def to_numbers(cells: list[str], decimal: str) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The cells' values, and a mask of the cells that are text."""
    is_text = np.zeros(len(cells), bool)
    joined = "".join(cells)
    # Python's own parser is the quick way, unless it would accept what it should not.
    quick = "_" not in joined and (decimal == "." or "." not in joined)
    numbers = []
    for cell in cells:
        try:
            numbers.append(float(cell.replace(decimal, ".") if quick else ""))
        except ValueError:
            number = to_number(cell, decimal)
            is_text[len(numbers)] = number is None
            numbers.append(math.nan if number is None else number)
    return np.array(numbers, float), is_text


def decimal_mark(request: Request, rows: Sequence[tuple[int, list[str]]], delimiter: str) -> str:
    """The decimal mark that the cells prove, since 1,234 and 1.234 alone prove nothing."""
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    if delimiter != ";" and not any("," in "".join(cells) for _, cells in rows):
        return "."
    for line, cells in rows:
        if "." in proof and "," not in "".join(cells):
            continue
        for cell in cells:
            if "," not in cell and "." not in cell:
                continue
            if "," in proof and "." not in cell:
                continue
            point, comma = to_number(cell, "."), to_number(cell, ",")
            where = f"{cell!r} on line {line}"
            if point is not None and comma is not None:
                if not math.isnan(point):
                    doubt.setdefault("," if "," in cell else ".", where)
            elif point is not None or comma is not None:
                proof.setdefault("," if point is None else ".", where)
    if len(proof) == 2:
        raise request.error(
            f"it mixes decimal points ({proof['.']}) and decimal commas ({proof[',']}). "
            "Save it with one decimal mark."
        )
    if proof:
        return next(iter(proof))
    if "," in doubt and (delimiter != ";" or "." in doubt):
        raise request.error(
            f"the comma in {doubt[',']} could be a decimal mark or could separate thousands. "
            "Save the file with decimal points and no thousands separators."
        )
    mark = "," if "," in doubt else "."
    if doubt and delimiter == ";":
        request.warn(f"the {mark!r} in {doubt[mark]} is read as a decimal mark, not as thousands.")
    return mark


def not_a_number(request: Request, line: int, column: int, cell: str) -> ValueError:
    return request.error(
        f"line {line}, column {column} holds {cell[:40]!r}, which is not a number. "
        "Write a plain number such as -1234.5, or NA for a gap, or delete a line that is not data."
    )


def spell(values: NDArray[np.generic], gap: str = "NaN") -> list[str]:
    """The shortest text that reads back as each value."""
    numbers = values if values.dtype == np.float32 else values.tolist()
    return [gap if value != value else str(value) for value in numbers]


def as_text(name: str) -> str:
    """A user's name as a CSV cell that no spreadsheet runs as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name
