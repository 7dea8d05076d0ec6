"""Recognise x and y by their names and attributes, in files and in DataArrays alike."""

import re
from collections.abc import Mapping
from typing import Any

_X = r"x|lon|long|longitude|east|easting|col|column"
_Y = r"y|lat|latitude|north|northing|row"
_AFFIX = r"pos|position|coord|coords|coordinate|axis|index|stage|utm|centre|center|pixel|point"
_UNIT = r"m|km|cm|mm|um|μm|nm|px|deg"
_NAME_AND_UNITS = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")


def split_units(label: str) -> tuple[str, str]:
    """``"x (mm)"`` gives ``("x", "mm")``."""
    match = _NAME_AND_UNITS.fullmatch(label) if len(label) < 200 else None
    return (match[1], match[2].strip()) if match else (label, "")


def axis_of(name: str, attributes: Mapping[Any, Any] | None = None) -> int | None:
    """0 for a y coordinate, 1 for an x coordinate, else None. CF's `axis` outranks the name."""
    if attributes and (declared := str(attributes.get("axis"))) in ("Y", "X"):
        return "YX".index(declared)
    bare = split_units(name.strip())[0].casefold()
    for axis, stem in enumerate((_Y, _X)):
        pattern = rf"(({_AFFIX})[ _.-]?)?({stem})([ _.-]?({_AFFIX}))?([ _./]+({_UNIT}))?"
        if re.fullmatch(pattern, bare):
            return axis
    return None
