"""The arrays that place an image by the CF conventions, kept from an input or made for a grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.attributes import numbers_of, text_of
from nsgrid._util.memory import check_memory
from nsgrid.io._crs import cf_mapping
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Grid, coordinates, metadata_of
from nsgrid.io._metadata import plain
from nsgrid.io.formats.arrays.selection import Selection
from nsgrid.io.formats.arrays.variables import Contents, base, find, sibling

_LINKS = "grid_mapping", "coordinates"
_STANDARD_NAMES = {
    "latitude_longitude": ("latitude", "longitude"),
    "rotated_latitude_longitude": ("grid_latitude", "grid_longitude"),
}


@dataclass(frozen=True)
class Companion:
    """A variable that places the image: a coordinate, its bounds, or the grid mapping."""

    dimensions: tuple[str, ...]
    stored: NDArray[Any]
    attributes: dict[str, Any]


@dataclass(frozen=True)
class CfLayout:
    data_model: str
    #: With their lengths: those of the layers first, then the rows and the columns.
    dimensions: dict[str, int]
    #: Those by which the image names its companions.
    attributes: dict[str, Any]
    companions: dict[str, Companion]
    #: The path of the image's group, with its slash.
    group: str = ""

    @property
    def plane(self) -> tuple[str, ...]:
        return tuple(self.dimensions)[-2:]

    @property
    def mapping(self) -> dict[str, Any]:
        """The attributes of the grid mapping."""
        names = re.findall(r"[^\s:]+", self.attributes.get("grid_mapping", ""))
        found = self.companions.get(names[0]) if names else None
        return found.attributes if found else {}

    @property
    def transform(self) -> list[float] | None:
        """GDAL's affine transform, which counts only where there are no coordinate vectors."""
        numbers = numbers_of(self.mapping.get("GeoTransform"))
        usable = numbers.size == 6 and not set(self.plane) & set(self.companions)
        return numbers.astype(float).tolist() if usable else None

    def transposed(self) -> "CfLayout":
        *layers, rows, columns = self.dimensions.items()
        return replace(self, dimensions=dict([*layers, columns, rows]))

    def squeezed(self) -> "CfLayout":
        """With a layer's time, depth and so on as scalar coordinates, not axes of length 1."""
        single = [name for name in tuple(self.dimensions)[:-2] if self.dimensions[name] == 1]
        companions = {
            name: Companion(
                tuple(dim for dim in each.dimensions if dim not in single),
                each.stored.squeeze(tuple(i for i, d in enumerate(each.dimensions) if d in single)),
                each.attributes,
            )
            for name, each in self.companions.items()
        }
        listed = self.attributes.get("coordinates", "").split()
        listed += [name for name in single if name in companions and name not in listed]
        return replace(
            self,
            dimensions={name: n for name, n in self.dimensions.items() if name not in single},
            attributes=self.attributes | ({"coordinates": " ".join(listed)} if listed else {}),
            companions=companions,
        )


def read_layout(contents: Contents, selection: Selection) -> CfLayout | None:
    variables, image = contents.variables, contents.variables[selection.key]
    if len(selection.image_axes) < 2:
        return None
    keys = dict(enumerate(selection.axes))
    plane = [
        base(keys[a] or default) for a, default in zip(selection.image_axes, "yx", strict=True)
    ]
    layers = {base(key): a for a, key in keys.items() if key and a not in selection.image_axes}
    if len({*plane, *layers}) < 2 + len(layers):
        return None
    parts = {name: selection.index[axis] for name, axis in layers.items()}
    sizes = {name: len(range(image.shape[axis])[parts[name]]) for name, axis in layers.items()}
    sizes |= dict(zip(plane, selection.shape, strict=True))
    links = {name: image.text(name) for name in _LINKS if image.text(name)}
    named = " ".join(links.values()).replace(":", " ").split()
    wanted = [*selection.axes, *(find(variables, selection.key, name) for name in named)]
    companions: dict[str, Companion] = {}
    lengths = dict(sizes)
    while wanted:
        key = wanted.pop(0)
        if key is None or key not in variables or key == selection.key or base(key) in companions:
            continue
        variable, name = variables[key], base(key)
        dims = tuple(base(each or "") for each in variable.axes)
        if len(dims) != len(variable.shape) or not all(dims):
            dims = tuple(f"{name}_{axis}" for axis in range(len(variable.shape)))
            if len(dims) == 1 and name in sizes:
                dims = (name,)
            elif variable.shape == selection.shape:
                dims = tuple(plane)
        check_memory(
            8 * int(np.prod(variable.shape, dtype=float)), f"The variable {name}", "Crop the file."
        )
        stored = storable(variable.load(tuple(parts.get(dim, slice(None)) for dim in dims)))
        if any(lengths.setdefault(dim, n) != n for dim, n in zip(dims, stored.shape, strict=True)):
            continue
        companions[name] = Companion(dims, stored, plain(variable.attributes))
        wanted += [find(variables, key, each) for each in variable.text("bounds").split()]
    return CfLayout(contents.data_model, sizes, links, companions, sibling(selection.key, ""))


def storable(stored: NDArray[Any]) -> NDArray[Any]:
    """In a type that NetCDF, HDF5 and Zarr all have."""
    if stored.dtype.kind == "b" or stored.dtype == "f2":
        return stored.astype("i1" if stored.dtype.kind == "b" else "f4")
    if stored.dtype.kind in "iuf" or stored.dtype == "S1":
        return stored.astype(stored.dtype.newbyteorder("="))
    return np.array([text_of(each) for each in stored.flat], object).reshape(stored.shape)


def new_layout(grid: Grid, transform: Sequence[float] | None = None) -> CfLayout:
    """From the grid's spacing and origin, or for a rotated raster from its transform."""
    names = storable_names(grid)[1:]
    mapping = cf_mapping(grid.crs) if grid.crs else {}
    kind = mapping.get("grid_mapping_name")
    companions = {}
    for axis, name in enumerate(names if grid.origin is not None else ()):
        own, units = {"axis": "YX"[axis]}, grid.axis_units[axis]
        if kind:
            projected = f"projection_{'yx'[axis]}_coordinate"
            own["standard_name"] = _STANDARD_NAMES.get(kind, (projected, projected))[axis]
        if kind == "latitude_longitude" and not units:
            units = "degrees"
        if units == "degrees" and kind != "rotated_latitude_longitude":
            units = ("degrees_north", "degrees_east")[axis]
        if units:
            own["units"] = units.replace("US survey foot", "US_survey_foot")
        companions[name] = Companion((name,), coordinates(grid, axis), own)
    if transform:
        mapping |= {"GeoTransform": " ".join(map(repr, transform))}
    layout = CfLayout("NETCDF4", dict(zip(names, grid.values.shape, strict=True)), {}, companions)
    return with_mapping(layout, mapping)


def with_mapping(layout: CfLayout, mapping: dict[str, Any]) -> CfLayout:
    if not mapping:
        return layout
    listed = f"{layout.attributes.get('coordinates', '')} spatial_ref".strip()
    companion = Companion((), np.zeros((), np.int32), plain(mapping))
    return replace(
        layout,
        attributes={"grid_mapping": "spatial_ref", "coordinates": listed},
        companions=layout.companions | {"spatial_ref": companion},
    )


def name_and_attributes(
    grid: Grid, layout: CfLayout, encoding: Encoding
) -> tuple[str, dict[str, Any]]:
    """Of the image's own variable."""
    name = storable_names(grid)[0]
    while name in layout.companions or name in layout.dimensions:
        name += "_values"
    units = {"units": grid.units} if grid.units else {}
    return name, metadata_of(grid).image | layout.attributes | units | encoding.attributes()


def storable_names(grid: Grid) -> tuple[str, str, str]:
    """Distinct names, legal in any of these formats, for the image and its y and x."""
    wanted = zip((grid.name, *grid.axis_names), ("values", "y", "x"), strict=True)
    name, y, x = (re.sub(r"^\W+|[/\x00-\x1f\x7f]", "", a)[:60].strip() or b for a, b in wanted)
    if y == x:
        y, x = "y", "x"
    return (f"{name}_values" if name in (y, x) else name), y, x


def chunks(shape: tuple[int, ...], side: int) -> tuple[int, ...]:
    """One tile of one layer, so that no chunk is written twice."""
    return *(1 for _ in shape[:-2]), *(min(side, n) for n in shape[-2:])
