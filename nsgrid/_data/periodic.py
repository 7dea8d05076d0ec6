"""Which axes of an image wrap around, as longitude does on a global grid."""

import re
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from nsgrid._data.dataarrays import Frame
from nsgrid._data.geometry import NO_WRAPS, Wraps
from nsgrid._data.lattice import TOLERANCE, even_step

#: As users give it. None is for the coordinates to decide.
Periodic: TypeAlias = Literal["x", "y", "xy", False] | None

_LONGITUDE = re.compile(r"(.*[ _.-])?lon(g|gitude)?s?([ _.(-].*)?")
_DEGREES_EAST = re.compile(r"degrees?_?e(ast)?")
_GEOGRAPHIC = re.compile(r"\s*(GEOGCS|GEOGCRS|GEODCRS|EPSG:4326|OGC:CRS84)", re.IGNORECASE)


def as_wraps(periodic: Any, found: Wraps = NO_WRAPS) -> Wraps:
    """`found` is what the coordinates say."""
    if periodic is None:
        return found
    if periodic is False:
        return NO_WRAPS
    if not isinstance(periodic, str) or periodic not in ("x", "y", "xy", "yx"):
        raise ValueError(
            f'periodic is {periodic!r}, but must be "x", "y", "xy" or False. '
            'Pass "x" if the last column lies next to the first.'
        )
    return "y" in periodic, "x" in periodic


def as_periodic(wraps: Sequence[bool]) -> Literal["x", "y", "xy", False]:
    """The argument that gives these wraps."""
    if wraps[0]:
        return "xy" if wraps[1] else "y"
    return "x" if wraps[1] else False


def is_full_circle(length: int, step: float, name: str, units: str, crs: str | None = None) -> bool:
    """Whether an axis is a longitude that spans 360°. Only the x axis is to be given a `crs`."""
    is_longitude = (
        _LONGITUDE.fullmatch(name.casefold())
        or _DEGREES_EAST.fullmatch(units.casefold())
        or _GEOGRAPHIC.match(crs or "")
    )
    return bool(is_longitude) and abs(length * abs(step) - 360) <= TOLERANCE * abs(step)


def wraps_of_grid(grid: Any) -> Wraps:
    """What the coordinates of an `nsgrid.io.Grid` say."""
    axes = grid.values.shape[-2:], grid.spacing, grid.axis_names, grid.axis_units, (None, grid.crs)
    y, x = (grid.origin is not None and is_full_circle(*axis) for axis in zip(*axes, strict=True))
    return y, x


def wraps_of(frame: Frame) -> Wraps:
    """What a DataArray's coordinates say."""
    systems = [frame.attrs.get("crs"), *(c.attrs.get("crs_wkt") for c in frame.coords.values())]
    crs = next((str(each) for each in systems if each), None)
    found = [False, False]
    for axis, dim in enumerate(frame.dims[-2:]):
        if dim not in frame.coords:
            continue
        _, values, attrs = frame.coords[dim]
        if values.dtype.kind not in "iuf" or len(values) < 2:
            continue
        step = even_step(np.asarray(values), name="lon") or 0
        name, units = str(attrs.get("standard_name", dim)), str(attrs.get("units", ""))
        found[axis] = is_full_circle(len(values), step, name, units, crs if axis else None)
    return found[0], found[1]
