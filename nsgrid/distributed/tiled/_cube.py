"""`fill_cube`: the joint fill of a stack that is too large for memory."""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from nsgrid._data.geometry import Spacing, as_spacing
from nsgrid._data.packing import scale_and_offset
from nsgrid._data.periodic import Periodic, as_periodic
from nsgrid._data.transforms import knees_of
from nsgrid._fill import Filled
from nsgrid._util.checks import Array, Seed, as_count, as_generator
from nsgrid._util.memory import bytes_to_fill_stack, check_memory
from nsgrid._util.progress import Progress, Report, reporting
from nsgrid.distributed._cluster import Client, check_workers_memory, connected, results
from nsgrid.distributed.tiled._blending import blended, fade_for
from nsgrid.distributed.tiled._blocks import (
    STACK,
    WHERE,
    BlockJob,
    FilledBlock,
    block_task,
    count_block,
    fill_block,
    number_rims,
)
from nsgrid.distributed.tiled._holes import Rim, margins_of
from nsgrid.distributed.tiled._tiles import SMALLEST_TILE, Tiling, shape_of
from nsgrid.io import Cube, Window, as_dtype, cube_sink, open_cube, plan_targets
from nsgrid.prediction import GivenBounds, as_bounds, count_wild
from nsgrid.prediction.stacks import LAYER_REACH

#: Takes rising layers, a tile, and the mean and the std there.
Write: TypeAlias = Callable[[Sequence[int], Window, Any], None]

#: Each block learns from itself alone, so it must not be small. This one takes about 1 GB.
TILE, WINDOW = 192, 32
# Observed pixels screen off those behind them, and other layers see into a wide gap.
_HALO = 32


def fill_cube(
    stack: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    times: Any = None,
    covariates: Any = None,
    where: Any = None,
    bounds: GivenBounds = None,
    periodic: Periodic = None,
    spacing: Spacing | None = None,
    nodata: float | None = None,
    tile: int = TILE,
    window: int = WINDOW,
    halo: int | None = None,
    dtype: DTypeLike | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    client: Client = None,
    progress: Progress = None,
) -> Filled | list[Path]:
    """Fill a stack's layers from each other, as `nsgrid.fill` does, in tiles and windows of time.

    Parameters
    ----------
    stack : FILE or FILE:NAME, a list of those, a DataArray, or a Dask, Zarr or NumPy array
        The workers read it a block at a time.
    path : str or path
        For the mean. It ends in .tif, .nc, .zarr or .npy, and the std goes beside it, with "_std"
        before the suffix. For a list of sources it may be a folder, which gets two files for each.
    times : numbers or dates
        One for each layer. By default those of the time coordinate, or the dates in the names of
        the bands or files.
    covariates : a raster or a stack, a list of them or a dict of them
    where : a raster or a stack of 0 and 1, or "holes"
    bounds, periodic, spacing, rng, progress
        As in `nsgrid.fill`.
    nodata : float
        A value that marks gaps, besides any that a file declares.
    tile, window : int
        The side of a tile in pixels, and the number of layers that a task fills. It also reads
        the 16 layers before and after those.
    halo : int
        How many pixels beyond its tile a task reads. By default 32.
    dtype : str or NumPy type
        As in `nsgrid.io.write`.
    threads, client
        As in `fit_tiled`.

    Returns
    -------
    The paths that were written, each mean before its std. Without `path`, the pair (mean, std) in
    memory, in the form of the stack.
    """
    cube = open_cube(stack, STACK, nodata)
    cube = cube if times is None else cube.with_times(times)
    if not isinstance(covariates, Mapping):
        several = isinstance(covariates, list | tuple)
        listed = covariates if several else [] if covariates is None else [covariates]
        covariates = {f"x{i}": each for i, each in enumerate(listed)}
    work = CubeFill.of(
        cube,
        {
            str(name): open_cube(each, f"covariate {name!r}", nodata)
            for name, each in covariates.items()
            if getattr(each, "dims", None) != ()  # A Dataset may hold its CRS so.
        },
        where if where is None or _is_holes(where) else open_cube(where, WHERE),
        tile=tile,
        window=window,
        halo=halo,
        periodic=periodic,
        spacing=spacing,
        bounds=bounds,
        rng=rng,
    )
    threads = None if threads is None else as_count(threads, "threads")
    if path is not None:
        dtype, targets = as_dtype(dtype), plan_targets(cube, Path(path), work.paths, tiled=True)
        # A DataArray's values may still await their scale and offset.
        scale, offset = scale_and_offset(cube.frame.frame.attrs if cube.frame else {})
        with (
            connected(client, work.n_blocks) as (client, share),
            cube_sink(targets, dtype, work.tiling.side) as sink,
        ):

            def write(layers: Sequence[int], tile: Window, grids: Array) -> None:
                sink.write(layers, tile, (grids[0] * scale + offset, grids[1] * abs(scale)))

            work.run(client, threads or share, write, progress)
        return [file for target in targets for file in target.files]

    check_memory(16 * math.prod(cube.shape), "Holding the mean and the std", "Pass a path.")
    pair = np.empty((2, *cube.shape))

    def keep(layers: Sequence[int], tile: Window, grids: Array) -> None:
        pair[:, layers, *tile] = grids

    with connected(client, work.n_blocks) as (client, share):
        tally = work.run(client, threads or share, keep, progress)
    mean, std = pair
    if labels := cube.frame:
        mean, std = labels.label(mean), labels.label(std, "differences", "std")
    return Filled(mean, std, work.describe(tally), tally.converged)


def _is_holes(where: Any) -> bool:
    return isinstance(where, str) and where == "holes"


@dataclass
class Tally:
    n_gaps: int = 0
    n_wanted: int = 0
    n_empty: int = 0
    n_wild: int = 0
    converged: bool = True

    @property
    def n_filled(self) -> int:
        return self.n_gaps - self.n_empty


@dataclass(frozen=True, eq=False)
class CubeFill:
    """The work, checked and ready to run."""

    #: The stack, any mask, and the covariates, all in the stack's order of pixels.
    cubes: dict[str, Cube]
    holes: bool
    tiling: Tiling
    window: int
    halo: int
    #: For `fill`, in every block.
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        cube: Cube,
        covariates: Mapping[str, Cube],
        where: Cube | str | None,
        *,
        tile: int,
        window: int,
        halo: int | None,
        periodic: Periodic,
        spacing: Spacing | None,
        bounds: GivenBounds,
        rng: Seed,
        log: bool = False,
    ) -> "CubeFill":
        if cube.shape[0] < 2:
            raise ValueError(
                "The stack has one layer, but needs several to fill from each other. For one large "
                "image, use fit_tiled, or --tile without --joint."
            )
        others = {f"covariate {name!r}": each for name, each in covariates.items()}
        others |= {WHERE: where} if isinstance(where, Cube) else {}
        cubes = {STACK: cube} | {key: each.aligned(cube, key) for key, each in others.items()}
        side = as_count(tile, "tile", least=SMALLEST_TILE)
        tiling = Tiling.of(cube.plane, {}, None, side, log, periodic)
        as_bounds(bounds)
        options = {
            "spacing": cube.plane.header.spacing if spacing is None else as_spacing(spacing),
            "bounds": bounds,
            "rng": as_generator(rng),
        }
        halo = _HALO if halo is None else as_count(halo, "halo", least=0)
        return cls(cubes, _is_holes(where), tiling, as_count(window, "window"), halo, options)

    @property
    def paths(self) -> list[Path]:
        return [path for cube in self.cubes.values() for path in cube.paths]

    @property
    def n_blocks(self) -> int:
        return len(self._periods()) * len(self.tiling.windows)

    def describe(self, tally: Tally) -> str:
        return (
            f"The layers filled each other in {len(self.tiling.windows):,} tile(s) and "
            f"{len(self._periods()):,} window(s) of time."
        ) + (f"\n{count_wild(tally.n_wild)}." if tally.n_wild else "")

    def _periods(self) -> list[tuple[list[int], list[int]]]:
        """For each window of time, the layers to fill and those to read. Both lists rise."""
        count, times = self.cubes[STACK].shape[0], self.cubes[STACK].times
        order = np.arange(count) if times is None else np.argsort(times, kind="stable")
        return [
            (
                sorted(order[start : start + self.window].tolist()),
                sorted(
                    order[max(start - LAYER_REACH, 0) : start + self.window + LAYER_REACH].tolist()
                ),
            )
            for start in range(0, count, self.window)
        ]

    def run(self, client: Client, threads: int, write: Write, progress: Progress) -> Tally:
        # An axis that one tile spans wraps within `fill`, and any other through the halo.
        wraps, side = np.array(self.tiling.wraps), self.tiling.side
        spanned = np.less_equal(self.tiling.y.shape, side)
        across_y, across_x = (wraps & ~spanned).tolist()
        tiling = replace(self.tiling, wraps=(across_y, across_x))
        options = self.options | {"periodic": as_periodic(wraps & spanned), "threads": threads}
        periods, tiles, fade = self._periods(), tiling.windows, fade_for(tiling, self.halo)
        windows = [tiling.with_halo(tile, self.halo) for tile in tiles]
        most = max(len(read) for _, read in periods), max(math.prod(shape_of(w)) for w in windows)
        remedy = "Use smaller tiles, or a shorter window."
        check_workers_memory(client, bytes_to_fill_stack(*most, threads), remedy)

        tally, said, times = Tally(), dict[str, Warning](), self.cubes[STACK].times

        def counted(blocks: Iterator[FilledBlock], done: int) -> Iterator[Array]:
            for count, block in enumerate(blocks, done + 1):
                tally.n_gaps += block.n_gaps
                tally.n_wanted += block.n_wanted
                tally.n_wild += block.n_wild
                tally.converged &= block.converged
                for each in block.warnings:  # One of a kind, whatever its numbers.
                    said.setdefault(re.sub(r"[-+]?\d[\d.,e+-]*", "", str(each)), each)
                report("Filling the tiles", count / (len(periods) * len(tiles)))
                yield block.grids

        with reporting(progress) as report:
            knees = self._knees(client, report) if tiling.log else None
            for number, (core, read) in enumerate(periods):
                margins = self._margins(client, core) if self.holes else [None] * len(tiles)
                jobs = (
                    BlockJob(
                        options | {"times": np.array(read) if times is None else times[read]},
                        knees and {key: k[read] if len(k) > 1 else k for key, k in knees.items()},
                        [read.index(i) for i in core],
                        tile,
                        tiling.widened(tile, fade),
                        window,
                        margin,
                    )
                    for tile, window, margin in zip(tiles, windows, margins, strict=True)
                )
                tasks = (block_task(fill_block, self.cubes, read, j.window, j) for j in jobs)
                blocks = counted(results(client, tasks), number * len(tiles))
                for tile, grids in blended(tiling, fade, blocks):
                    tally.n_empty += int(np.count_nonzero(np.isnan(grids[0])))
                    write(core, tile, grids)
        _warn(tally, list(said.values()), math.prod(self.cubes[STACK].shape))
        return tally

    def _knees(self, client: Client, report: Report) -> dict[str, Array]:
        """All blocks must take the same logarithm of a layer."""
        cubes = {key: cube for key, cube in self.cubes.items() if key != WHERE}
        sizes = {key: [Counter[float]() for _ in range(c.shape[0])] for key, c in cubes.items()}
        for number, (core, _) in enumerate(self._periods()):
            report("Reading the tiles", 0)
            tasks = (block_task(count_block, cubes, core, tile) for tile in self.tiling.windows)
            for found in results(client, tasks):
                for key, counts in found.items():
                    layers = core if len(sizes[key]) > 1 else [0] * (number == 0)
                    for layer, own in zip(layers, counts, strict=False):
                        sizes[key][layer] += own
        dated = self.cubes[STACK].times is not None
        return {key: knees_of(each, pooled=dated or key != STACK) for key, each in sizes.items()}

    def _margins(self, client: Client, layers: list[int]) -> Sequence[list[Rim] | None]:
        """For each tile and layer, the pixels of its rim whose gaps reach the raster's edge."""
        stack = {STACK: self.cubes[STACK]}
        tasks = (block_task(number_rims, stack, layers, tile) for tile in self.tiling.windows)
        by_layer = (
            margins_of(rims, self.tiling) for rims in zip(*results(client, tasks), strict=True)
        )
        return list(map(list, zip(*by_layer, strict=True)))


def _warn(tally: Tally, said: list[Warning], size: int) -> None:
    if tally.n_gaps == size:
        warnings.warn("The stack is all gaps, so nothing is filled. Check its mask.", stacklevel=4)
    elif (lost := tally.n_wanted - tally.n_filled) > 0:
        warnings.warn(
            f"{lost:,} gaps stay NaN, since they lack a covariate or their tile has next to no "
            "data at that time. Use larger tiles or a longer window, or leave them out with where.",
            stacklevel=4,
        )
    for each in said:
        warnings.warn(f"In at least one tile: {each}", type(each), stacklevel=4)
