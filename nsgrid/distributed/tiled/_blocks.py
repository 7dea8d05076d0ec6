"""What a worker does with a block of a cube: one tile with its halo, in a window of time."""

import copy
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nsgrid._data.transforms import count_sizes, logarithms
from nsgrid._data.where import MASK_RULE, breaks_mask_rule
from nsgrid._fill import fill
from nsgrid._util.checks import Array, Mask
from nsgrid.distributed._cluster import Task
from nsgrid.distributed._warnings import collected_warnings
from nsgrid.distributed.tiled._holes import Rim, holes_of, numbered_rim
from nsgrid.distributed.tiled._tiles import stretches, within
from nsgrid.io import Cube, View, Window, assembled, undeclared_nodata
from nsgrid.prediction import as_bounds, count_outside, in_data_units, report_outside, wild_in_stack

#: The keys of the stack and of the mask, among those of the covariates.
STACK, WHERE = "y", "where"
# A block whose every layer has fewer pixels may be too sparse to model, which is no one's error.
_FEW_PIXELS = 50


def block_task(
    function: Callable[..., Any],
    cubes: Mapping[str, Cube],
    layers: Sequence[int],
    window: Window,
    *arguments: Any,
) -> Task:
    """Calls `function(*arguments, blocks)` on a worker, with each cube's values by its key."""
    views, pieces = {}, []
    for key, cube in cubes.items():
        own = layers if cube.shape[0] > 1 else [0]
        parts = itertools.product(*map(stretches, window, cube.plane.shape))
        found = [cube.pieces(own, (rows, columns)) for rows, columns in parts]
        views[key] = [view for view, _ in found[0]]
        pieces += [piece for each in found for _, piece in each]
    shape = cubes[STACK].plane.shape
    return Task(_Reader(function, arguments, views, layers, window, shape), *pieces)


@dataclass(eq=False)
class _Reader:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    views: dict[str, list[View]]
    layers: Sequence[int]
    window: Window
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        self.__name__ = self.function.__name__

    def __call__(self, *pieces: Any) -> Any:
        remaining, blocks = iter(pieces), {}
        rows, columns = map(stretches, self.window, self.shape)
        for key, views in self.views.items():
            block = blocks[key] = np.block(
                [
                    [assembled([(v, next(remaining)) for v in views], key) for _ in columns]
                    for _ in rows
                ]
            )
            bad = breaks_mask_rule(block) if key == WHERE else np.isinf(block)
            if bad.any():
                layer, *pixel = index = np.unravel_index(bad.argmax(), bad.shape)
                corner = [part.start for part in self.window]
                place = [self.layers[layer]] * (len(block) > 1)
                place += (np.add(pixel, corner) % self.shape).tolist()
                rule = MASK_RULE if key == WHERE else "must be finite. Mark a gap with NaN."
                raise ValueError(f"{key}{place} is {block[index]}, but {rule}")
        return self.function(*self.arguments, blocks)


def count_block(blocks: dict[str, Array]) -> dict[str, list[Counter[float]]]:
    return {key: list(map(count_sizes, block)) for key, block in blocks.items()}


def number_rims(blocks: dict[str, Array]) -> list[Rim]:
    return [numbered_rim(np.isnan(layer)) for layer in blocks[STACK]]


@dataclass(frozen=True, eq=False)
class BlockJob:
    #: For `fill`.
    options: dict[str, Any]
    #: With --log, the knee of each layer's logarithm, by the cubes' keys.
    knees: dict[str, Array] | None
    #: The places of the layers to fill among those that are read.
    core: list[int]
    #: The tile, the wider part that is filled so that tiles can be blended, and all that is read.
    tile: Window
    reach: Window
    window: Window
    #: For each layer to fill, if only its holes are wanted.
    margins: list[Rim] | None


class FilledBlock(NamedTuple):
    #: The mean and the std, stacked, in the job's core and reach.
    grids: Array
    #: Within the tile: the gaps, those that matter, and the wild pixels.
    n_gaps: int
    n_wanted: int
    n_wild: int
    converged: bool
    warnings: list[Warning]


def fill_block(job: BlockJob, blocks: dict[str, Array]) -> FilledBlock:
    measured, gaps = blocks[STACK], np.isnan(blocks[STACK])
    wanted = _wanted(job, gaps, blocks.pop(WHERE, None))
    options = job.options | {"rng": copy.deepcopy(job.options["rng"])}
    bounds = as_bounds(options["bounds"])
    if job.knees:
        options["bounds"] = None, None
        blocks = {key: logarithms(block, job.knees[key]) for key, block in blocks.items()}
    y = blocks.pop(STACK)
    covariates = {key: block[0] if len(block) == 1 else block for key, block in blocks.items()}
    grids, converged = np.array([y, np.where(gaps, np.nan, 0)]), True
    usable = ~np.isnan(sum(covariates.values(), y))
    with collected_warnings() as said:
        for suspicion in undeclared_nodata(measured.reshape(-1, measured.shape[-1])):
            warnings.warn(suspicion, stacklevel=1)
        if (gaps & wanted).any():
            try:
                filled = fill(y, covariates=covariates, where=wanted, **options)
                grids, converged = np.array(filled), filled.converged
            except ValueError:
                if usable.sum(axis=(1, 2)).max() >= _FEW_PIXELS + len(covariates):
                    raise
        grids = grids[:, job.core][..., *within(job.reach, job.window)]
        if job.knees:
            own = measured[job.core][:, *within(job.reach, job.window)]
            report_outside(count_outside(own, bounds), bounds)
            for i, knee in enumerate(job.knees[STACK][job.core]):
                grids[:, i] = in_data_units(grids[0, i], grids[1, i], knee, bounds)
            grids[0] = np.where(np.isnan(own), grids[0], own)
    inner = (job.core, *within(job.tile, job.window))
    wild = wild_in_stack(np.where(usable, y, np.nan))
    n_gaps, n_wanted, n_wild = (int(each[inner].sum()) for each in (gaps, gaps & wanted, wild))
    return FilledBlock(grids, n_gaps, n_wanted, n_wild, converged, said)


def _wanted(job: BlockJob, gaps: Mask, where: Array | None) -> Mask:
    wanted = np.zeros(gaps.shape, bool)
    wanted[job.core, *within(job.reach, job.window)] = True
    if job.margins is not None:
        for i, margin in zip(job.core, job.margins, strict=True):
            wanted[i] &= ~gaps[i] | holes_of(gaps[i], within(job.tile, job.window), margin)
    return wanted if where is None else wanted & (where == 1)
