"""From the sources of --joint to a stack of layers, with its covariates and its mask."""

import argparse
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._cli._inputs import Inputs, covariate_names
from nsgrid._cli._options import periodic
from nsgrid._cli._sources import companions, for_source, mask_source, split
from nsgrid._data.periodic import as_wraps, wraps_of_grid
from nsgrid._data.transforms import (
    count_sizes,
    knees_of,
    logarithm,
    logarithms,
    report_nonpositive,
)
from nsgrid._data.where import MASK_RULE, breaks_mask_rule, wanted_pixels
from nsgrid._util.checks import Array, reject
from nsgrid._util.memory import bytes_to_fill_stack, check_memory
from nsgrid.io import Cube, open_cube, source_files, with_layers, write_layers


@dataclass(frozen=True, eq=False)
class Sources:
    """Opened and lined up, but not read."""

    #: What to call the stack.
    name: str
    cube: Cube
    covariates: dict[str, Cube]
    where: Cube | str | None
    paths: list[Path]


@dataclass(frozen=True, eq=False, kw_only=True)
class StackInputs(Inputs):
    """`y` and `where` are stacks, and a covariate may be. `grid` is the first layer."""

    cube: Cube
    #: The stack before any logarithm, and the knee of each layer's.
    measured: Array
    knees: Array

    @property
    def named(self) -> dict[str, Array]:
        """`y`, in the form in which results name its layers."""
        return dict(zip(self.cube.names, self.y, strict=True))

    def with_data(self, values: Array) -> Array:
        return np.where(np.isnan(self.measured), values, self.measured)

    def write(self, path: Path, values: ArrayLike, **labels: Any) -> None:
        """A stack with all the layers' names and times, or one grid."""
        if np.ndim(values) == 2:
            super().write(path, values, **labels)
        else:
            name = labels.get("name", self.grid.name)
            write_layers(path, np.asarray(values, float), self.cube, name, self.dtype)


def open_sources(options: argparse.Namespace) -> Sources:
    sources = list(dict.fromkeys([options.source, *options.more]))
    serving = {
        split(each) for source in sources for each in companions(for_source(options, source))
    }
    cube = open_cube(sources, "y", options.nodata, lambda source: split(source) in serving)
    name = sources[0] + (f" and {len(sources) - 1} more" if len(sources) > 1 else "")
    if cube.shape[0] < 2:
        raise ValueError(
            f"{name} is one image, but --joint needs several layers. Name a cube, a raster of "
            "several bands, or several files."
        )
    if options.times is not None:
        cube = cube.with_times(_times(options.times))

    def companion(source: str, nodata: float | None) -> Cube:
        """:NAME is in each file of the stack."""
        own = [f"{split(each)[0]}{source}" for each in sources] if source[:1] == ":" else [source]
        return open_cube(own, source, nodata).aligned(cube, source)

    others = [companion(each, options.nodata) for each in options.covariate]
    names = covariate_names(options.covariate, [each.plane.header for each in others])
    mask = mask_source(options)
    where = companion(mask, None) if mask else options.where
    files = dict.fromkeys([*(split(each)[0] for each in sources), *(path for path, _ in serving)])
    paths = [path for each in files for path in source_files(each)]
    return Sources(name, cube, dict(zip(names, others, strict=True)), where, paths)


def _times(text: str) -> list[float] | list[str] | None:
    if text == "none":
        return None
    words = [word.strip() for word in text.split(",")]
    try:
        return list(map(float, words))
    except ValueError:
        return words


def read_stack(
    sources: Sources, options: argparse.Namespace, *, keep_zeros: bool = False
) -> StackInputs:
    """`keep_zeros` is as in `read_inputs`."""
    cube, (count, rows, columns) = sources.cube, sources.cube.shape
    check_memory(
        bytes_to_fill_stack(count, math.prod(cube.plane.shape), 1),
        f"{sources.name}: a stack of {count:,} layers of {rows} x {columns} pixels",
        "Crop it, or use fewer layers. To fill it in tiles and windows of time, add --tile 192.",
    )
    measured = _load(cube, sources.name)
    y, knees = _transform(sources.name, measured, options.log, keep_zeros, cube.times is not None)
    if np.isnan(y).all():
        raise ValueError(f"{sources.name}: every pixel is a gap, so there is nothing to model.")
    covariates = {
        name: _squeezed(_transform(name, _load(each, name), options.log, keep_zeros, True)[0])
        for name, each in sources.covariates.items()
    }
    grid = with_layers(replace(cube.plane.header, values=measured[0]), None)
    wraps, where = as_wraps(periodic(options), wraps_of_grid(grid)), sources.where
    mask: Any = _squeezed(where.load(options.where)) if isinstance(where, Cube) else where
    if isinstance(where, Cube):
        reject(breaks_mask_rule(mask), mask, options.where, MASK_RULE)
    return StackInputs(
        stored=grid,
        grid=grid,
        y=y,
        covariates=covariates,
        spacing=options.spacing or grid.spacing,
        log=options.log,
        paths=sources.paths,
        dtype=options.dtype,
        wraps=wraps,
        where=None if mask is None else wanted_pixels(mask, np.isnan(measured), wraps),
        cube=cube,
        measured=measured,
        knees=knees,
    )


def _load(cube: Cube, name: str) -> Array:
    values = cube.load(name)
    reject(np.isinf(values), values, name, "must be finite. To make it a gap, pass --nodata=inf.")
    return values


def _squeezed(values: Array) -> Array:
    return values[0] if len(values) == 1 else values


def _transform(
    name: str, values: Array, log: bool, keep_zeros: bool, pooled: bool
) -> tuple[Array, Array]:
    """What the model sees, and the knee of each layer's logarithm."""
    if log and keep_zeros:
        knees = knees_of(list(map(count_sizes, values)), pooled)
        return logarithms(values, knees), knees
    if log:
        values, lost = logarithm(values)
        report_nonpositive(lost, f"{name}: ")
    return values, np.zeros(len(values))
