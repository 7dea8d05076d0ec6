"""Which axes of an array make the image, and what the layers along the others are called."""

import itertools
import re
from collections.abc import Mapping

from nsgrid._data.attributes import text_of
from nsgrid._data.axis_names import axis_of, counts_layers, likely_axes, likely_counts_layers
from nsgrid.io.formats.arrays.variables import Variable, base, sibling

Axes = tuple[str | None, ...]

# A last axis no longer than this, and far shorter than the others, holds channels.
_MOST_CHANNELS = 16
# Up to this many, as in RGBA, they are too usual for a warning.
_USUAL_CHANNELS = 4
# Few images are more than this many times as wide as they are high.
_LONGEST_ROW = 4
_MOST_NAMES = 10_000


def coordinate_keys(variables: Mapping[str, Variable], key: str) -> Axes:
    """For each axis, what the file declares, or else the x or y vector of its length."""
    variable = variables[key]
    if any(variable.axes):
        return variable.axes
    keys: list[str | None] = [None] * len(variable.shape)
    vectors = [k for k, v in variables.items() if len(v.shape) == 1 and k == sibling(key, base(k))]
    ys, xs = ([k for k in vectors if kind_of(variables, k) == kind] for kind in (0, 1))
    if len(ys) == len(xs) == 1:
        lengths = variables[ys[0]].shape + variables[xs[0]].shape
        pairs = itertools.permutations(range(len(keys)), 2)
        fitting = [
            (i < j, i, j) for i, j in pairs if (variable.shape[i], variable.shape[j]) == lengths
        ]
        if fitting:
            _, i, j = max(fitting)
            keys[i], keys[j] = ys[0], xs[0]
    return tuple(keys)


def kind_of(variables: Mapping[str, Variable], key: str | None) -> int | None:
    """0 for y, 1 for x, else None."""
    if key is None:
        return None
    return axis_of(base(key), variables[key].attributes if key in variables else None)


def layer_names(variables: Mapping[str, Variable], key: str, axes: Axes) -> dict[int, list[str]]:
    """By axis: its coordinates if they are text, or a list of names beside the array.

    PyXRF keeps `xrf_fit_name` beside `xrf_fit` and `name` beside `val`; MAPS, `Channel_Names`.
    """
    shape = variables[key].shape
    if len(shape) < 3:
        return {}
    lists = {
        other: each.shape[0]
        for other, each in variables.items()
        if each.dtype.kind in "SUOT"
        and len(each.shape) == 1 + (each.dtype == "S1" and len(each.shape) == 2)
        and each.shape[0] <= _MOST_NAMES
    }
    found = {
        axis: other for axis, other in enumerate(axes) if other and lists.get(other) == shape[axis]
    }
    if not found:
        beside = [
            other
            for other, length in lists.items()
            if other == sibling(key, base(other))
            and re.search("name|label|element", base(other).lower())
            and length in (shape[0], shape[-1])
        ]
        beside = [other for other in beside if other.startswith(f"{key}_")] or beside
        if len(beside) == 1:
            found = {0 if lists[beside[0]] == shape[0] else len(shape) - 1: beside[0]}
    return {
        axis: [text_of(name).strip() for name in variables[other].load_all()]
        for axis, other in found.items()
    }


def image_axes(
    variables: Mapping[str, Variable], key: str, axes: Axes, named: Mapping[int, object]
) -> tuple[tuple[int, ...], bool]:
    """The two axes, and whether they are a doubtful guess.

    They are x and y if those are known; else the last two that are neither of length 1 nor layers.
    """
    shape = variables[key].shape
    kinds = [kind_of(variables, each) for each in axes]
    if kinds.count(0) == kinds.count(1) == 1:
        return tuple(sorted((kinds.index(0), kinds.index(1)))), False
    if len(shape) > 2 and (likely := likely_axes([base(each or "") for each in axes])):
        return tuple(sorted(likely)), False
    layers = set(named) | {
        axis
        for axis, each in enumerate(axes)
        if each
        and counts_layers(base(each), variables[each].attributes if each in variables else {})
    }
    if not layers:
        layers = {axis for axis, each in enumerate(axes) if likely_counts_layers(base(each or ""))}
    ranked = sorted(
        range(len(shape)), key=lambda a: (shape[a] > 1, a not in layers, kinds[a] is not None)
    )
    free = [axis for axis in range(len(shape)) if shape[axis] > 1 and axis not in layers]
    doubtful = False
    if len(free) > 2 and kinds[free[-1]] is None:
        rows, columns, last = (shape[axis] for axis in free[-3:])
        if has_channels_last((rows, columns, last)):
            return tuple(free[-3:-1]), last > _USUAL_CHANNELS
        # A spectrum at each pixel of a map, which is often square, may be of any length.
        spectra = rows == columns != last or last > _LONGEST_ROW * max(rows, columns)
        doubtful = 2 * last <= min(rows, columns) or (spectra and rows > _MOST_CHANNELS)
    return tuple(sorted(ranked[-2:])), doubtful


def has_channels_last(shape: tuple[int, ...]) -> bool:
    """Of three axes about which nothing else is known."""
    return 1 < shape[2] <= _MOST_CHANNELS and 3 * shape[2] <= min(shape[:2])
