"""Krige each tile within its halo, and fade from one tile's predictions to the next one's."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from nsgrid._data.labels import fill_from_nearest
from nsgrid._data.transforms import lognormal_moments
from nsgrid._util.checks import Array, Mask
from nsgrid.distributed._cluster import Client, results
from nsgrid.distributed._warnings import collected_warnings
from nsgrid.distributed.tiled._objective import Plan
from nsgrid.distributed.tiled._tiles import Tile, Tiling, grid_of, shape_of, widened, within
from nsgrid.estimation import Regression
from nsgrid.io import Window
from nsgrid.kernels import is_matern, lags_on, quadratic_form, value_of, without_nugget
from nsgrid.linalg import Box, Layout, Model
from nsgrid.prediction import krige

# Observed pixels screen off those behind them, so the halo need reach only this far past the gaps.
_SCREEN = 32
# The fade reaches at most this far to each side of a tile's edge.
_WIDEST_FADE = 32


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
    """A fitted model, in the user's units or, with `log`, in their logarithms."""

    plan: Plan
    model: Model
    coefficients: Array
    noise: bool
    log: bool


def fill_tile(filler: Filler, wanted: Window, tile: Tile) -> tuple[Array, list[Warning]]:
    """The mean and the std, stacked, in the part `wanted` of the raster."""
    plan, inner = filler.plan, within(wanted, tile.window)
    placement, labelled = _place(plan, tile)
    layout = Layout(grid_of(tile.window, plan.grid), tile.observed, **placement)
    surface = Regression(layout, tile.covariates, plan.mean, plan.scaling).surface(
        filler.coefficients
    )
    given, targets = ~np.isnan(tile.y) & filler.noise, np.zeros(tile.y.shape, bool)
    targets[inner] = (~given & ~np.isnan(surface))[inner] & labelled

    mean, variance = np.where(given, tile.y, np.nan), np.where(given, 0.0, np.nan)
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
    if filler.log:
        mean, std = lognormal_moments(mean, std)
        mean = np.where(given[inner], tile.stored[inner], mean)
    return np.array([mean, std]), found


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
    variance, origin = np.zeros(targets.shape), np.zeros(1, np.intp)
    for process, kernel in enumerate(filler.model):
        if kernel is not None:
            kernel = kernel if filler.noise else without_nugget(kernel)
            variance += layout.weight(process) * lags_on(kernel, layout.grid, (1, 1)).at(
                origin, origin
            )
    return np.zeros(targets.shape), variance


def filled_tiles(
    client: Client, tiling: Tiling, filler: Filler, halo: int
) -> Iterator[tuple[Window, Array]]:
    """Each tile's window, with its mean and std stacked, as soon as its neighbours are done.

    So about two rows of tiles are in memory.
    """
    windows, fade = tiling.windows, min(halo // 2, _WIDEST_FADE, tiling.side // 2)
    reaches = [tiling.widened(window, fade) for window in windows]
    tasks = (
        tiling.task(fill_tile, [tiling.widened(window, halo)], filler, reach)
        for window, reach in zip(windows, reaches, strict=True)
    )
    blends: dict[int, _Blend] = {}
    said: dict[type, Warning] = {}
    lost = 0
    for reach, (grids, found) in zip(reaches, results(client, tasks), strict=True):
        said |= {type(warning): warning for warning in found}
        weights = np.outer(*map(_ramp, reach, tiling.y.shape, (fade, fade)))
        for i in tiling.touched_by(reach):
            if i not in blends:
                blends[i] = _Blend(windows[i], len(tiling.touched_by(reaches[i])))
            if blends[i].add(reach, grids, weights):
                finished = blends.pop(i).grids
                lost += int(np.count_nonzero(np.isnan(finished[0])))
                yield windows[i], finished
    for warning in said.values():
        warnings.warn(warning, stacklevel=4)
    if lost:
        warnings.warn(
            f"{lost:,} pixels lack a covariate, or any region within the halo, and so are NaN. "
            "Fill those gaps first.",
            stacklevel=4,
        )


def _ramp(part: slice, length: int, fade: int) -> Array:
    """Weights that fall to nothing over `2 * fade` pixels at each end that has a neighbour."""
    centres = np.arange(part.start, part.stop) + 0.5
    rising = centres - part.start if part.start else np.inf
    falling = part.stop - centres if part.stop < length else np.inf
    return np.minimum(np.minimum(rising, falling) / max(2 * fade, 0.5), np.ones(len(centres)))


class _Blend:
    """A running weighted mean, which keeps to the bit a value that all its parts agree on."""

    def __init__(self, window: Window, n_parts: int) -> None:
        self._window, self._awaited = window, n_parts
        self._weights = np.zeros(shape_of(window))
        self.grids = np.full((2, *shape_of(window)), np.nan)

    def add(self, window: Window, grids: Array, weights: Array) -> bool:
        """Whether that was the last part."""
        rows, columns = (
            slice(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(window, self._window, strict=True)
        )
        mine, theirs = within((rows, columns), self._window), within((rows, columns), window)
        old, new = self.grids[:, *mine], grids[:, *theirs]
        weights = np.where(np.isnan(new[0]), 0, weights[theirs])
        np.copyto(old, new, where=self._weights[mine] == 0)
        self._weights[mine] += weights
        share = weights / np.maximum(self._weights[mine], 1e-300)
        np.add(old, share * (new - old), out=old, where=weights > 0)
        self._awaited -= 1
        return not self._awaited
