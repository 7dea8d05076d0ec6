"""From the sources on the command line to arrays on one grid."""

import argparse
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nsgrid._checks import Array
from nsgrid.io import Grid, axis_of, coordinates, read_for, split_source

# A lower bound for a fit, so that a file far too large is refused from its header.
BYTES_PER_PIXEL = 500
# How far apart, in pixels, two grids may be and still count as one.
_ALIGNED = 0.3


@dataclass(frozen=True, eq=False)
class Inputs:
    """`grid` is the image as it was read; `y` and `covariates` are what the model sees."""

    grid: Grid
    y: Array
    covariates: dict[str, Array]
    spacing: tuple[float, float]
    log: bool
    paths: list[Path]

    @property
    def unlogged(self) -> Grid:
        """The pixels that count as data, with the names and coordinates that pictures show."""
        grid = replace(self.grid, values=self.with_data(self.y), name=name_of(self.grid))
        if self.spacing == grid.spacing:
            return grid
        return replace(grid, spacing=self.spacing, origin=(0, 0), axis_units=("", ""))

    @property
    def modelled(self) -> Grid:
        """The same for `y`."""
        grid = self.unlogged
        return replace(grid, values=self.y, name=f"log {grid.name}", units="") if self.log else grid

    def with_data(self, values: Array) -> Array:
        """`values` in the gaps, and elsewhere the file's own, which exp(log(…)) would round."""
        return np.where(np.isnan(self.y), values, self.grid.values)


def read_inputs(source: str, options: argparse.Namespace) -> Inputs:
    grid = _read(source, options.nodata)
    y = _transform(source, grid.values, options.log)
    if np.isnan(y).all():
        raise ValueError(f"{source}: every pixel is a gap, so there is nothing to model.")
    covariates: dict[str, Array] = {}
    paths = [split_source(each)[0] for each in (source, *options.covariate)]
    others = [_read(each, options.nodata) for each in options.covariate]
    names = [name_of(covariate) for covariate in others]
    for each, covariate, name in zip(options.covariate, others, names, strict=True):
        if names.count(name) > 1:
            name = each
        while name in covariates or name == "intercept":
            name += "'"
        covariates[name] = _transform(each, _aligned(each, covariate, grid), options.log)
    return Inputs(grid, y, covariates, options.spacing or grid.spacing, options.log, paths)


def read_regions(source: str, inputs: Inputs, options: argparse.Namespace) -> Array:
    """Labels from 0 up. In the image's gaps, where a label may be missing or negative, NaN."""
    nodata = options.nodata or None  # 0 often marks an image's gaps, but here it is a label
    values, gaps = _aligned(source, _read(source, nodata), inputs.grid), np.isnan(inputs.y)
    if count := np.count_nonzero(np.isnan(values) & ~gaps):
        raise ValueError(f"{source}: {count} observed pixels have no region. Label every one.")
    labelled = ~gaps | (values >= 0)
    found, numbers = np.unique(values[labelled], return_inverse=True)
    if len(fractions := found[found % 1 != 0]):
        raise ValueError(f"{source}: it holds {fractions[0]:g}, but labels must be whole numbers.")
    if len(hidden := np.setdiff1d(found, values[~gaps])):
        raise ValueError(
            f"{source}: the region labelled {hidden[0]:.0f} lies wholly in a gap, but needs "
            "observed pixels to be fitted. Merge it into a neighbour."
        )
    if not np.array_equal(found, np.arange(len(found))):
        shown = ", ".join(f"{label:.0f}" for label in found[:12]) + (", ..." * (len(found) > 12))
        warnings.warn(
            f"{source}: the labels {shown} become regions 0 to {len(found) - 1}, in that order.",
            stacklevel=2,
        )
    labels = np.full(values.shape, np.nan)
    labels[labelled] = numbers
    return labels


def _read(source: str, nodata: float | None) -> Grid:
    grid = read_for(source, nodata, BYTES_PER_PIXEL)
    if len(infinite := np.argwhere(np.isinf(grid.values))):
        raise ValueError(
            f"{source}: {len(infinite)} values are infinite, the first at row {infinite[0, 0]}, "
            f"column {infinite[0, 1]}. To treat them as gaps, pass --nodata=inf."
        )
    return grid


def name_of(grid: Grid) -> str:
    return " ".join((grid.name or (grid.path.stem if grid.path else "data")).split())


def _transform(source: str, values: Array, log: bool) -> Array:
    if not log:
        return values
    positive = values > 0
    if not positive.any() and not np.isnan(values).all():
        raise ValueError(f"{source}: no value is above 0, so --log leaves nothing. Leave it out.")
    if count := np.count_nonzero(values <= 0):
        warnings.warn(f"{source}: --log turns {count} values <= 0 into gaps.", stacklevel=2)
    return np.log(values, out=np.full(values.shape, np.nan), where=positive)


def _aligned(source: str, other: Grid, grid: Grid) -> Array:
    """The values of `other` in the order of `grid`, which may run the other way along an axis."""
    values, axes = other.values, (0, 1)
    placed = other.origin is not None and grid.origin is not None
    kinds, other_kinds = ([axis_of(name) for name in each.axis_names] for each in (grid, other))
    if placed and set(kinds) == {0, 1} and other_kinds == kinds[::-1]:
        values, axes = values.T, (1, 0)
    if values.shape != grid.values.shape:
        raise ValueError(
            f"{source} has shape {values.shape}, but the image has {grid.values.shape}. "
            "Resample it to the image's grid."
        )
    for axis, other_axis in enumerate(axes if placed else ()):
        wanted, given = coordinates(grid, axis), coordinates(other, other_axis)
        if grid.spacing[axis] * other.spacing[other_axis] < 0:
            values, given = np.flip(values, axis), given[::-1]
        if np.abs(given - wanted).max() > _ALIGNED * abs(grid.spacing[axis]):
            raise ValueError(
                f"{source} covers {grid.axis_names[axis]} from {given[0]:.10g} to "
                f"{given[-1]:.10g}, but the image from {wanted[0]:.10g} to {wanted[-1]:.10g}. "
                "Resample it to the image's grid."
            )
    return np.ascontiguousarray(values)
