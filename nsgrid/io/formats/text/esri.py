"""The ASCII grids of ESRI and GRASS.

GDAL reads a cell that is not a number as 0 and knows no encodings, so these files go through the
same checks as other text. The results are those of GDAL on any file that it reads correctly.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nsgrid.io._crs import prj_text
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Grid, metadata_of, with_metadata
from nsgrid.io._request import FileError, Request
from nsgrid.io.formats.gdal.reading import open_band
from nsgrid.io.formats.text.cells import (
    decimal_mark,
    decode,
    not_a_number,
    read_lines,
    spell,
    split_lines,
    to_number,
    to_numbers,
)
from nsgrid.io.formats.text.table import delimiter_of
from nsgrid.io.formats.values import unpack

_KEYS = "ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|d[xy]|[xy]dim|nodata(?:_value)?"
_GRASS_KEYS = "north|south|east|west|rows|cols|null|type|multiplier|proj|zone"
# A spreadsheet puts its delimiter after the key, and pads the line to the width of the rows.
_HEADER_LINE = re.compile(
    rf"\s*(?:({_KEYS})[\s,;=:]|({_GRASS_KEYS})\s*:)[\s,;=]*([^\s;]*[^\s,;])[\s,;]*", re.IGNORECASE
)
_SYNONYMS = {"xdim": "dx", "ydim": "dy", "nodata": "nodata_value"}
_ANGLE = re.compile(r"([\d.]+)(?::([\d.]+))?(?::([\d.]+))?([nsew])", re.IGNORECASE)


def is_esri(head: str) -> bool:
    """Even with a line of its header spoilt: as a matrix, it would lose its place and its gaps."""
    found = set(_header(head))
    if any(key.startswith(("xll", "yll")) for key in found):
        return bool(found & {"ncols", "nrows"})
    return len(found & {"north", "south", "east", "west", "rows", "cols"}) >= 5


def _header(text: str) -> dict[str, str]:
    matches = filter(None, (_HEADER_LINE.fullmatch(line) for _, line in split_lines(text)))
    found = {(m[1] or m[2]).lower().replace("centre", "center"): m[3] for m in matches}
    return {_SYNONYMS.get(key, key): word for key, word in found.items()}


def _number(text: str) -> float | None:
    """GRASS may give an angle as degrees:minutes:seconds, with its hemisphere."""
    if angle := _ANGLE.fullmatch(text):
        parts = [to_number(part or "0", ".") for part in angle.groups()[:3]]
        total = sum((math.nan if part is None else part) / 60**i for i, part in enumerate(parts))
        return -total if angle[4] in "swSW" else total
    return to_number(text.replace(",", "."), ".")


def read_esri(request: Request) -> Grid:
    if request.name not in (None, "1"):
        raise request.error(f"it holds one band, without a name. Leave out ':{request.name}'.")
    with request.path.open("rb") as stream:
        header = _header(decode(stream.read(4096)))

    def field(*keys: str) -> float:
        key = next((key for key in keys if key in header), keys[0])
        value = _number(header.get(key, "?"))
        if value is None or not (math.isfinite(value) or key in ("nodata_value", "null")):
            raise request.error(f"its header needs a line with {key.upper()} and a number.")
        return value

    rows, columns = field("nrows", "rows"), field("ncols", "cols")
    if rows % 1 or columns % 1:
        raise request.error("its header needs whole numbers of rows and columns.")
    request.check_size(int(rows), int(columns))
    if grass := "north" in header or "south" in header:
        dy, dx = (field("north") - field("south")) / rows, (field("east") - field("west")) / columns
        y, x = field("south") + dy / 2, field("west") + dx / 2
    else:
        dy, dx = field("cellsize", "dy"), field("cellsize", "dx")
        x = field("xllcorner", "xllcenter") + (dx / 2 if "xllcorner" in header else 0)
        y = field("yllcorner", "yllcenter") + (dy / 2 if "yllcorner" in header else 0)
    if not (0 < dy < math.inf and 0 < dx < math.inf):
        raise request.error("its header needs a positive CELLSIZE, or edges in the right order.")
    word = header.get("null", "*") if grass else None
    packing = {"scale_factor": field("multiplier")} if "multiplier" in header else {}
    if "nodata_value" in header or _number(word or "?") is not None:
        packing["_FillValue"], word = field("nodata_value", "null"), None
    values = unpack(request, _body(request, int(rows), int(columns), word), packing)
    grid = Grid(_as_gdal_rounds(values), spacing=(-dy, dx), origin=(y + dy * (rows - 1), x))
    return with_sidecars(request, grid)


def with_sidecars(request: Request, grid: Grid) -> Grid:
    if (projection := projection_file(request.path)).is_file():
        grid = replace(grid, crs=decode(projection.read_bytes()).strip("\ufeff \r\n"))
    return _with_auxiliary(request, grid) if Path(f"{request.path}.aux.xml").is_file() else grid


def _with_auxiliary(request: Request, grid: Grid) -> Grid:
    """With the scale, offset, name, units and tags that GDAL keeps beside such a file."""
    try:
        header = open_band(None, replace(request, name=None))[0]
    except (FileError, ImportError):
        request.warn("its .aux.xml could not be read, so a scale or offset in it is not applied.")
        return grid
    metadata = metadata_of(header)
    stored = metadata.encoding or Encoding()
    values = grid.values * stored.scale + stored.offset
    grid = replace(
        grid, values=values, name=header.name, units=header.units, crs=grid.crs or header.crs
    )
    return with_metadata(grid, metadata)


def projection_file(path: Path) -> Path:
    capitals = path.with_suffix(".PRJ")
    return capitals if capitals.is_file() else path.with_suffix(".prj")


def _body(request: Request, rows: int, columns: int, gap: str | None) -> NDArray[np.float64]:
    lines = read_lines(request)
    start = 1 + max(
        (i for i, (_, line) in enumerate(lines[:100]) if _HEADER_LINE.fullmatch(line)), default=-1
    )
    values = numbers_in(request, lines[start:], gap, len(lines) - start == rows * columns)
    if len(values) != rows * columns:
        raise request.error(
            f"its header promises {rows} x {columns} = {rows * columns} values, but it holds "
            f"{len(values)}. Correct the header, or export the file again."
        )
    return values.reshape(rows, columns)


def numbers_in(
    request: Request, lines: list[tuple[int, str]], gap: str | None = None, single: bool = False
) -> NDArray[np.float64]:
    """Those of all the lines. `gap` is a word for NaN, and `single` says that each line has one."""
    spaced = single or any(len(line.replace(", ", ",").split()) > 1 for _, line in lines[-2:])
    delimiter = " " if spaced else delimiter_of([line for _, line in lines])
    word = re.compile(rf"[^ \t{delimiter}]+")
    body = [(number, word.findall(line)) for number, line in lines]
    if gap:
        body = [(n, ["NA" if cell == gap else cell for cell in cells]) for n, cells in body]
    decimal = decimal_mark(request, body, " ")
    values, is_text = to_numbers([cell for _, cells in body for cell in cells], decimal)
    if is_text.any():
        places = [(line, i + 1, cell) for line, cells in body for i, cell in enumerate(cells)]
        raise not_a_number(request, *places[int(is_text.argmax())])
    return values


def _as_gdal_rounds(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Round decimals to single precision, as GIS programs do, unless that would blur the image."""
    known = values[np.isfinite(values)]
    if not (known % 1).any():
        return values
    with np.errstate(all="ignore"):
        error = np.abs(known.astype(np.float32) - known).max()
        harmless = np.isfinite(error) and error <= 1e-5 * np.ptp(known)
    return values.astype(np.float32).astype(float) if harmless else values


def write_esri(path: Path, grid: Grid, encoding: Encoding) -> None:
    """The grid is north-up."""
    values, (dy, dx) = grid.values, grid.spacing
    rows, columns = values.shape
    y, x = grid.origin or (0.5 * dy, 0.5 * dx)
    marker = -9999 if encoding.marker is None else int(encoding.marker)
    while encoding.marker is None and (values == marker).any():
        marker = 10 * marker - 9
    if grid.crs:
        text = prj_text(grid.crs) or grid.crs
        path.with_suffix(".prj").write_text(text, encoding="utf-8", errors="backslashreplace")
    square = math.isclose(abs(dx), abs(dy), rel_tol=1e-12)
    header = {
        "ncols": columns,
        "nrows": rows,
        "xllcorner": min(x, x + dx * (columns - 1)) - abs(dx) / 2,
        "yllcorner": min(y, y + dy * (rows - 1)) - abs(dy) / 2,
        **({"cellsize": abs(dx)} if square else {"dx": abs(dx), "dy": abs(dy)}),
        "NODATA_value": marker,
    }
    with path.open("w", encoding="ascii", newline="") as stream:
        stream.writelines(f"{key} {value}\n" for key, value in header.items())
        stream.writelines(" ".join(spell(row, str(marker))) + "\n" for row in values)
