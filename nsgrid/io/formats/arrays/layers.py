"""The dimension of layers in a file of arrays, apart from the layout of any one layer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.attributes import text_of
from nsgrid._data.axis_names import counts_layers
from nsgrid._data.dataarrays import Coordinate
from nsgrid._data.times import is_time
from nsgrid.io._dates import dates_in, decoded, encoded
from nsgrid.io._grid import Grid, layout_of, with_layers, with_layout
from nsgrid.io._layers import LayerAxis, as_layers
from nsgrid.io._metadata import plain
from nsgrid.io.formats.arrays.layout import CfLayout, Companion, storable
from nsgrid.io.formats.arrays.selection import Selection
from nsgrid.io.formats.arrays.variables import Contents, base, sibling

_BOUNDS = "bounds", "climatology"


def read_layers(header: Grid, contents: Contents, selection: Selection, axis: int) -> Grid:
    """The header of the stack along this stored axis."""
    count, layout = contents.variables[selection.key].shape[axis], layout_of(header)
    dim = base(selection.axes[axis] or "")
    if layout is not None and dim in layout.dimensions:
        header, coords = _without(header, [dim])
    else:
        coords = _vectors_beside(contents, selection, count)
        dim = next(iter(coords), "")
        coords = {key: each._replace(dims=(dim,)) for key, each in coords.items()}
    layers = along(dim, coords, count, header.units, selection.names)
    return with_layers(header, replace(layers, last=axis > max(selection.image_axes)))


def along(
    dim: str, coords: dict[str, Coordinate], count: int, units: str, names: tuple[str, ...] = ()
) -> LayerAxis:
    """With the times and the names that the arrays along their dimension give."""
    own_first = sorted(coords, key=lambda key: key != dim)
    vectors = {key: coords[key] for key in own_first if coords[key].dims == (dim,)}
    times = next((decoded(*c[1:]) for key, c in vectors.items() if is_time(key, *c[1:])), None)
    texts = {
        key: tuple(text_of(each).strip() for each in c.values)
        for key, c in vectors.items()
        if c.values.dtype.kind in "SUOT" and not is_time(key, *c[1:])
    }
    each_ones = texts.pop("units", (units,) * count)
    names = next(iter(texts.values()), ()) if not names or names == each_ones else names
    names = names or ("",) * count
    times = dates_in(names) if times is None else times
    return LayerAxis(names, each_ones, ({},) * count, times, dim, coords)


def _vectors_beside(contents: Contents, selection: Selection, count: int) -> dict[str, Coordinate]:
    """Where a file declares no dimensions, such as `time` or `band` beside the stack."""
    return {
        base(key): Coordinate((), each.load_all(), plain(each.attributes))
        for key, each in contents.variables.items()
        if each.shape == (count,)
        and key == sibling(selection.key, base(key))
        and key not in selection.axes
        and (
            base(key) in ("name", "units")
            or counts_layers(base(key), each.attributes)
            or is_time(base(key), np.zeros(0, each.dtype), each.attributes)
        )
    }


def as_one_layer(header: Grid) -> Grid:
    """An image as a stack of one layer, which takes over its time from the layout."""
    layers, layout = as_layers(header), layout_of(header)
    if not isinstance(layout, CfLayout):
        return header
    for key, each in layout.companions.items():
        values = each.stored.reshape(-1)
        single = values.size == 1 and not set(each.dimensions) & set(layout.plane)
        if single and is_time(key, values, each.attributes):
            header, coords = _without(header, [key, *each.dimensions])
            if each.dimensions != (key,):
                coords = {key: Coordinate((key,), values, each.attributes)}
            times = decoded(values, each.attributes)
            return with_layers(header, replace(layers, times=times, dim=key, coords=coords))
    return header


def _without(header: Grid, names: list[str]) -> tuple[Grid, dict[str, Coordinate]]:
    """Less these dimensions or arrays and all arrays along them, which are returned."""
    layout: CfLayout = layout_of(header)
    taken = {
        key: Coordinate(each.dimensions, each.stored, each.attributes)
        for key, each in layout.companions.items()
        if {key, *each.dimensions} & set(names)
    }
    listed = [key for key in layout.attributes.get("coordinates", "").split() if key not in taken]
    links = layout.attributes | {"coordinates": " ".join(listed)}
    layout = replace(
        layout,
        dimensions={key: n for key, n in layout.dimensions.items() if key not in names},
        attributes={key: text for key, text in links.items() if text},
        companions={key: each for key, each in layout.companions.items() if key not in taken},
    )
    return with_layout(header, layout), taken


def arrays_along(layers: LayerAxis, taken: Mapping[str, Any]) -> tuple[str, dict[str, Coordinate]]:
    """The dimension, and the file's own arrays with others for what those do not say.

    The new ones avoid the names that are `taken`.
    """
    coords = dict(layers.coords)
    said = along(layers.dim, coords, len(layers), layers.units[0])

    def free(name: str) -> str:
        return free(f"layer_{name}") if name in taken or name in coords else name

    dim = layers.dim if coords or layers.dim not in taken else ""
    dim = dim or free("band" if layers.times is None else "time")
    if layers.times is not None and not any(is_time(k, *c[1:]) for k, c in coords.items()):
        coords[free("time")] = Coordinate((dim,), *encoded(layers.times))
    if len(set(layers.names)) > 1 and layers.names != said.names:
        key = "name" if dim in coords or layers.times is not None else dim
        coords[free(key)] = Coordinate((dim,), np.array(layers.names), {})
    if layers.units != said.units:
        coords[free("units")] = Coordinate((dim,), np.array(layers.units), {})
    return dim, coords


def with_layer_dimension(layout: CfLayout, layers: LayerAxis) -> CfLayout:
    dim, coords = arrays_along(layers, {**layout.dimensions, **layout.companions})
    companions = {key: _companion(*each) for key, each in coords.items()}
    bounds = {str(each.attrs.get(link)) for each in coords.values() for link in _BOUNDS}
    listed = layout.attributes.get("coordinates", "").split()
    listed += [key for key in coords if key != dim and key not in bounds]
    own = {dim: len(layers)}
    has_text = any(each.stored.dtype.kind == "O" for each in companions.values())
    return replace(
        layout,
        # The classic data model has neither strings nor integers of 64 bits.
        data_model="NETCDF4" if has_text or coords.keys() - layers.coords else layout.data_model,
        dimensions=layout.dimensions | own if layers.last else own | layout.dimensions,
        attributes=layout.attributes | ({"coordinates": " ".join(listed)} if listed else {}),
        companions=companions | layout.companions,
    )


def _companion(dims: tuple[Any, ...], values: NDArray[Any], attrs: dict[Any, Any]) -> Companion:
    if values.dtype.kind in "Mm" or (values.size and hasattr(values.flat[0], "timetuple")):
        numbers, meaning = encoded(values.ravel())
        values, attrs = numbers.reshape(values.shape), attrs | meaning
    return Companion(tuple(map(str, dims)), storable(values), plain(attrs))
