"""HDF5, through h5py."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from nsgrid._data import packing
from nsgrid._util.optional import require
from nsgrid.io._grid import Grid, coordinates, layout_of, with_layout
from nsgrid.io._request import Request
from nsgrid.io.formats.variables import Variable, read_variable, sibling, storable_names

_ATTRIBUTES = (
    *packing.ATTRIBUTES,
    *("units", "coordinates", "bounds", "grid_mapping", "crs_wkt", "spatial_ref"),
)


def read_hdf5(request: Request) -> Grid:
    h5py = require("h5py", "io")
    variables = {}

    def visit(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            variables[key] = _describe(item)

    with request.reading("HDF5"), h5py.File(request.path, "r") as file:
        file.visititems(visit)
        # The walk lists an array once, but NeXus files link it under further names.
        if request.name and isinstance(linked := file.get(request.name), h5py.Dataset):
            visit(request.name.lstrip("/"), linked)
        grid, selection = read_variable(request, variables)
    return with_layout(grid, sibling(selection.key, ""))


def _describe(dataset: Any) -> Variable:
    attributes = {name: dataset.attrs[name] for name in _ATTRIBUTES if name in dataset.attrs}
    # A fill value of 0 is the library's default, not a mark of gaps.
    if dataset.dtype.kind in "iuf" and dataset.fillvalue != 0:
        attributes.setdefault("_FillValue", dataset.fillvalue)
    axes = tuple(scales[0].name.lstrip("/") if len(scales) else None for scales in dataset.dims)
    if "but not a netCDF variable" in str(dataset.attrs.get("NAME")):  # a dimension has no values
        return Variable((), dataset.dtype, lambda index: np.zeros(()))
    return Variable(
        dataset.shape, dataset.dtype, lambda index: np.asarray(dataset[index]), attributes, axes
    )


def write_hdf5(path: Path, grid: Grid) -> None:
    name, *axis_names = storable_names(grid)
    group = layout_of(grid) or ""
    # Built in memory, because the HDF5 library can crash after a failed write, as on a full disk.
    buffer = io.BytesIO()
    with require("h5py", "io").File(buffer, "w") as file:
        image = file.create_dataset(group + name, data=grid.values, compression="gzip")
        if grid.units:
            image.attrs["units"] = grid.units
        if grid.crs:
            file.create_dataset(group + "spatial_ref", data=0).attrs["crs_wkt"] = grid.crs
            image.attrs["grid_mapping"] = "spatial_ref"
        for axis, axis_name in enumerate(axis_names if grid.origin is not None else ()):
            scale = file.create_dataset(group + axis_name, data=coordinates(grid, axis))
            scale.make_scale(axis_name)
            if grid.axis_units[axis]:
                scale.attrs["units"] = grid.axis_units[axis]
            image.dims[axis].attach_scale(scale)
    path.write_bytes(buffer.getbuffer())
