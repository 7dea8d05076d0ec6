"""Between a DataArray's labels and a file's header, so that both go by the same CF rules."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data import packing
from nsgrid._data.dataarrays import Coordinate, Frame
from nsgrid.io._grid import Grid, as_read, blank, layout_of, metadata_of
from nsgrid.io._request import Request
from nsgrid.io.formats.arrays.layout import CfLayout
from nsgrid.io.formats.arrays.reading import describe
from nsgrid.io.formats.arrays.selection import Selection
from nsgrid.io.formats.arrays.variables import Contents, Variable

# The image needs a key that no coordinate has.
_IMAGE = ""


def header_of(
    request: Request, frame: Frame, shape: tuple[int, int], attributes: Mapping[Any, Any]
) -> Grid:
    """That of a DataArray with these labels and attributes."""

    def key(name: Hashable) -> str:
        return str(name).replace("/", "_")

    dims = key(frame.dims[0]), key(frame.dims[1])
    variables = {
        key(name): _variable(each.values, each.attrs, tuple(map(key, each.dims)))
        for name, each in frame.coords.items()
    }
    mapping = frame.encoding.get("grid_mapping") or attributes.get("grid_mapping") or "spatial_ref"
    links = {
        "grid_mapping": mapping if mapping in variables else "",
        "coordinates": " ".join(name for name in variables if name not in dims),
    }
    variables[_IMAGE] = _variable(blank(shape), {**attributes, **links}, dims)
    selection = Selection(_IMAGE, (slice(None),) * 2, (0, 1), shape, dims, str(frame.name or ""))
    header = describe(request, Contents(variables), selection, request.warn)
    return as_read(replace(header, axis_names=dims), None, "xarray")


def _variable(
    values: NDArray[Any], attributes: Mapping[Any, Any], dims: tuple[str, ...]
) -> Variable:
    if values.dtype.kind == "M":
        values = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
        attributes = {**attributes, "units": "seconds since 1970-01-01"}
    array = np.asarray(values)
    return Variable(
        array.shape, array.dtype, lambda index: np.asarray(array[index]), attributes, dims
    )


def frame_of(header: Grid, transposed: bool) -> Frame:
    """The labels that xarray would give the image of a NetCDF file or a Zarr group."""
    layout: CfLayout = layout_of(header).squeezed()
    coords: dict[Hashable, Coordinate] = {}
    for name, each in layout.companions.items():
        if set(each.dimensions) <= set(layout.plane):
            values, own = each.stored, each.attributes
            if packing.scale_and_offset(own) != (1, 0):
                values = packing.decode(values, own, None, lambda message: None)
            rest = {key: own[key] for key in own if key not in (*packing.ATTRIBUTES, "bounds")}
            coords[name] = Coordinate(each.dimensions, values, dict(rest.items()))
    attributes = metadata_of(header).image | ({"units": header.units} if header.units else {})
    mapping = {key: text for key, text in layout.attributes.items() if key == "grid_mapping"}
    return Frame(
        layout.plane,
        transposed,
        coords,
        header.name,
        dict(attributes.items()),
        dict(mapping.items()),
    )
