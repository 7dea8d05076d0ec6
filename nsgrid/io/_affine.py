"""Between a grid's spacing and origin and the affine transform by which GDAL places it."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nsgrid.io._grid import Grid
from nsgrid.io._request import Request


def is_rotated(transform: Sequence[float]) -> bool:
    """`transform` is in GDAL's order: x, its steps by column and by row, then the same for y."""
    _, a, b, _, d, e = transform
    return abs(d) > 1e-9 * math.hypot(a, d) or abs(b) > 1e-9 * math.hypot(b, e)


def with_transform(request: Request, grid: Grid, transform: Sequence[float]) -> Grid:
    """A rotated raster gets only a spacing. Its reader keeps the transform in the layout."""
    x, a, b, y, d, e = transform
    dx, dy = math.hypot(a, d), math.hypot(b, e)
    if not (0 < dx * dy < math.inf and abs(a * b + d * e) <= 1e-6 * dx * dy):
        raise request.error("its pixels are not rectangles. Warp it to a north-up grid first.")
    if not is_rotated(transform):
        return replace(grid, spacing=(e, a), origin=(y + e / 2, x + a / 2))
    request.warn("the raster is rotated, so angles are measured from its rows, not from east.")
    spacing = (math.copysign(dy, a * e - b * d), dx)
    return replace(grid, spacing=spacing, origin=None, axis_names=("y", "x"), crs=None)


def transform_of(grid: Grid) -> tuple[float, ...]:
    assert grid.origin is not None
    (dy, dx), (y, x) = grid.spacing, grid.origin
    return x - dx / 2, dx, 0.0, y - dy / 2, 0.0, dy
