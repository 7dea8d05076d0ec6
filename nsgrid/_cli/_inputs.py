"""From the sources on the command line to arrays on one grid."""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsgrid._cli._options import periodic
from nsgrid._cli._sources import companions, mask_source
from nsgrid._data.geometry import NO_WRAPS, Wraps
from nsgrid._data.labels import LABEL_RULE, breaks_label_rule, check_regions
from nsgrid._data.periodic import as_wraps, wraps_of_grid
from nsgrid._data.transforms import count_sizes, knee_of, logarithm, report_nonpositive
from nsgrid._data.where import MASK_RULE, breaks_mask_rule, wanted_pixels
from nsgrid._util.checks import Array, Mask, reject
from nsgrid._util.memory import BYTES_PER_PIXEL
from nsgrid.io import (
    Grid,
    line_up,
    read_for,
    source_files,
    with_x_along_columns,
    write,
    write_with_std,
)


@dataclass(frozen=True, eq=False)
class Inputs:
    """`y` and `covariates` are what the model sees."""

    #: The image as it was read, and the same with x along the columns, as angles and --spacing
    #: need it.
    stored: Grid
    grid: Grid
    y: Array
    covariates: dict[str, Array]
    spacing: tuple[float, float]
    log: bool
    #: Every file that is read.
    paths: list[Path]
    #: Of the images that are written. Labels stay int32.
    dtype: str | None = None
    #: Of the logarithm, if that is a started one.
    knee: float = 0.0
    wraps: Wraps = NO_WRAPS
    #: The pixels that matter, if not all do.
    where: Mask | None = None

    @property
    def unlogged(self) -> Grid:
        """The data, with the names and coordinates that pictures show."""
        grid = replace(self.grid, name=name_of(self.grid))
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
        return np.where(np.isnan(self.grid.values), values, self.grid.values)

    def aligned(self, source: str, other: Grid) -> Array:
        """The values of `other` in the order of `grid`."""
        view = line_up(other, self.grid, source, transposed=self.grid is not self.stored)
        return view.load(other.values, source)

    def write(self, path: Path, values: ArrayLike, **labels: Any) -> None:
        """A result that overlays the file, with another `name` or `units` if they are given."""
        stored = self._as_stored(values)
        dtype = self.dtype if stored.dtype.kind == "f" else None
        write(path, stored, like=replace(self.stored, **labels), dtype=dtype)

    def write_labels(self, path: Path, labels: NDArray[Any], name: str) -> None:
        """Empty at the gaps that do not matter, and as integers if there are none."""
        values: NDArray[Any] = labels
        if self.where is not None:
            values = np.ma.masked_array(labels, np.isnan(self.grid.values) & ~self.where)
        write(path, values if self.grid is self.stored else values.T, like=self.stored, name=name)

    def write_with_std(self, path: Path, mean: Array, std: Array) -> None:
        write_with_std(path, self._as_stored(mean), self._as_stored(std), self.stored, self.dtype)

    def _as_stored(self, values: ArrayLike) -> NDArray[Any]:
        return np.asarray(values) if self.grid is self.stored else np.transpose(values)


def read_inputs(source: str, options: argparse.Namespace, *, keep_zeros: bool = False) -> Inputs:
    """With `keep_zeros`, --log is a started logarithm where there are values <= 0."""
    stored = _read(source, options.nodata)
    grid = with_x_along_columns(stored)
    y, knee = _transform(source, grid.values, options.log, keep_zeros)
    if np.isnan(y).all():
        raise ValueError(f"{source}: every pixel is a gap, so there is nothing to model.")
    paths = [path for each in (source, *companions(options)) for path in source_files(each)]
    inputs = Inputs(stored, grid, y, {}, options.spacing or grid.spacing, options.log, paths)
    others = [_read(each, options.nodata) for each in options.covariate]
    names = covariate_names(options.covariate, others)
    covariates = {
        name: _transform(each, inputs.aligned(each, other), options.log, keep_zeros)[0]
        for name, each, other in zip(names, options.covariate, others, strict=True)
    }
    wraps = as_wraps(periodic(options), wraps_of_grid(grid))
    inputs = replace(inputs, covariates=covariates, dtype=options.dtype, knee=knee, wraps=wraps)
    return replace(inputs, where=_read_where(options, inputs))


def _read_where(options: argparse.Namespace, inputs: Inputs) -> Mask | None:
    if (where := options.where) is None:
        return None
    if source := mask_source(options):
        where = inputs.aligned(source, _read(source, None))
        reject(breaks_mask_rule(where), where, source, MASK_RULE)
    return wanted_pixels(where, np.isnan(inputs.grid.values), inputs.wraps)


def read_regions(source: str, inputs: Inputs, options: argparse.Namespace) -> Array:
    """Labels from 0 up. In the image's gaps, where a label may be missing or negative, NaN."""
    nodata = options.nodata or None  # 0 often marks an image's gaps, but here it is a label
    values = inputs.aligned(source, _read(source, nodata))
    gaps = np.isnan(sum(inputs.covariates.values(), inputs.y))
    # In a stack, where no layer is usable.
    gaps = np.logical_and.reduce(gaps.reshape(-1, *values.shape))
    labelled = values >= 0
    if count := np.count_nonzero(~labelled & ~gaps):
        raise ValueError(
            f"{source}: {count} observed pixels have no region, or a negative one. Label every "
            "one with whole numbers from 0 up."
        )
    reject(breaks_label_rule(values, ~gaps), values, source, LABEL_RULE)
    found, numbers = np.unique(values[labelled], return_inverse=True)
    check_regions(found, values[~gaps], renumber=True, prefix=f"{source}: ")
    labels = np.full(values.shape, np.nan)
    labels[labelled] = numbers
    return labels


def _read(source: str, nodata: float | None) -> Grid:
    grid = read_for(source, nodata, BYTES_PER_PIXEL["read to fit"])
    if len(infinite := np.argwhere(np.isinf(grid.values))):
        raise ValueError(
            f"{source}: {len(infinite)} values are infinite, the first at row {infinite[0, 0]}, "
            f"column {infinite[0, 1]}. To treat them as gaps, pass --nodata=inf."
        )
    return grid


def name_of(grid: Grid) -> str:
    return " ".join((grid.name or (grid.path.stem if grid.path else "data")).split())


def covariate_names(sources: list[str], grids: list[Grid]) -> list[str]:
    """Each one's own name, or its source where two share a name."""
    own, names = [name_of(grid) for grid in grids], ["intercept"]
    for source, name in zip(sources, own, strict=True):
        if own.count(name) > 1:
            name = source
        while name in names:
            name += "'"
        names.append(name)
    return names[1:]


def _transform(source: str, values: Array, log: bool, keep_zeros: bool) -> tuple[Array, float]:
    """What the model sees, and the knee of its logarithm."""
    if not log:
        return values, 0
    knee = knee_of(count_sizes(values)) if keep_zeros else 0
    logs, lost = logarithm(values, knee)
    if lost and np.isnan(logs).all():
        raise ValueError(f"{source}: no value is above 0, so --log leaves nothing. Leave it out.")
    report_nonpositive(lost, f"{source}: ")
    return logs, knee
