"""A DataArray's labels as JSON and plain arrays, for a saved fit."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.dataarrays import Coordinate, Frame
from nsgrid._util.optional import require

_DATE_UNITS = "microseconds since 2000-01-01"


def pack(frame: Frame) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """A description, and the arrays that it names. What JSON cannot hold becomes text."""
    coordinates, arrays = [], {}
    for i, (name, (dims, values, attrs)) in enumerate(frame.coords.items()):
        entry = {"name": _plain(name), "dims": _plain(dims), "attrs": _plain(attrs)}
        if values.dtype.kind == "O" and hasattr(values.flat[0], "calendar"):
            entry["calendar"] = values.flat[0].calendar
            values = np.asarray(require("cftime", "io").date2num(values, _DATE_UNITS))
        elif values.dtype.kind in "OT":
            values = values.astype(object).astype(str)
        coordinates.append(entry)
        arrays[f"coordinate{i}"] = values
    names = ("dims", "transposed", "name", "attrs", "encoding")
    return {**{key: _plain(getattr(frame, key)) for key in names}, "coords": coordinates}, arrays


def unpack(
    description: dict[str, Any], read: Callable[[str], NDArray[Any]], shape: tuple[int, ...]
) -> Frame:
    """The frame that `pack` described, checked against the shape of its image."""
    sizes = dict(zip(description["dims"], shape, strict=True))
    coordinates: dict[Hashable, Coordinate] = {}
    for i, entry in enumerate(description["coords"]):
        values = read(f"coordinate{i}")
        if len(sizes) != len(shape) or values.shape != tuple(sizes[dim] for dim in entry["dims"]):
            raise ValueError(f"the coordinate {entry['name']!r} has shape {values.shape}")
        if "calendar" in entry:
            dates = require("cftime", "io").num2date(values, _DATE_UNITS, entry["calendar"])
            values = np.asarray(dates)
        coordinates[entry["name"]] = Coordinate(tuple(entry["dims"]), values, dict(entry["attrs"]))
    return Frame(
        tuple(sizes),
        description["transposed"] is True,
        coordinates,
        description["name"],
        dict(description["attrs"]),
        dict(description["encoding"]),
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value if isinstance(value, str | int | float | None) else str(value)
