"""Recognise x and y by their names and attributes, in files and in DataArrays alike."""

import re
from collections.abc import Mapping
from typing import Any

from nsgrid._data.attributes import text_of

_X = r"x|r?lon|long|longitude|east|easting|west_east|cols?|columns?"
_Y = r"y|r?lat|latitude|north|northing|south_north|rows?"
_LAYERS = r"(time|date|band|channel|layer|level|depth|element|wavelength|energy|member)s?|[tzc]"
# The attributes by which CF (chapter 4) knows an axis, and their values for y and for x.
_DECLARED = {
    "axis": ("y", "x"),
    "standard_name": (
        r"(grid_)?latitude|projection_y_(angular_)?coordinate",
        r"(grid_)?longitude|projection_x_(angular_)?coordinate",
    ),
    "units": (r"degrees?_?n(orth)?", r"degrees?_?e(ast)?"),
}
_AFFIX = r"pos(ition)?|loc(ation)?|coord(s|inate)?|axis|index|stage|utm|cent(re|er)|pixel|point"
_UNIT = r"m|km|cm|mm|um|μm|nm|px|deg"
_NAME_AND_UNITS = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")


def split_units(label: str) -> tuple[str, str]:
    """``"x (mm)"`` gives ``("x", "mm")``."""
    match = _NAME_AND_UNITS.fullmatch(label) if len(label) < 200 else None
    return (match[1], match[2].strip()) if match else (label, "")


def axis_of(name: str, attributes: Mapping[Any, Any] | None = None) -> int | None:
    """0 for a y coordinate, 1 for an x coordinate, else None. CF's attributes outrank the name."""
    for key, patterns in _DECLARED.items() if attributes else ():
        declared = text_of((attributes or {}).get(key)).strip().lower()
        for axis, pattern in enumerate(patterns):
            if re.fullmatch(pattern, declared):
                return axis
        if key == "axis" and declared in ("t", "z"):
            return None
    bare = split_units(name.strip())[0].casefold()
    for axis, stem in enumerate((_Y, _X)):
        pattern = rf"(({_AFFIX})[ _.-]?)?({stem})([ _.-]?({_AFFIX}))?([ _./]+({_UNIT}))?"
        if re.fullmatch(pattern, bare):
            return axis
    return None


def counts_layers(name: str, attributes: Mapping[Any, Any]) -> bool:
    """Whether an axis is time, depth, bands or the like."""
    return (
        text_of(attributes.get("axis")).upper() in ("T", "Z")
        or " since " in text_of(attributes.get("units"))
        or bool(re.fullmatch(_LAYERS, name.casefold()))
    )


def counts_rows(name: str, units: str = "") -> bool:
    """Whether a y coordinate numbers an image's rows, and so grows downwards."""
    return bool(re.search(r"(?<![a-z])(row|pixel|px)s?(?![a-z])", f"{name} {units}".casefold()))
