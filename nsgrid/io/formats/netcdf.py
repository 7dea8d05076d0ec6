"""NetCDF, through netCDF4."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.memory import check_memory
from nsgrid._util.optional import require
from nsgrid.io._grid import Grid, coordinates, layout_of, with_layout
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
class Companion:
    """A variable that places the image: a coordinate, its bounds, or the grid mapping."""

    dimensions: tuple[str, ...]
    stored: NDArray[Any]
    attributes: dict[str, Any]


@dataclass(frozen=True)
class NetcdfLayout:
    data_model: str
    dimensions: dict[str, int]
    attributes: dict[str, Any]
    companions: dict[str, Companion]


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
            return with_layout(grid, _layout(dataset.data_model, stored, selection))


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


def _layout(data_model: str, stored: dict[str, Any], selection: Selection) -> NetcdfLayout | None:
    image = stored[selection.key]
    parts = dict(zip(image.dimensions, selection.index, strict=True))
    if len(parts) < max(image.ndim, 2):
        return None
    attributes = {
        name: text for name, text in _attributes(image).items() if name in _KEPT_ATTRIBUTES
    }
    wanted = [*parts, *" ".join(map(str, attributes.values())).replace(":", " ").split()]
    companions: dict[str, Companion] = {}
    while wanted:
        name = wanted.pop(0)
        key = _find(stored, selection.key, name)
        if key is None or key == selection.key or name in companions:
            continue
        variable = stored[key]
        check_memory(8 * variable.size, f"The variable {name}", "Crop the file.")
        index = tuple(parts.get(dimension, slice(None)) for dimension in variable.dimensions)
        own = _attributes(variable)
        companions[name] = Companion(variable.dimensions, _load(variable, index), own)
        wanted += str(own.get("bounds", "")).split()
    sizes = {name: len(range(n)[parts[name]]) for name, n in zip(parts, image.shape, strict=True)}
    return NetcdfLayout(data_model, sizes, attributes, companions)


def new_layout(grid: Grid) -> NetcdfLayout:
    names = storable_names(grid)[1:]
    companions, attributes = {}, {}
    if grid.origin is not None:
        for axis, name in enumerate(names):
            own = {"axis": "YX"[axis]}
            if grid.axis_units[axis] == "degrees":
                own["units"] = ("degrees_north", "degrees_east")[axis]
            elif grid.axis_units[axis]:
                own["units"] = grid.axis_units[axis]
            companions[name] = Companion((name,), coordinates(grid, axis), own)
    if grid.crs:
        texts = {"crs_wkt": grid.crs, "spatial_ref": grid.crs}
        companions["spatial_ref"] = Companion((), np.zeros((), np.int32), texts)
        attributes = {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
    sizes = dict(zip(names, grid.values.shape, strict=True))
    return NetcdfLayout("NETCDF4", sizes, attributes, companions)


def name_and_attributes(grid: Grid, layout: NetcdfLayout) -> tuple[str, dict[str, Any]]:
    """Of the image's own variable."""
    name = storable_names(grid)[0]
    while name in layout.companions or name in layout.dimensions:
        name += "_values"
    return name, layout.attributes | ({"units": grid.units} if grid.units else {})


def write_netcdf(path: Path, grid: Grid) -> None:
    with created(path, grid, layout_of(grid) or new_layout(grid), zlib=True) as image:
        image[...] = grid.values.reshape(image.shape)


@contextlib.contextmanager
def created(path: Path, grid: Grid, layout: NetcdfLayout, **storage: Any) -> Iterator[Any]:
    """The image's variable, still empty, in a new file that holds all that places it."""
    name, attributes = name_and_attributes(grid, layout)
    if grid.values.dtype.kind == "f":
        attributes["_FillValue"] = np.nan
    values = grid.values.reshape(tuple(layout.dimensions.values()))
    with require("netCDF4", "io").Dataset(path, "w", format=layout.data_model) as dataset:
        for key, each in layout.companions.items():
            variable = _create(dataset, key, each)
            variable[...] = each.stored.astype(object if variable.dtype is str else variable.dtype)
        image = Companion(tuple(layout.dimensions), values, attributes)
        yield _create(dataset, name, image, **storage)


def _create(dataset: Any, name: str, like: Companion, **storage: Any) -> Any:
    for dimension, size in zip(like.dimensions, like.stored.shape, strict=True):
        if dimension not in dataset.dimensions:
            dataset.createDimension(dimension, size)
    own, dtype = dict(like.attributes), like.stored.dtype
    variable = dataset.createVariable(
        name,
        str if dtype.kind in "OU" else dtype.newbyteorder("="),
        like.dimensions,
        fill_value=own.pop("_FillValue", None),
        **storage,
    )
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    variable.setncatts(own)
    return variable
