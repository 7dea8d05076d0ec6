"""A stack of layers on one grid, from whatever the user passed, and results in the same form."""

import dataclasses
import sys
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.dataarrays import (
    Coordinate,
    Frame,
    axis_along,
    is_labelled,
    squeezed,
    unlabel,
    with_gaps,
)
from nsgrid._data.geometry import Spacing
from nsgrid._data.times import as_times, is_time
from nsgrid._util.checks import Array, as_array, as_real, reject
from nsgrid._util.optional import require

_LAYER_DIMS = ("band", "layer", "variable", "channel", "element", "wavelength")


@dataclasses.dataclass(frozen=True, eq=False)
class StackFrame:
    """A stack less its values, as plain data."""

    shape: tuple[int, int, int]
    #: The labels of any one layer.
    frame: Frame
    #: One for each layer, all different: its key or coordinate, or else its number.
    names: tuple[str, ...]
    #: In the layers' order, which may be unsorted and may repeat. None if there are no times.
    times: Array | None = None
    #: A DataArray's dimension of layers, its place among the three, and its coordinates.
    dim: Hashable = None
    axis: int = 0
    coords: dict[Hashable, Coordinate] = dataclasses.field(default_factory=dict)

    def label(
        self,
        stack: NDArray[Any],
        kind: Literal["values", "differences", "labels"] = "values",
        name: str | None = None,
    ) -> Any:
        """(layers, rows, columns), or draws of that, in the form that the stack came in."""
        if not self.frame.dims:
            return stack
        layer = self.frame.label(np.broadcast_to(0, self.shape[1:]), kind, name)
        draws = ("draw",) * (stack.ndim - 3)
        array = require("xarray", "xarray").DataArray(
            stack,
            dims=(*draws, self.dim, *self.frame.dims),
            coords={
                **{key: each.variable for key, each in layer.coords.items()},
                **{key: (c.dims, c.values.copy(), c.attrs) for key, c in self.coords.items()},
            },
            name=layer.name,
            attrs=layer.attrs,
        )
        array.encoding.update(layer.encoding)
        order = [*layer.dims[: self.axis], self.dim, *layer.dims[self.axis :]]
        return array.transpose(*draws, *order, transpose_coords=False)

    def align(self, grids: Any, name: str) -> NDArray[Any]:
        """One grid for all layers, or one for each, in the order of the stack's pixels."""
        if self.frame.dims and is_labelled(grids) and self.dim in grids.dims:
            own, wanted = grids[self.dim].values, self.coords.get(self.dim)
            if wanted and self.dim in grids.coords and not np.array_equal(own, wanted.values):
                if len(set(own)) < len(own) or not np.isin(wanted.values, own).all():
                    raise ValueError(
                        f"{name} must have each value of y's {self.dim!r} once. Resample it, as "
                        ".interp_like(y) does."
                    )
                grids = grids.sel({self.dim: wanted.values})
        elif not is_labelled(grids) and (grids := as_array(grids, name)).ndim == 3:
            grids = np.moveaxis(grids, self.axis, 0)
        array = as_array(self.frame.align(grids, name, self.shape[1:]), name)
        if array.shape not in (self.shape, self.shape[1:]):
            raise ValueError(
                f"{name} has shape {array.shape}, but must be one grid for all layers, "
                f"{self.shape[1:]}, or one for each, {self.shape}."
            )
        return array

    def covariates(self, covariates: Any) -> dict[str, Array]:
        """Named grids or stacks, from None, one of them, a list (x0, x1, …) or a mapping.

        An array of grids that is not of the stack's shape holds several covariates.
        """
        if covariates is None:
            return {}
        if not isinstance(covariates, Mapping):
            several = isinstance(covariates, list | tuple)
            if is_labelled(covariates):
                others = [d for d in covariates.dims if d not in (self.dim, *self.frame.dims)]
                if several := bool(self.frame.dims and others and covariates.ndim > 2):
                    covariates = covariates.transpose(others[0], ...)
            elif not several or (covariates and np.ndim(covariates[0]) < 2):
                covariates = as_real(covariates, "covariates")
                own = covariates.ndim == 3 and np.moveaxis(covariates, self.axis, 0).shape
                several = covariates.ndim > 2 and own != self.shape
            covariates = {f"x{i}": g for i, g in enumerate(covariates if several else [covariates])}
        grids = {}
        for key, values in covariates.items():
            if is_labelled(values) and values.ndim == 0:
                continue
            if (name := str(key)) == "intercept" or name in grids:
                raise ValueError(
                    f"A covariate is named {name!r}, but that name is taken. Rename it."
                )
            label = f"covariate {name!r}"
            grids[name] = as_stack(self.align(values, label), label)
        return grids


def is_stack(y: Any) -> bool:
    """Whether `y` is several layers. A DataArray's dimensions of length 1 do not count."""
    if is_labelled(y):
        return bool(squeezed(y).ndim > 2)
    if isinstance(y, list | tuple):
        return bool(y) and _rank(y[0]) == 2
    return isinstance(y, Mapping) or getattr(y, "ndim", 0) == 3


def _rank(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_rank(value[0]) if value else 0)
    return squeezed(value).ndim if is_labelled(value) else getattr(value, "ndim", 0)


def unlabel_stack(
    y: Any, spacing: Spacing | None = None, times: Any = None
) -> tuple[Any, Spacing, StackFrame]:
    """The stack as [layer, row, column], still unloaded; its spacing, unless given; its labels."""
    keys = None
    if isinstance(y, Mapping):
        # A Dataset may hold its CRS as a variable without dimensions.
        y = {key: each for key, each in y.items() if not (is_labelled(each) and each.ndim == 0)}
        keys, y = [str(key) for key in y], list(y.values())
    if isinstance(y, list | tuple):
        y = _joined(y, keys)
    if is_labelled(y) and y.ndim > 3:
        y = squeezed(y, least=3)
    if len(y.shape) != 3 or 0 in y.shape:
        raise ValueError(
            f"y has shape {dict(y.sizes) if is_labelled(y) else y.shape}, but a stack must have "
            "three dimensions, none of them empty: layers, rows and columns."
        )

    frame, dim, axis, coords = Frame(), None, 0, {}
    if is_labelled(y):
        dim = _layer_dim(y)
        axis = y.dims.index(dim)
        coords = {
            key: Coordinate(c.dims, np.array(c.values), dict(c.attrs))
            for key, c in y.coords.items()
            if dim in c.dims
        }
        _, spacing, frame = unlabel(y.drop_vars(list(coords)).isel({dim: 0}), spacing)
        y = with_gaps(y.transpose(dim, *frame.dims, transpose_coords=False))
        own_first = sorted(coords, key=lambda key: key != dim)
        along = {key: coords[key] for key in own_first if coords[key].dims == (dim,)}
        if times is None:
            times = next((c.values for k, c in along.items() if is_time(k, *c[1:])), None)
        if keys is None and dim in along:
            keys = _texts(along[dim].values)
    count = y.shape[0]
    if keys is None or len(set(keys)) < count:
        keys = [str(i) for i in range(count)]
    times = None if times is None else as_times(times, count)
    labels = StackFrame(tuple(y.shape), frame, tuple(keys), times, dim, axis, coords)
    return y, 1 if spacing is None else spacing, labels


def as_stack(y: Any, name: str = "y") -> Array:
    """A private copy, as floats with NaN in the gaps. Some layers may be all gaps."""
    stack = as_real(y, name)
    reject(np.isinf(stack), stack, name, "must be finite. Mark a gap with NaN.")
    if np.isnan(stack).all():
        raise ValueError(f"{name} is all gaps, but must have observed pixels. Check its mask.")
    return np.array(stack, order="C")


def _texts(values: NDArray[Any]) -> list[str]:
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="auto")
    return [str(each) for each in values]


def _layer_dim(array: Any) -> Hashable:
    """The dimension that is neither x nor y. Among several, one of times or bands, or the first."""

    def rank(dim: Hashable) -> tuple[bool, bool]:
        coordinate = array[dim]
        layered = dim in _LAYER_DIMS or is_time(dim, coordinate.values, coordinate.attrs)
        return axis_along(array, dim) is not None, not layered

    found: Hashable = min(array.dims, key=rank)
    return found


def _joined(layers: list[Any] | tuple[Any, ...], keys: list[str] | None) -> Any:
    """One array of the layers, which is a DataArray if they all are."""
    names = keys or range(len(layers))
    if not layers:
        raise ValueError("y has no layers, but must have at least one.")
    labelled = all(map(is_labelled, layers))
    if labelled:
        layers = [with_gaps(squeezed(each)) for each in layers]
        dims = layers[0].dims
        layers = [each.transpose(*dims) if set(each.dims) == set(dims) else each for each in layers]
    else:
        layers = [as_real(with_gaps(e) if is_labelled(e) else e, "y") for e in layers]
    first = layers[0]
    for name, layer in zip(names, layers, strict=True):
        if layer.ndim != 2 or layer.shape != first.shape:
            raise ValueError(
                f"Layer {name!r} has shape {layer.shape}, but every layer must be a grid of one "
                f"shape, and the first has {first.shape}. Resample them onto one grid."
            )
    if not labelled:
        return np.stack(layers)

    frame = unlabel(first, 1)[2]
    placed = []
    for name, layer in zip(names, layers, strict=True):
        try:
            ones = layer.copy(data=np.ones(layer.shape))
            ones.attrs = {}
            shape = tuple(first.sizes[dim] for dim in frame.dims)
            same = layer.dims == first.dims and not np.isnan(frame.align(ones, "", shape)).any()
        except ValueError:
            same = False
        if not same:
            raise ValueError(
                f"Layer {name!r} has other dimensions or coordinates than the first, but every "
                "layer must cover the same place. Resample it, as .interp_like does."
            )
        shared = [dim for dim in first.dims if dim in first.coords and dim in layer.coords]
        for dim in shared:
            if not np.array_equal(layer[dim], first[dim]):
                layer = layer.sortby(dim).isel({dim: first[dim].values.argsort().argsort()})
        placed.append(layer.assign_coords({dim: first[dim].variable for dim in shared}))
    dated = [
        key
        for key, c in first.coords.items()
        if c.ndim == 0 and is_time(key, c.values, c.attrs) and all(key in e.coords for e in layers)
    ]
    dim = dated[0] if dated and keys is None else "layer"
    joined = sys.modules["xarray"].concat(
        [e.drop_vars([k for k in e.coords if k not in first.coords]) for e in placed],
        dim,
        coords="minimal" if dim != "layer" or not dated else dated[:1],
        compat="override",
        join="override",
        combine_attrs="drop_conflicts",
    )
    return joined if keys is None else joined.assign_coords(layer=keys).rename(None)
