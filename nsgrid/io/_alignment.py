"""Line a covariate or a map of regions up with its image."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from nsgrid._util.checks import Array, as_real
from nsgrid.io._crs import is_same_crs
from nsgrid.io._grid import Block, Grid, Sink, Window, axis_kinds, coordinates, format_of, layout_of

# How far apart, in pixels, two grids may be and still count as one.
_ALIGNED = 0.3


class View(NamedTuple):
    """How a stored array becomes [row, column] of the image: transposed, then flipped."""

    transposed: bool = False
    flips: tuple[bool, bool] = (False, False)

    def load(self, piece: Any, name: str) -> Array:
        """`piece` is a stored array, or a function of no arguments that reads one."""
        values = as_real(piece() if callable(piece) else piece, name)
        values = values.swapaxes(-1, -2) if self.transposed else values
        return np.ascontiguousarray(self._flipped(values))

    def _flipped(self, values: Any) -> Any:
        return np.flip(values, tuple(axis - 2 for axis in (0, 1) if self.flips[axis]))

    def inverse(self) -> "View":
        return View(True, self.flips[::-1]) if self.transposed else self

    def mirrored(self, window: Block, shape: tuple[int, ...]) -> Window:
        """Where the flips take a window of an image of this shape."""
        rows, columns = (
            slice(n - part.stop, n - part.start) if flip else part
            for part, n, flip in zip(window, shape, self.flips, strict=True)
        )
        return rows, columns

    def storing(self, sink: Sink, shape: tuple[int, ...]) -> Sink:
        """A sink that turns what it gets, and passes it to that of an image of this shape."""

        def store(block: Block, values: Any) -> None:
            window = block[-2:]
            if self.transposed:
                window, values = window[::-1], values.swapaxes(-1, -2)
            sink((*block[:-2], *self.mirrored(window, shape[-2:])), self._flipped(values))

        return store


def has_swapped_axes(other: Grid, image: Grid) -> bool:
    """Whether one is stored as (x, y) and the other as (y, x), by their axes' names."""
    kinds, other_kinds = axis_kinds(image), axis_kinds(other)
    if set(kinds) == {0, 1}:
        return other_kinds == kinds[::-1]
    return other.axis_names == image.axis_names[::-1] != image.axis_names


def line_up(other: Grid, image: Grid, name: str, transposed: bool = False) -> View:
    """By coordinates if both have them. Else by position, and `transposed` says which way."""
    placed = other.origin is not None and image.origin is not None
    if placed:
        transposed = has_swapped_axes(other, image)
    axes = (1, 0) if transposed else (0, 1)
    if (shape := tuple(other.values.shape[axis] for axis in axes)) != image.values.shape:
        raise ValueError(
            f"{name} has shape {shape}, but must match the grid, {image.values.shape}. "
            "Resample it to the image's grid."
        )
    if not placed and any(map(_is_north_up_table, (other, image))):
        warnings.warn(
            f"{name} is matched to the image by position, since one of them has no coordinates. "
            "The other is a table, whose largest y is taken for the top row. If its y counts rows "
            "from the top, name that column 'row'.",
            stacklevel=2,
        )
    flips = [False, False]
    for axis, other_axis in enumerate(axes if placed else ()):
        flips[axis] = other.spacing[other_axis] * image.spacing[axis] < 0
        given = coordinates(other, other_axis)[:: -1 if flips[axis] else 1]
        needed = coordinates(image, axis)
        if np.abs(given - needed).max() > _ALIGNED * abs(image.spacing[axis]):
            raise ValueError(
                f"{name} covers {image.axis_names[axis]} from {given[0]:.10g} to "
                f"{given[-1]:.10g}, but the image from {needed[0]:.10g} to {needed[-1]:.10g}. "
                "Resample it to the image's grid."
            )
    return View(transposed, (flips[0], flips[1]))


def check_same_place(other: Grid, first: Grid, name: str, first_name: str) -> None:
    """For the layers of a stack, what `line_up` would let pass in a covariate."""
    places = [_place_without_origin(each) for each in (other, first)]
    if sorted(other.values.shape) != sorted(first.values.shape):
        problem = f"has shape {other.values.shape}, and {first_name} has {first.values.shape}"
    elif (other.origin is None) != (first.origin is None):
        problem = f"has {'no ' * (other.origin is None)}coordinates, unlike {first_name}"
    elif other.crs and first.crs and not is_same_crs(other.crs, first.crs):
        problem = f"has another reference system than {first_name}"
    elif other.origin is None and places[0] != places[1]:
        problem = f"lies elsewhere than {first_name}"
    else:
        return
    raise ValueError(
        f"{name} {problem}, but the layers of a stack must have one grid. Resample them onto one."
    )


def _place_without_origin(grid: Grid) -> list[Any]:
    """A pixel size, a rotated transform, or arrays of coordinates."""
    layout = layout_of(grid)
    arrays = {
        name: each.stored.tobytes()
        for name, each in getattr(layout, "companions", {}).items()
        if each.dimensions and set(each.dimensions) <= set(layout.plane)
    }
    rotated = getattr(layout, "options", {}).get("transform") or getattr(layout, "transform", None)
    return [grid.spacing, rotated, arrays]


def _is_north_up_table(grid: Grid) -> bool:
    """Whether it was read from a table whose y could as well be a count of rows."""
    placed = format_of(grid) == "text" and grid.origin is not None
    return placed and grid.spacing == (-1, 1) and coordinates(grid, 0)[-1] in (0, 1)
