"""Pick one image from a file of named arrays: NumPy, NetCDF or HDF5."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.axis_names import axis_of
from nsgrid.io._grid import Grid, with_coordinates
from nsgrid.io._request import Request
from nsgrid.io.formats.values import check_real, unpack

Index = tuple[slice, ...]
_MOST_LAYERS = 10**6


@dataclass(frozen=True)
class Variable:
    """An array's header. ``load`` reads stored values; ``axes`` names each axis's coordinates."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[Index], NDArray[Any]]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    axes: tuple[str | None, ...] = ()

    def text(self, attribute: str) -> str:
        return _text(self.attributes.get(attribute, ""))


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def crs_of(mapping: Mapping[str, Any]) -> str | None:
    """The well-known text among the attributes of a CF grid mapping."""
    return _text(mapping.get("crs_wkt", "")) or _text(mapping.get("spatial_ref", "")) or None


@dataclass(frozen=True)
class Selection:
    """The array, the part of it, and the two of its axes that make the image."""

    key: str
    index: Index
    image_axes: tuple[int, ...]
    shape: tuple[int, int]


def select(request: Request, variables: Mapping[str, Variable]) -> Selection:
    """The image that the request names. No value is read."""
    key, layer = _choose(request, variables)
    variable = variables[key]
    check_real(request, variable.dtype)
    if not variable.shape:
        raise request.error("it holds a single number, not an image.")
    image_axes = _image_axes(variable)
    rows, columns = (1, *(variable.shape[axis] for axis in image_axes))[-2:]
    request.check_size(rows if all(variable.shape) else 0, columns)
    index = _layer_index(request, key, variable, image_axes, layer)
    return Selection(key, index, image_axes, (rows, columns))


def read_variable(request: Request, variables: Mapping[str, Variable]) -> tuple[Grid, Selection]:
    selection = select(request, variables)
    key, variable = selection.key, variables[selection.key]
    stored = variable.load(selection.index)
    values = unpack(request, stored, variable.attributes).reshape(selection.shape)
    mapping = variables.get(sibling(key, variable.text("grid_mapping")))
    grid = Grid(
        values,
        name=key.rpartition("/")[2],
        units=variable.text("units"),
        crs=crs_of(mapping.attributes) if mapping else None,
    )
    return _place(request, grid, variables, selection), selection


def sibling(key: str, name: str) -> str:
    """The key of ``name`` in the group that holds ``key``."""
    group, slash, _ = key.rpartition("/")
    return group + slash + name


def _choose(request: Request, variables: Mapping[str, Variable]) -> tuple[str, str]:
    """The array's key, and the layer numbers that follow it in the source."""
    if not variables:
        raise request.error("it holds no arrays.")
    keys, images = list(variables), _images(variables)
    if request.name is None:
        stacks = any(len(variables[key].shape) > 2 for key in images)
        return images[request.choose(None, images, "image", nested=stacks)], ""
    name, layer = request.name.lstrip("/"), ""
    if name not in variables and (
        match := re.fullmatch(r"(?:(.*?):)??([0-9]{1,9}(?::[0-9]{1,9})*)", name)
    ):
        if match[1] is None:
            return images[request.choose(None if len(images) == 1 else name, images, "image")], name
        name, layer = match[1], match[2]
    if keys == [""]:
        raise request.error(f"it holds one array, without a name. Leave out ':{request.name}'.")
    if name in variables:
        return name, layer
    ends = [key for key in images if key.rpartition("/")[2] == name]
    return (ends[0] if len(ends) == 1 else images[request.choose(name, images, "image")]), layer


def _images(variables: Mapping[str, Variable]) -> list[str]:
    """The arrays that could be meant: the most image-like kind that the file has."""
    helpers = {
        sibling(key, name)
        for key, variable in variables.items()
        for attribute in ("coordinates", "bounds", "climatology")
        for name in variable.text(attribute).split()
    }
    numeric = {
        key: variable.shape
        for key, variable in variables.items()
        if variable.dtype.kind in "biufc" and key not in helpers and key not in variable.axes
    }
    return (
        [key for key, shape in numeric.items() if len(shape) > 1]
        or [key for key, shape in numeric.items() if shape]
        or list(variables)
    )


def _image_axes(variable: Variable) -> tuple[int, ...]:
    """The axes named like x and y; else the last two, passing over those of length 1."""
    kinds = [axis_of(name.rpartition("/")[2]) if name else None for name in variable.axes]
    if kinds.count(0) == kinds.count(1) == 1:
        return tuple(sorted((kinds.index(0), kinds.index(1))))
    by_preference = sorted(range(len(variable.shape)), key=lambda axis: variable.shape[axis] > 1)
    return tuple(sorted(by_preference[-2:]))


def _layer_index(
    request: Request, key: str, variable: Variable, image_axes: tuple[int, ...], layer: str
) -> Index:
    stacked = {a: n for a, n in enumerate(variable.shape) if a not in image_axes and n > 1}
    numbers = [int(number) for number in layer.split(":") if number]
    sizes = list(stacked.values())
    described = (
        f"{key or 'the array'} has shape {variable.shape}, which is "
        f"{' x '.join(map(str, sizes)) or 1} layer(s), numbered from 1."
    )
    if stacked and not numbers:
        if math.prod(sizes) > _MOST_LAYERS:
            raise request.error(f"{described} Choose one with FILE:NAME:NUMBER.")
        layers = itertools.product(*(range(1, size + 1) for size in sizes))
        names = [":".join(map(str, (key, *each) if key else each)) for each in layers]
        raise request.several(names, described)
    if not stacked and numbers == [1]:
        numbers = []
    if len(numbers) != len(sizes) or not all(
        1 <= number <= size for number, size in zip(numbers, sizes, strict=True)
    ):
        raise request.error(f"{described} It has no layer {layer}.")
    chosen = {axis: slice(n - 1, n) for axis, n in zip(stacked, numbers, strict=True)}
    return tuple(chosen.get(axis, slice(None)) for axis in range(len(variable.shape)))


def _place(
    request: Request, grid: Grid, variables: Mapping[str, Variable], selection: Selection
) -> Grid:
    """Give the grid the spacing and origin of the file's coordinate vectors, if it has them."""
    if len(selection.image_axes) < 2:
        return grid
    declared = variables[selection.key].axes
    found = []
    for axis, stored_axis in enumerate(selection.image_axes):
        keys = [declared[stored_axis]] if any(declared) else _named_like(variables, selection, axis)
        vectors = [
            key
            for key in keys
            if key is not None
            and key in variables
            and variables[key].shape == (grid.values.shape[axis],)
            and variables[key].dtype.kind in "iuf"
        ]
        if len(vectors) != 1:
            return grid
        vector, name = variables[vectors[0]], vectors[0].rpartition("/")[2]
        plain = replace(request, nodata=None)
        positions = unpack(plain, vector.load((slice(None),)), vector.attributes)
        found.append((name, positions, vector.text("units")))
    return with_coordinates(grid, found, request.warn)


def _named_like(variables: Mapping[str, Variable], selection: Selection, axis: int) -> list[str]:
    return [
        key
        for key in variables
        if key == sibling(selection.key, name := key.rpartition("/")[2]) and axis_of(name) == axis
    ]


def storable_names(grid: Grid) -> tuple[str, str, str]:
    """Distinct names, legal in any of these formats, for the image and its y and x."""
    wanted = zip((grid.name, *grid.axis_names), ("values", "y", "x"), strict=True)
    name, y, x = (re.sub(r"^\W+|[/\x00-\x1f\x7f]", "", a)[:60].strip() or b for a, b in wanted)
    if y == x:
        y, x = "y", "x"
    return (f"{name}_values" if name in (y, x) else name), y, x
