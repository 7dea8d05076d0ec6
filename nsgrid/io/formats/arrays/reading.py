"""One image of a file of arrays: its header, and its values in any window."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from nsgrid._data import packing
from nsgrid._data.axis_names import likely_axes
from nsgrid._util.checks import Array
from nsgrid.io._affine import with_transform
from nsgrid.io._crs import wkt_of
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import (
    Block,
    Grid,
    Load,
    blank,
    with_axis_kinds,
    with_coordinates,
    with_layout,
    with_metadata,
)
from nsgrid.io._metadata import Metadata
from nsgrid.io._request import Request
from nsgrid.io.formats.arrays.axes import kind_of
from nsgrid.io.formats.arrays.layers import read_layers
from nsgrid.io.formats.arrays.layout import read_layout
from nsgrid.io.formats.arrays.selection import Selection, select
from nsgrid.io.formats.arrays.variables import Contents, base
from nsgrid.io.formats.values import unpack

Opener: TypeAlias = Callable[[Request], AbstractContextManager[Contents]]


def open_image(opener: Opener, request: Request) -> tuple[Grid, Load]:
    with opener(request) as contents:
        selection = select(request, contents.variables)
        header = describe(request, contents, selection)
        if selection.layer_axis is not None:
            header = read_layers(header, contents, selection, selection.layer_axis)
    return header, functools.partial(_load, opener, request, selection)


def _load(opener: Opener, request: Request, selection: Selection, window: Block) -> Array:
    axes = [*selection.image_axes[::-1], selection.layer_axis]
    parts = dict(zip(axes, window[::-1], strict=False))
    index = tuple(parts.get(axis, part) for axis, part in enumerate(selection.index))
    with opener(replace(request, only=selection.key)) as contents:
        variable = contents.variables[selection.key]
        values = unpack(request, variable.load(index), variable.attributes)
    if selection.layer_axis is not None:
        values = np.moveaxis(values, selection.layer_axis, 0)
    return values.reshape([part.stop - part.start for part in window])


def describe(
    request: Request,
    contents: Contents,
    selection: Selection,
    if_inexact: Callable[[str], None] | None = None,
) -> Grid:
    """All of the image but its values."""
    variable = contents.variables[selection.key]
    attributes, layout = variable.attributes, read_layout(contents, selection)
    grid = Grid(
        blank(selection.shape),
        name=selection.label or base(selection.key),
        units=variable.text("units"),
    )
    meant, markers = packing.meant_type(variable.dtype, attributes), packing.gap_markers(attributes)
    marker = float(markers[0]) if markers else None
    encoding = Encoding(meant.name, *packing.scale_and_offset(attributes), marker)
    grid = with_metadata(grid, Metadata.of(contents.attributes, attributes, encoding))
    if layout is None:
        return grid
    grid = _with_vectors(request, grid, contents, selection, if_inexact)
    crs = wkt_of(layout.mapping, [attributes, contents.attributes], grid.axis_units[1])
    grid = with_layout(replace(grid, crs=crs), layout)
    # In its own files GDAL stores the bottom row first, though its transform starts at the top.
    if layout.transform and "GDAL" not in contents.attributes:
        return with_transform(request, grid, layout.transform)
    return grid


def _with_vectors(
    request: Request,
    grid: Grid,
    contents: Contents,
    selection: Selection,
    if_inexact: Callable[[str], None] | None,
) -> Grid:
    """With the spacing and origin of the file's coordinate vectors, if it has them."""
    found, kinds = [], {}
    for length, axis in zip(selection.shape, selection.image_axes, strict=True):
        key = selection.axes[axis] or ""
        vector = contents.variables.get(key)
        if vector is None or vector.shape != (length,) or vector.dtype.kind not in "iuf":
            return grid
        positions = vector.load_all()
        if (
            packing.scale_and_offset(vector.attributes) != (1, 0)
            or "_Unsigned" in vector.attributes
        ):
            positions = unpack(replace(request, nodata=None), positions, vector.attributes)
        elif packing.marked_gaps(positions, vector.attributes).all():
            return grid
        found.append((base(key), positions, vector.text("units")))
        kinds[base(key)] = kind_of(contents.variables, key)
    if set(kinds.values()) == {None} and likely_axes(list(kinds)) == (1, 0):
        kinds = dict(zip(kinds, (1, 0), strict=True))
    return with_coordinates(with_axis_kinds(grid, kinds), found, request.warn, if_inexact)
