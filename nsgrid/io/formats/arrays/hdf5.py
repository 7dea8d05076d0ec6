"""HDF5, through h5py."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nsgrid._data.attributes import text_of
from nsgrid._data.packing import DEFAULT_FILL
from nsgrid._util.optional import require
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Grid, layout_of, metadata_of
from nsgrid.io._layers import in_stored_order
from nsgrid.io._request import Request
from nsgrid.io.formats.arrays.layout import name_and_attributes
from nsgrid.io.formats.arrays.variables import Contents, Variable, sibling


@contextlib.contextmanager
def opened(request: Request) -> Iterator[Contents]:
    h5py = require("h5py", "io")
    variables: dict[str, Variable] = {}

    def visit(key: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        if "but not a netCDF variable" not in text_of(item.attrs.get("NAME")):  # a bare dimension
            variables[key] = _describe(file, key, item)

    with request.reading("HDF5"), h5py.File(request.path, "r") as file:
        if request.only:
            yield Contents({request.only: _describe(file, request.only, file[request.only])})
            return
        file.visititems(visit)
        # The walk lists an array once, but NeXus files link it under further names.
        name = request.name or ""
        for key in filter(None, (name.lstrip("/"), name.lstrip("/").partition(":")[0])):
            if isinstance(linked := file.get(key), h5py.Dataset):
                for other in file[key.rpartition("/")[0] or "/"]:
                    visit(sibling(key, other), file.get(sibling(key, other)))
                visit(key, linked)
        yield Contents(variables, _attributes(file))


def _attributes(owner: Any) -> dict[str, Any]:
    found = {}
    for name in owner.attrs:
        with contextlib.suppress(OSError, TypeError):  # of a type that h5py does not read
            if type(value := owner.attrs[name]).__name__ != "Empty":
                found[name] = value
    return found


def _describe(file: Any, key: str, dataset: Any) -> Variable:
    attributes = _attributes(dataset)
    # A fill value of 0 is the library's default, not a mark of gaps.
    if dataset.dtype.kind in "iuf" and dataset.fillvalue != 0 and "_FillValue" not in attributes:
        attributes[DEFAULT_FILL] = dataset.fillvalue
    axes = [
        dim[0].name.lstrip("/") if len(dim) else sibling(key, dim.label) if dim.label else None
        for dim in dataset.dims
    ]
    if not any(axes) and dataset.ndim > 1:  # NeXus lists them on the group, with "." for none.
        listed = file[key.rpartition("/")[0] or "/"].attrs.get("axes")
        names = text_of(listed).replace(":", " ").split()
        if len(names) == dataset.ndim:
            axes = [None if name == "." else sibling(key, name) for name in names]
    return Variable(
        dataset.shape,
        dataset.dtype,
        lambda index: np.asarray(dataset[index]),
        attributes,
        tuple(axes),
    )


def linked_files(path: Path) -> list[Path]:
    """The files that its external links and its virtual or external data sets lead to."""
    h5py = require("h5py", "io")
    names, seen = [], set()
    with h5py.File(path, "r") as file:
        groups = [file]
        for group in groups:
            for name in group:
                if isinstance(link := group.get(name, getlink=True), h5py.ExternalLink):
                    names.append(link.filename)
                elif isinstance(item := group.get(name), h5py.Dataset):
                    names += [each[0] for each in item.external or ()]
                    names += (
                        [each.file_name for each in item.virtual_sources()]
                        if item.is_virtual
                        else []
                    )
                elif isinstance(item, h5py.Group) and item not in seen:
                    seen.add(item)
                    groups.append(item)
    return [path.parent / name for name in names]


def write_hdf5(path: Path, grid: Grid, encoding: Encoding) -> None:
    h5py, layout = require("h5py", "io"), layout_of(grid)
    name, attributes = name_and_attributes(grid, layout, encoding)
    # Built in memory, because the HDF5 library can crash after a failed write, as on a full disk.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(metadata_of(grid).file)
        group = file.require_group(layout.group or "/")
        image = group.create_dataset(name, data=in_stored_order(grid), compression="gzip")
        image.attrs.update(attributes)
        if image.ndim == 2 and layout.companions:
            image.dims[0].label, image.dims[1].label = layout.plane
        for key, each in layout.companions.items():
            dtype = h5py.string_dtype() if each.stored.dtype.kind == "O" else None
            companion = group.create_dataset(key, data=each.stored, dtype=dtype)
            companion.attrs.update(each.attributes)
            if each.dimensions == (key,) and key in layout.dimensions:
                companion.make_scale(key)
                image.dims[list(layout.dimensions).index(key)].attach_scale(companion)
            else:
                for axis, dimension in zip(companion.dims, each.dimensions, strict=True):
                    axis.label = dimension
    path.write_bytes(buffer.getbuffer())
