"""Krige each tile within its halo, and fade from one tile's predictions to the next one's."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from nsgrid._data.labels import fill_from_nearest
from nsgrid._data.where import wanted_pixels
from nsgrid._util.checks import Array, Mask
from nsgrid.distributed._cluster import Client, results
from nsgrid.distributed._warnings import collected_warnings
from nsgrid.distributed.tiled._blending import blended, fade_for
from nsgrid.distributed.tiled._holes import Rim, holes_of, margin_on_rims
from nsgrid.distributed.tiled._objective import Plan
from nsgrid.distributed.tiled._tiles import Tile, Tiling, grid_of, widened, within
from nsgrid.estimation import Regression
from nsgrid.io import Window
from nsgrid.kernels import is_matern, quadratic_form, value_of
from nsgrid.linalg import Box, Layout, Model
from nsgrid.prediction import (
    Bounds,
    Extremes,
    bounded,
    count_outside,
    in_data_units,
    krige,
    prior_variance,
    report_evident_extremes,
    report_outside,
    without_nuggets,
)

# Observed pixels screen off those behind them, so the halo need reach only this far past the gaps.
_SCREEN = 32


def default_halo(model: Model, spacing: tuple[float, float], side: int) -> int:
    reach = float(_SCREEN)
    for term in (term for kernel in model if kernel for term in kernel.terms):
        if not is_matern(term):
            reach = math.inf
        elif value_of(term, "variance"):
            longest = math.sqrt(max(quadratic_form(term, spacing)[:2]))
            reach = max(reach, longest * (3 + math.sqrt(8 * value_of(term, "smoothness"))))
    return math.ceil(min(reach, side // 2))


@dataclass(frozen=True, eq=False)
class Filler:
    """A fitted model, in the user's units or, with a `knee`, in their logarithms."""

    plan: Plan
    model: Model
    coefficients: Array
    noise: bool
    knee: float | None
    only_holes: bool
    bounds: Bounds


@dataclass(frozen=True, eq=False)
class _FilledTile:
    #: The mean and the std, stacked.
    grids: Array
    warnings: list[Warning]
    #: Of the tile without its halo: the measured values, how many of them are out of bounds, and
    #: how many gaps are meant to stay empty.
    measured: Extremes
    n_outside: int
    n_empty: int


def fill_tile(
    filler: Filler, own: Window, reach: Window, margin: Rim | None, tile: Tile
) -> _FilledTile:
    """The part `reach` of the raster, which is the tile's `own` window and its fade."""
    plan, inner, core = filler.plan, within(reach, tile.window), within(own, tile.window)
    gaps = np.isnan(tile.stored)
    if margin is not None:
        empty = gaps & ~holes_of(gaps, core, margin)
    else:
        empty = gaps & ~wanted_pixels(tile.where, gaps)
    placement, labelled = _place(plan, tile)
    layout = Layout(grid_of(tile.window, plan.grid), tile.observed, **placement)
    surface = Regression(layout, tile.covariates, plan.mean, plan.scaling).surface(
        filler.coefficients
    )
    given, targets = ~gaps & filler.noise, np.zeros(tile.y.shape, bool)
    targets[inner] = (~given & ~empty & ~np.isnan(surface))[inner] & labelled

    mean, variance = np.full((2, *gaps.shape), np.nan)
    with collected_warnings() as found:
        if targets.any():
            box = _needed(targets, layout.observed)
            part = Layout(
                grid_of(box, plan.grid),
                np.array(layout.observed[box]),
                regions=None if layout.regions is None else np.array(layout.regions[box]),
                n_local=layout.n_local,
                threads=plan.threads,
            )
            field, errors = _krige(part, filler, (tile.y - surface)[box], targets[box])
            np.copyto(mean[box], surface[box] + field, where=targets[box])
            np.copyto(variance[box], errors, where=targets[box])
    mean, std = mean[inner], np.sqrt(variance[inner])
    if filler.knee is None:
        mean, std = bounded(mean, std, filler.bounds)
    else:
        mean, std = in_data_units(mean, std, filler.knee, filler.bounds)
    grids = np.where(given[inner], [tile.stored[inner], np.zeros(std.shape)], [mean, std])
    measured = tile.stored[core]
    n_outside, n_empty = count_outside(measured, filler.bounds), int(empty[core].sum())
    return _FilledTile(grids, found, Extremes.of(measured), n_outside, n_empty)


def _place(plan: Plan, tile: Tile) -> tuple[dict[str, Any], bool]:
    """Arguments for a `Layout`, and whether there are labels to go by."""
    if (labels := tile.labels) is None:
        return {}, True
    unlabelled = ~(labels >= 0)
    if not unlabelled.all():
        labels = fill_from_nearest(labels, unlabelled)
    regions = plan.regions(labels).astype(np.int32)
    return {"regions": regions, "n_local": len(plan.labels)}, not unlabelled.all()


def _needed(targets: Mask, observed: Mask) -> Window:
    """A box around the targets and all of the gaps that they lie in, with a screen beyond."""
    gaps = scipy.ndimage.label(~observed)[0]
    box = Box.around(targets | np.isin(gaps, np.unique(gaps[targets & ~observed])))
    assert box is not None
    # Sparse observations need a wider screen.
    screen = math.ceil(_SCREEN / math.sqrt(max(observed[box.slices].mean(), 1e-6)))
    return widened(box.slices, screen, observed.shape)


def _krige(layout: Layout, filler: Filler, residuals: Array, targets: Mask) -> tuple[Array, Array]:
    if layout.n_observed:
        return krige(layout, filler.model, residuals, noise=filler.noise, targets=targets)
    model = filler.model if filler.noise else without_nuggets(filler.model)
    return np.zeros(targets.shape), prior_variance(layout, model)


def filled_tiles(
    client: Client, tiling: Tiling, filler: Filler, halo: int
) -> Iterator[tuple[Window, Array]]:
    """Each tile's window, with its mean and std stacked, as soon as its neighbours are done."""
    windows, fade = tiling.windows, fade_for(tiling, halo)
    reaches = [tiling.widened(window, fade) for window in windows]
    margins = margin_on_rims(client, tiling) if filler.only_holes else [None] * len(windows)
    tasks = (
        tiling.task(fill_tile, [tiling.with_halo(window, halo)], filler, window, reach, margin)
        for window, reach, margin in zip(windows, reaches, margins, strict=True)
    )
    said: dict[type, Warning] = {}
    lost, outside, measured, written = 0, 0, Extremes(), Extremes()

    def counted() -> Iterator[Array]:
        nonlocal lost, outside, measured
        for tile in results(client, tasks):
            said.update({type(warning): warning for warning in tile.warnings})
            lost -= tile.n_empty
            outside += tile.n_outside
            measured += tile.measured
            yield tile.grids

    for window, finished in blended(tiling, fade, counted()):
        lost += int(np.count_nonzero(np.isnan(finished[0])))
        written += Extremes.of(finished[0][finished[1] > 0])
        yield window, finished
    for warning in said.values():
        warnings.warn(warning, stacklevel=4)
    report_outside(outside, filler.bounds, stacklevel=5)
    report_evident_extremes(measured, written, filler.bounds)
    if lost:
        warnings.warn(
            f"{lost:,} pixels lack a covariate, or any region within the halo, and so are NaN. "
            "Fill those gaps first.",
            stacklevel=4,
        )
