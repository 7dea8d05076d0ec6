"""Zarr stores, with the conventions by which xarray and GDAL keep CF's attributes in them."""

import base64
import contextlib
import struct
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.packing import DEFAULT_FILL
from nsgrid._util.optional import require
from nsgrid.io._crs import in_units_of_crs
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Block, Grid, Sink, layout_of, metadata_of
from nsgrid.io._request import Request
from nsgrid.io._sources import is_zarr_store
from nsgrid.io.formats.arrays.layout import chunks, name_and_attributes
from nsgrid.io.formats.arrays.variables import Contents, Variable, find

_OWN = {"written_by": "nsgrid"}


@contextlib.contextmanager
def opened(request: Request) -> Iterator[Contents]:
    zarr = require("zarr", "distributed")
    with request.reading("Zarr"):
        node = zarr.open(request.path.resolve(), mode="r")
        if request.only or isinstance(node, zarr.Array):
            key = request.only or ""
            yield Contents({key: _describe(key, {key: node[key] if key else node})})
            return
        members = sorted(node.members(max_depth=None), key=lambda member: member[0])
        arrays = {key: each for key, each in members if isinstance(each, zarr.Array)}
        attributes = {key: value for key, value in node.attrs.items() if key not in _OWN}
        yield Contents({key: _describe(key, arrays) for key in arrays}, attributes)


def _describe(key: str, arrays: Mapping[str, Any]) -> Variable:
    array = arrays[key]
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    axes = tuple(name and (find(arrays, key, name) or name) for name in names or ())
    return Variable(
        array.shape, array.dtype, lambda index: np.asarray(array[index]), attributes_of(array), axes
    )


def attributes_of(array: Any) -> dict[str, Any]:
    """With the markers of gaps as numbers."""
    attributes = dict(array.attrs)
    if isinstance(marker := attributes.get("_FillValue"), str):  # a float, in format 3
        with contextlib.suppress(ValueError, struct.error):
            (attributes["_FillValue"],) = struct.unpack(
                "<d", base64.b64decode(marker, validate=True)
            )
    # In format 2 xarray keeps its marker as the fill value. Otherwise 0 is only Zarr's default.
    declared = array.fill_value != 0 or "_ARRAY_DIMENSIONS" in attributes
    if array.dtype.kind in "iuf" and declared and "_FillValue" not in attributes:
        attributes[DEFAULT_FILL] = array.fill_value
    if isinstance(crs := attributes.get("_CRS"), dict) and "wkt" in crs:
        attributes.setdefault("crs", crs["wkt"])
    return attributes


def _as_json(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in attributes.items()}


def _create(
    group: Any, name: str, dimensions: Iterable[str], attributes: Mapping[str, Any], **options: Any
) -> Any:
    own = _as_json(attributes) | {"_ARRAY_DIMENSIONS": list(dimensions)}
    return group.create_array(
        name, fill_value=own.pop("_FillValue", None), attributes=own, **options
    )


@contextlib.contextmanager
def created(path: Path, grid: Grid, encoding: Encoding, side: int | None) -> Iterator[Sink]:
    zarr, layout = require("zarr", "distributed"), layout_of(grid)
    name, attributes = name_and_attributes(grid, layout, encoding)
    if grid.crs and in_units_of_crs(grid) is grid:
        attributes["_CRS"] = {"wkt": grid.crs}
    described = {"source": "nsgrid"} | metadata_of(grid).file | _OWN
    # GDAL 3.10 does not read format 3.
    group = zarr.open_group(path, mode="w", attributes=_as_json(described), zarr_format=2)
    for key, each in layout.companions.items():
        stored = each.stored.astype(str) if each.stored.dtype.kind == "O" else each.stored
        array = _create(
            group, key, each.dimensions, each.attributes, shape=stored.shape, dtype=stored.dtype
        )
        array[...] = stored
    image = _create(
        group,
        name,
        layout.dimensions,
        attributes,
        shape=grid.values.shape,
        dtype=encoding.dtype,
        chunks=chunks(grid.values.shape, side) if side else "auto",
    )

    def sink(window: Block, stored: NDArray[Any]) -> None:
        image[window] = stored

    yield sink


def is_own_store(path: Path) -> bool:
    """A store may hold much besides one image, so only an earlier output is ever replaced."""
    if not is_zarr_store(path):
        return False
    attributes = require("zarr", "distributed").open(path, mode="r").attrs
    return "nsgrid" in (attributes.get("written_by"), attributes.get("source"))
