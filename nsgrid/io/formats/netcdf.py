"""NetCDF, through netCDF4."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.memory import check_memory
from nsgrid._util.optional import require
from nsgrid.io._grid import Grid, coordinates
from nsgrid.io._request import Request
from nsgrid.io.formats.variables import (
    Index,
    Selection,
    Variable,
    read_variable,
    sibling,
    storable_names,
)

_KEPT_ATTRIBUTES = ("grid_mapping", "coordinates")


@dataclass(frozen=True)
class _Companion:
    """A variable that places the image: a coordinate, its bounds, or the grid mapping."""

    dimensions: tuple[str, ...]
    stored: NDArray[Any]
    attributes: dict[str, Any]


@dataclass(frozen=True)
class _Layout:
    data_model: str
    dimensions: dict[str, int]
    attributes: dict[str, Any]
    companions: dict[str, _Companion]


def read_netcdf(request: Request) -> Grid:
    netcdf = require("netCDF4", "io")
    with request.reading("NetCDF"):
        check_complete(request.path)
        with netcdf.Dataset(request.path.resolve()) as dataset:
            dataset.set_auto_maskandscale(False)
            dataset.set_auto_chartostring(False)
            stored = dict(_walk(dataset))
            variables = {key: _describe(key, stored) for key in stored}
            grid, selection = read_variable(request, variables)
            return replace(grid, _layout=_layout(dataset.data_model, stored, selection))


def check_complete(path: Path) -> None:
    """The NetCDF library reads the lost end of a classic file as zeros; SciPy's reader objects."""
    from scipy.io import netcdf_file

    with path.open("rb") as stream:
        if stream.read(4) in (b"CDF\x01", b"CDF\x02"):
            stream.seek(0)
            try:
                netcdf_file(stream, mmap=True).close()
            except (ValueError, TypeError, IndexError, KeyError, MemoryError):
                raise ValueError("its contents do not match its header") from None


def _walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield prefix + name, variable
    for name, child in group.groups.items():
        yield from _walk(child, f"{prefix}{name}/")


def _find(stored: dict[str, Any], key: str, name: str) -> str | None:
    """The key of ``name`` in the group of ``key`` or the nearest group above it."""
    while sibling(key, name) not in stored:
        if "/" not in key:
            return None
        key = key.rpartition("/")[0]
    return sibling(key, name)


def _attributes(variable: Any) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs()}


def _load(variable: Any, index: Index) -> NDArray[Any]:
    return np.asarray(variable[index or ...])


def with_default_fill(attributes: dict[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    """Where a float was never written, the library puts a marker of its own."""
    if dtype.kind != "f":
        return attributes
    marker = require("netCDF4", "io").default_fillvals[f"f{dtype.itemsize}"]
    return {"_FillValue": marker} | attributes


def _describe(key: str, stored: dict[str, Any]) -> Variable:
    variable = stored[key]
    dtype = np.dtype(variable.dtype)
    attributes = with_default_fill(_attributes(variable), dtype)
    axes = tuple(_find(stored, key, name) or name for name in variable.dimensions)
    return Variable(variable.shape, dtype, functools.partial(_load, variable), attributes, axes)


def _layout(data_model: str, stored: dict[str, Any], selection: Selection) -> _Layout | None:
    image = stored[selection.key]
    parts = dict(zip(image.dimensions, selection.index, strict=True))
    if len(parts) < max(image.ndim, 2):
        return None
    attributes = {
        name: text for name, text in _attributes(image).items() if name in _KEPT_ATTRIBUTES
    }
    wanted = [*parts, *" ".join(map(str, attributes.values())).replace(":", " ").split()]
    companions: dict[str, _Companion] = {}
    while wanted:
        name = wanted.pop(0)
        key = _find(stored, selection.key, name)
        if key is None or key == selection.key or name in companions:
            continue
        variable = stored[key]
        check_memory(8 * variable.size, f"The variable {name}", "Crop the file.")
        index = tuple(parts.get(dimension, slice(None)) for dimension in variable.dimensions)
        own = _attributes(variable)
        companions[name] = _Companion(variable.dimensions, _load(variable, index), own)
        wanted += str(own.get("bounds", "")).split()
    sizes = {name: len(range(n)[parts[name]]) for name, n in zip(parts, image.shape, strict=True)}
    return _Layout(data_model, sizes, attributes, companions)


def new_layout(grid: Grid) -> _Layout:
    names = storable_names(grid)[1:]
    companions, attributes = {}, {}
    if grid.origin is not None:
        for axis, name in enumerate(names):
            own = {"axis": "YX"[axis]}
            if grid.axis_units[axis] == "degrees":
                own["units"] = ("degrees_north", "degrees_east")[axis]
            elif grid.axis_units[axis]:
                own["units"] = grid.axis_units[axis]
            companions[name] = _Companion((name,), coordinates(grid, axis), own)
    if grid.crs:
        texts = {"crs_wkt": grid.crs, "spatial_ref": grid.crs}
        companions["spatial_ref"] = _Companion((), np.zeros((), np.int32), texts)
        attributes = {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
    sizes = dict(zip(names, grid.values.shape, strict=True))
    return _Layout("NETCDF4", sizes, attributes, companions)


def write_netcdf(path: Path, grid: Grid) -> None:
    layout: _Layout = grid._layout or new_layout(grid)
    name = storable_names(grid)[0]
    while name in layout.companions or name in layout.dimensions:
        name += "_values"
    attributes = layout.attributes | ({"units": grid.units} if grid.units else {})
    if grid.values.dtype.kind == "f":
        attributes["_FillValue"] = np.nan
    values = grid.values.reshape(tuple(layout.dimensions.values()))
    image = _Companion(tuple(layout.dimensions), values, attributes)
    with require("netCDF4", "io").Dataset(path, "w", format=layout.data_model) as dataset:
        for key, each in (layout.companions | {name: image}).items():
            for dimension, size in zip(each.dimensions, each.stored.shape, strict=True):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, size)
            own = dict(each.attributes)
            text = each.stored.dtype.kind in "OU"
            stored = each.stored.astype(object if text else each.stored.dtype.newbyteorder("="))
            variable = dataset.createVariable(
                key,
                str if text else stored.dtype,
                each.dimensions,
                zlib=each is image,
                fill_value=own.pop("_FillValue", None),
            )
            variable.set_auto_maskandscale(False)
            variable.set_auto_chartostring(False)
            variable.setncatts(own)
            variable[...] = stored
