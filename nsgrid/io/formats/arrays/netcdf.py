"""NetCDF, through netCDF4."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.packing import DEFAULT_FILL
from nsgrid._util.optional import require
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Block, Grid, Sink, layout_of, metadata_of
from nsgrid.io._request import Request
from nsgrid.io.formats.arrays.classic import check_complete
from nsgrid.io.formats.arrays.layout import Companion, chunks, name_and_attributes
from nsgrid.io.formats.arrays.variables import Contents, Index, Variable, find

_LOCK = threading.Lock()


@contextlib.contextmanager
def _alone() -> Iterator[None]:
    """The library is not safe in threads, and xarray may be calling it under a lock of its own."""
    locks = sys.modules.get("xarray.backends.locks")
    with _LOCK, getattr(locks, "NETCDFC_LOCK", contextlib.nullcontext()):
        yield


@contextlib.contextmanager
def opened(request: Request) -> Iterator[Contents]:
    netcdf = require("netCDF4", "io")
    with request.reading("NetCDF"), _alone():
        check_complete(request.path)
        with netcdf.Dataset(request.path.resolve()) as dataset:
            dataset.set_auto_maskandscale(False)
            dataset.set_auto_chartostring(False)
            stored = dict(_walk(dataset))
            variables = {key: _describe(key, stored) for key in stored}
            yield Contents(variables, _attributes(dataset), dataset.data_model)


def _walk(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield prefix + name, variable
    for name, child in group.groups.items():
        yield from _walk(child, f"{prefix}{name}/")


def _attributes(owner: Any) -> dict[str, Any]:
    found = {}
    for name in owner.ncattrs():
        with contextlib.suppress(KeyError):  # of a type that netCDF4 does not read
            found[name] = owner.getncattr(name)
    return found


def _load(variable: Any, index: Index) -> NDArray[Any]:
    return np.asarray(variable[index or ...])


def _describe(key: str, stored: dict[str, Any]) -> Variable:
    variable = stored[key]
    dtype, attributes = np.dtype(variable.dtype), _attributes(variable)
    # Bytes have too few values to spare one, so their default marks no gap.
    if dtype.kind in "iuf" and dtype.itemsize > 1 and "_FillValue" not in attributes:
        attributes[DEFAULT_FILL] = require("netCDF4", "io").default_fillvals[dtype.str[1:]]
    axes = tuple(find(stored, key, name) or name for name in variable.dimensions)
    return Variable(variable.shape, dtype, functools.partial(_load, variable), attributes, axes)


@contextlib.contextmanager
def created(path: Path, grid: Grid, encoding: Encoding, side: int | None) -> Iterator[Sink]:
    layout = layout_of(grid)
    name, attributes = name_and_attributes(grid, layout, encoding)
    shape = tuple(layout.dimensions.values())
    storage: dict[str, Any] = {"chunksizes": chunks(shape, side)} if side else {"zlib": True}
    # The classic data model has no unsigned types.
    model = "NETCDF4" if encoding.dtype.startswith("u") else layout.data_model

    def sink(window: Block, stored: NDArray[Any]) -> None:
        with _alone():
            image[*window[:-2], ..., *window[-2:]] = stored.reshape(
                *stored.shape[:-2], *shape[len(window) - 2 : -2], *stored.shape[-2:]
            )

    netcdf = require("netCDF4", "io")
    with _alone():
        dataset = netcdf.Dataset(path, "w", format=model)
    try:
        with _alone():
            dataset.setncatts(metadata_of(grid).file)
            for key, each in layout.companions.items():
                _create(dataset, key, each)[...] = each.stored
            empty = np.broadcast_to(np.zeros((), encoding.dtype), shape)
            own = Companion(tuple(layout.dimensions), empty, attributes)
            image = _create(dataset, name, own, **storage)
        yield sink
    finally:
        with _alone():
            dataset.close()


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
