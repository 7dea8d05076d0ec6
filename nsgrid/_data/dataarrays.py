"""xarray's DataArrays in and out: what labels an image, and how other grids line up with it."""

import sys
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.axis_names import axis_of
from nsgrid._data.geometry import Spacing
from nsgrid._data.lattice import even_step, slack
from nsgrid._data.packing import gap_markers, marked_gaps, meant_type
from nsgrid._util.checks import as_array
from nsgrid._util.optional import require

_PLACE = ("grid_mapping", "crs", "transform", "AREA_OR_POINT")
_SCALE = (*_PLACE, "units", "scale_factor")
# The attributes of the image that stay true of each kind of result.
_KEPT = {
    "labels": _PLACE,
    "differences": _SCALE,
    "values": (*_SCALE, "add_offset", "long_name", "standard_name"),
}


class Coordinate(NamedTuple):
    dims: tuple[Hashable, ...]
    values: NDArray[Any]
    attrs: dict[Any, Any]


@dataclass(frozen=True, eq=False)
class Frame:
    """A DataArray less its values, as plain data. Without `dims`, it stands for a plain array."""

    #: Those of the rows and of the columns.
    dims: tuple[Hashable, ...] = ()
    #: Whether the user's array has them the other way round.
    transposed: bool = False
    coords: dict[Hashable, Coordinate] = field(default_factory=dict)
    name: Hashable = None
    attrs: dict[Hashable, Any] = field(default_factory=dict)
    encoding: dict[Hashable, Any] = field(default_factory=dict)

    def axes(self) -> list[tuple[str, NDArray[Any], str]]:
        """The name, positions and units of each dimension that has coordinates."""
        found = ((str(dim), self.coords[dim]) for dim in self.dims if dim in self.coords)
        return [(name, each.values, str(each.attrs.get("units", ""))) for name, each in found]

    def label(
        self,
        grids: NDArray[Any],
        kind: Literal["values", "differences", "labels"] = "values",
        name: str | None = None,
    ) -> Any:
        """A grid, or a stack of draws, in the form that the image came in."""
        if not self.dims:
            return grids.swapaxes(-1, -2) if self.transposed else grids
        stack = ("draw",) * (grids.ndim - 2)
        array = require("xarray", "xarray").DataArray(
            grids,
            dims=stack + self.dims,
            coords={
                key: (each.dims, each.values.copy(), each.attrs)
                for key, each in self.coords.items()
                if key not in stack
            },
            name=name or self.name,
            attrs={key: value for key, value in self.attrs.items() if key in _KEPT[kind]},
        )
        array.encoding.update(self.encoding)
        order = self.dims[::-1] if self.transposed else self.dims
        return array.transpose(*stack, *order, transpose_coords=False)

    def align(self, grids: Any, name: str, shape: tuple[int, ...]) -> Any:
        """A grid, or a stack, list or mapping of them, with its pixels in the image's order.

        A DataArray goes by its coordinates, and is NaN where they do not reach. Others go by
        position.
        """
        if grids is None or isinstance(grids, str):
            return grids
        if isinstance(grids, Mapping):
            # A Dataset may hold its CRS as a variable without dimensions.
            return {
                key: self.align(grid, f"{name}[{key!r}]", shape)
                for key, grid in grids.items()
                if not (is_labelled(grid) and grid.ndim == 0)
            }
        if isinstance(grids, list | tuple) and any(map(is_labelled, grids)):
            return [self.align(grid, f"{name}[{i}]", shape) for i, grid in enumerate(grids)]
        if is_labelled(grids):
            grids = with_gaps(squeezed(grids, keep=self.dims))
            return self._by_coordinates(grids, name, shape).values if self.dims else grids.values
        if self.transposed and (array := as_array(grids, name)).ndim >= 2:
            return array.swapaxes(-1, -2)
        return grids

    def _by_coordinates(self, array: Any, name: str, shape: tuple[int, ...]) -> Any:
        others = [dim for dim in array.dims if dim not in self.dims]
        array = array.squeeze([dim for dim in others if array.sizes[dim] == 1])
        others = [dim for dim in others if dim in array.dims]
        if (others and array.ndim != 3) or len(others) > 1:
            raise ValueError(
                f"{name} has the dimensions {array.dims}, but must have those of y, {self.dims}. "
                "Rename them, or pass its .values to match pixels by position."
            )
        for dim, length in zip(self.dims, shape, strict=True):
            if dim not in array.dims:
                array = array.drop_vars(dim, errors="ignore").expand_dims({dim: length})
            elif dim in array.coords and dim in self.coords:
                array = _reindexed(array, dim, self.coords[dim].values, name)
        return array.transpose(*others, *self.dims)


def unlabel(y: Any, spacing: Spacing | None) -> tuple[Any, Spacing, Frame]:
    """The image as [row, column], still unloaded; its spacing, unless given; and its labels."""
    if not is_labelled(y):
        return y, 1 if spacing is None else spacing, Frame()
    y = squeezed(y)
    if y.ndim != 2:
        raise ValueError(
            f"y has the dimensions {dict(y.sizes)}, but must have two besides those of length 1. "
            "Select one layer, with .sel or .isel."
        )
    transposed = [axis_along(y, dim) for dim in y.dims] == [1, 0]
    if transposed:
        y = y.transpose(transpose_coords=False)
    if spacing is None:
        dy, dx = (_step(y, dim) for dim in y.dims)
        spacing = dy or abs(dx or 1), dx or abs(dy or 1)
    frame = Frame(
        y.dims,
        transposed,
        {k: Coordinate(c.dims, np.array(c.values), dict(c.attrs)) for k, c in y.coords.items()},
        y.name,
        {key: value for key, value in y.attrs.items() if key in _KEPT["values"]},
        {key: value for key, value in y.encoding.items() if key == "grid_mapping"},
    )
    return with_gaps(y), spacing, frame


def is_labelled(value: Any) -> bool:
    # Whoever holds a DataArray has imported xarray, so there is no need to.
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def axis_along(array: Any, dim: Hashable) -> int | None:
    """0 if `dim` is y and 1 if it is x, by its CF attribute or else by its name."""
    return axis_of(str(dim), array[dim].attrs)


def squeezed(array: Any, keep: tuple[Hashable, ...] = (), least: int = 2) -> Any:
    """Without dimensions of length 1, but for those that a single row or column needs."""
    single = [dim for dim in array.dims if array.sizes[dim] == 1]
    single.sort(key=lambda dim: (dim in keep, axis_along(array, dim) is not None))
    return array.squeeze(single[: max(array.ndim - least, 0)])


def with_gaps(array: Any) -> Any:
    """With NaN for a no-data value that xarray was not asked to decode, and `_Unsigned` heeded."""
    if array.dtype.kind not in "iuf":
        return array
    dtype = meant_type(array.dtype, array.attrs)
    meant = array if dtype == array.dtype else array.astype(dtype)
    if not gap_markers(array.attrs):
        return meant
    gaps = require("xarray", "xarray").apply_ufunc(
        marked_gaps,
        array,
        kwargs={"attributes": array.attrs},
        dask="parallelized",
        output_dtypes=[bool],
    )
    return meant.astype(float).where(~gaps)


def _step(array: Any, dim: Hashable) -> float | None:
    if array.sizes[dim] < 2:
        return None
    stored = array[dim].values
    remedy = "or pass spacing= to take the pixels as evenly spaced."
    if stored.dtype.kind not in "iuf":
        raise ValueError(
            f"The coordinate {dim!r} holds {stored.dtype} values, but a spacing can only be read "
            f"from numbers. Convert it, {remedy}"
        )
    if (step := even_step(stored, name=str(dim), warn=warnings.warn)) is None:
        steps = np.diff(stored.astype(float))
        raise ValueError(
            f"The coordinate {dim!r} is uneven, with steps from {steps.min():g} to "
            f"{steps.max():g}, but must be evenly spaced. Sort it, reindex or interpolate onto a "
            f"regular grid, {remedy}"
        )
    return step


def _reindexed(array: Any, dim: Hashable, wanted: NDArray[Any], name: str) -> Any:
    own = array[dim].values
    if np.array_equal(own, wanted):
        return array
    if not array.indexes[dim].is_unique:
        raise ValueError(f"{name} repeats a value of {dim!r}, so it cannot be aligned with y.")
    options: dict[str, Any] = {}
    if own.dtype.kind in "iuf" and wanted.dtype.kind in "iuf":
        steps = np.diff(np.unique(wanted if len(wanted) > 1 else own).astype(float))
        step = steps.min() if len(steps) else 0
        options = {"method": "nearest", "tolerance": max(slack(own, step), slack(wanted, step))}
        array, wanted = array.assign_coords({dim: own.astype(float)}), wanted.astype(float)
    array = array.sortby(dim)
    if (array.indexes[dim].get_indexer(wanted, **options) < 0).all():
        raise ValueError(
            f"{name} has {dim!r} from {own[0]} to {own[-1]}, and y from {wanted[0]} to "
            f"{wanted[-1]}, but they share no pixel. Resample it, as .interp_like(y) does."
        )
    return array.reindex({dim: wanted}, **options)
