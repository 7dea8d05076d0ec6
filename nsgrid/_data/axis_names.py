"""Recognise x and y by their names and attributes, in files and in DataArrays alike."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from nsgrid._data.attributes import text_of

_X = r"x|r?lon|long|longitude|east|easting|west_east|cols?|columns?"
_Y = r"y|r?lat|latitude|north|northing|south_north|rows?"
_LAYERS = r"(time|date|band|chan(nel)?|layer|level|depth|element|wavelength|energy|member)s?"
# Words for y and for x that mean so only as a pair.
_HINTS = (f"{_Y}|yc|ydim", f"{_X}|xc|xdim"), ("lines?", "samples?"), ("r", "c"), ("n", "e")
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


def _words(name: str) -> list[str]:
    """Each word of a name in any style, with and without a letter that says it is an index."""
    words = [each.lower() for each in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name[:200])]
    return words + [word[1:] for word in words if word[0] in "ijn"]


def likely_axes(names: Sequence[str]) -> tuple[int, int] | None:
    """Which names hint at y and at x, for where `axis_of` knows neither, as of "XDim" or "irow"."""
    for hints in _HINTS:
        y, x = (
            [i for i, name in enumerate(names) if any(re.fullmatch(hint, w) for w in _words(name))]
            for hint in hints
        )
        if len(y) == len(x) == 1 and y != x:
            return y[0], x[0]
    return None


def likely_counts_rows(name: str) -> bool:
    """For a y that `likely_axes` has found."""
    return counts_rows(" ".join(_words(name))) or not {"line", "r"}.isdisjoint(_words(name))


def counts_layers(name: str, attributes: Mapping[Any, Any]) -> bool:
    """Whether an axis is time, depth, bands or the like."""
    return (
        text_of(attributes.get("axis")).upper() in ("T", "Z")
        or " since " in text_of(attributes.get("units"))
        or bool(re.fullmatch(f"{_LAYERS}|[tzc]", name.casefold()))
    )


def likely_counts_layers(name: str) -> bool:
    """Whether a word of the name says so, as in "nbands" or "wavelength_3d"."""
    return any(re.fullmatch(_LAYERS, word) for word in _words(name))


def counts_rows(name: str, units: str = "") -> bool:
    """Whether a y coordinate numbers an image's rows, and so grows downwards."""
    return bool(re.search(r"(?<![a-z])(row|pixel|px)s?(?![a-z])", f"{name} {units}".casefold()))
