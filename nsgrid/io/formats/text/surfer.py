"""Surfer's ASCII grids, which GDAL would read with a 0 for each cell that is not a number."""

import math
import re

import numpy as np

from nsgrid.io._grid import Grid
from nsgrid.io._request import Request
from nsgrid.io.formats.text.cells import read_lines
from nsgrid.io.formats.text.esri import numbers_in, with_sidecars
from nsgrid.io.formats.values import unpack

# The numbers of columns and rows, and the least and the greatest x, y and value.
_N_HEADER = 8
# Surfer blanks each node that has this value or a greater one.
_BLANK = 1.70141e38


def is_surfer(head: str) -> bool:
    return bool(re.match(r"[\ufeff\s]*DSAA\s+\d", head))


def read_surfer(request: Request) -> Grid:
    if request.name not in (None, "1"):
        raise request.error(f"it holds one band, without a name. Leave out ':{request.name}'.")
    lines = [(n, line.replace("DSAA", "", 1)) for n, line in read_lines(request)]
    numbers = numbers_in(request, lines)
    header, stored = numbers[:_N_HEADER].tolist(), numbers[_N_HEADER:]
    if len(header) < _N_HEADER or not all(n > 1 and n % 1 == 0 for n in header[:2]):
        raise request.error("its Surfer header needs the numbers of columns and rows, 2 or more.")
    (columns, rows), (west, east, south, north) = map(int, header[:2]), header[2:6]
    if len(stored) != rows * columns:
        raise request.error(
            f"its header promises {header[1]:g} x {header[0]:g} values, but it holds "
            f"{len(stored)}. Correct the header, or export the file again."
        )
    request.check_size(rows, columns)
    dy, dx = (north - south) / (rows - 1), (east - west) / (columns - 1)
    if not (0 < dy < math.inf and 0 < dx < math.inf):
        raise request.error("its Surfer header needs finite ranges of x and y, the least first.")
    values = unpack(request, np.where(stored >= _BLANK, np.nan, stored))
    return with_sidecars(request, Grid(values.reshape(rows, -1)[::-1], (-dy, dx), (north, west)))
