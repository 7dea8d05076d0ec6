"""ESRI ASCII grids.

GDAL reads a cell that is not a number as 0 and knows no encodings, so these files go through the
same checks as other text. The results are those of GDAL on any file that it reads correctly.
"""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nsgrid.io._grid import Grid
from nsgrid.io._request import Request
from nsgrid.io.formats.text.cells import (
    decimal_mark,
    decode,
    not_a_number,
    read_lines,
    spell,
    to_number,
    to_numbers,
)
from nsgrid.io.formats.values import unpack

_KEYS = "ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|dx|dy|nodata_value"
_HEADER_LINE = re.compile(rf"\s*({_KEYS})\s+(\S+)\s*", re.IGNORECASE)


def is_esri(head: bytes) -> bool:
    found = _header(decode(head))
    return {"ncols", "nrows"} <= set(found) and any(key.startswith("xll") for key in found)


def _header(text: str) -> dict[str, str]:
    matches = map(_HEADER_LINE.fullmatch, text.replace("\ufeff", "").splitlines())
    return {match[1].lower().replace("centre", "center"): match[2] for match in matches if match}


def read_esri(request: Request) -> Grid:
    if request.name not in (None, "1"):
        raise request.error(f"it holds one band, without a name. Leave out ':{request.name}'.")
    with request.path.open("rb") as stream:
        header = _header(decode(stream.read(4096)))

    def field(*keys: str) -> float:
        key = next((key for key in keys if key in header), keys[0])
        value = to_number(header.get(key, "?").replace("\u2212", "-").replace(",", "."), ".")
        if value is None or not (math.isfinite(value) or key == "nodata_value"):
            raise request.error(f"its header needs a line with {key.upper()} and a number.")
        return value

    rows, columns = field("nrows"), field("ncols")
    dy, dx = field("cellsize", "dy"), field("cellsize", "dx")
    if min(dy, dx) <= 0 or rows % 1 or columns % 1:
        raise request.error("its header needs a positive CELLSIZE and whole NROWS and NCOLS.")
    request.check_size(int(rows), int(columns))
    x = field("xllcorner", "xllcenter") + (dx / 2 if "xllcorner" in header else 0)
    y = field("yllcorner", "yllcenter") + (dy / 2 if "yllcorner" in header else 0)
    marker = {"_FillValue": field("nodata_value")} if "nodata_value" in header else {}
    values = unpack(request, _body(request, int(rows), int(columns)), marker)
    projection = projection_file(request.path)
    return Grid(
        _as_gdal_rounds(values),
        spacing=(-dy, dx),
        origin=(y + dy * (rows - 1), x),
        crs=decode(projection.read_bytes()).strip("\ufeff \r\n") if projection.is_file() else None,
    )


def projection_file(path: Path) -> Path:
    capitals = path.with_suffix(".PRJ")
    return capitals if capitals.is_file() else path.with_suffix(".prj")


def _body(request: Request, rows: int, columns: int) -> NDArray[np.float64]:
    lines = read_lines(request)
    start = 1 + max(
        (i for i, (_, line) in enumerate(lines[:100]) if _HEADER_LINE.fullmatch(line)), default=-1
    )
    body = [(number, re.findall(r"[^ \t]+", line)) for number, line in lines[start:]]
    decimal = decimal_mark(request, body, " ")
    values, is_text = to_numbers([cell for _, cells in body for cell in cells], decimal)
    if is_text.any():
        places = [(line, i + 1, cell) for line, cells in body for i, cell in enumerate(cells)]
        raise not_a_number(request, *places[int(is_text.argmax())])
    if len(values) != rows * columns:
        raise request.error(
            f"its header promises {rows} x {columns} = {rows * columns} values, but it holds "
            f"{len(values)}. Correct the header, or export the file again."
        )
    return values.reshape(rows, columns)


def _as_gdal_rounds(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Round decimals to single precision, as GIS programs do, unless that would blur the image."""
    known = values[np.isfinite(values)]
    if not (known % 1).any():
        return values
    with np.errstate(all="ignore"):
        error = np.abs(known.astype(np.float32) - known).max()
        harmless = np.isfinite(error) and error <= 1e-5 * np.ptp(known)
    return values.astype(np.float32).astype(float) if harmless else values


def write_esri(path: Path, grid: Grid) -> None:
    values, (dy, dx) = grid.values, grid.spacing
    rows, columns = values.shape
    y, x = grid.origin or (0.5 * dy, 0.5 * dx)
    if grid.origin is not None:  # the format is always north-up
        values = values[:: 1 if dy < 0 else -1, :: 1 if dx > 0 else -1]
    marker = -9999
    while (values == marker).any():
        marker = 10 * marker - 9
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
