"""`fill`: a model chosen for prediction, and its predictions."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._data.geometry import Geometry, Spacing
from nsgrid._data.layers import Layers
from nsgrid._data.periodic import Periodic, as_wraps, wraps_of
from nsgrid._data.where import wanted_pixels
from nsgrid._native.room import check_room
from nsgrid._util.checks import Array, Mask, Seed, as_generator, count_threads
from nsgrid._util.memory import BYTES_PER_PIXEL, bytes_to_fill_stack
from nsgrid._util.progress import Progress, reporting
from nsgrid.estimation import usable_pixels
from nsgrid.prediction import (
    GivenBounds,
    as_bounds,
    count_outside,
    fill_layer,
    report_evident_bounds,
    report_lost,
    report_outside,
)
from nsgrid.prediction.stacks import fill_layers


class Filled(tuple[Array, Array]):
    """The pair (mean, std), with a `description` of its model and whether any fit `converged`."""

    description: str
    converged: bool

    def __new__(cls, mean: Array, std: Array, description: str, converged: bool = True) -> Self:
        filled = super().__new__(cls, (mean, std))
        filled.description = description
        filled.converged = converged
        return filled

    def __reduce__(self) -> tuple[Any, ...]:
        return Filled, (*self, self.description, self.converged)

    @property
    def mean(self) -> Array:
        return self[0]

    @property
    def std(self) -> Array:
        return self[1]


def fill(
    y: ArrayLike | Mapping[Any, ArrayLike],
    *,
    times: ArrayLike | None = None,
    covariates: Any = None,
    where: ArrayLike | Literal["holes"] | None = None,
    bounds: GivenBounds = None,
    periodic: Periodic = None,
    spacing: Spacing | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    progress: Progress = None,
) -> Filled:
    """Fill the gaps of an image or of a stack, with a standard deviation for every pixel.

    It averages kriging models of several scales, steers them along local edges, and scales their
    std to the local roughness. How much to do of each is learnt by hiding gap-shaped parts of the
    observed pixels. Isolated wild pixels steer none of it. docs/gap-filling.md has the method.
    The layers of a stack, such as dates or bands, also fill each other: see docs/stacks.md.

    Parameters
    ----------
    y : (rows, columns) or (layers, rows, columns) array or DataArray, or a list or dict of layers
        NaN or a mask marks a gap.
    times : numbers or dates
        One for each layer of a stack, in any order. By default a DataArray's time coordinate, or
        else even steps.
    covariates : a grid, a stack of grids or a dict of grids
        Each gets one slope. A gap that lacks a covariate stays NaN, with a warning. For a stack,
        each covariate is one grid for all layers, or a stack with a grid for each.
    where : boolean grid or "holes"
        The pixels that matter, such as the sea; or the gaps that do not reach the image's edge.
        Other gaps stay NaN. Every observed pixel is used, wherever it lies.
    bounds : (low, high)
        The values that are possible, such as (0, None) for rain. Measured values never change.
    periodic : "x", "y", "xy" or False
        The axes that wrap around. By default, a DataArray's longitude does if it spans 360°.
    spacing : float or (dy, dx)
        The size of a pixel. By default 1, or what a DataArray's coordinates give.
    rng : int or numpy.random.Generator
        Places the hidden parts. The same seed gives the same result, bit for bit.
    threads : int or None
        By default `OMP_NUM_THREADS`, or every core. It changes no result.
    progress : True, or a function of (stage, share done)

    Returns
    -------
    (mean, std)
        Of y's shape. Observed pixels come back as they are, with std 0. In the gaps,
        mean ± 1.96 std is a 95% interval. The pair also has `description`, a text on what was
        chosen, and `converged`.

    Examples
    --------
    >>> y = np.sin(np.arange(30) / 4) * np.cos(np.arange(20) / 5)[:, None]
    >>> mean, std = fill(np.where(np.eye(20, 30), np.nan, y))
    >>> bool(np.abs(mean - y).max() < 0.05)
    True
    """
    threads, generator = count_threads(threads), as_generator(rng)
    layers = Layers.of(y, spacing, times)
    _check_size(layers.shape, threads)
    mean = layers.load()
    grid = Geometry.of(mean.shape[-2:], layers.spacing)
    wraps, limits = as_wraps(periodic, wraps_of(layers.frame)), as_bounds(bounds)
    grids = layers.covariates(covariates)
    method: Any = fill_layer
    if stack := layers.stack:
        method = functools.partial(fill_layers, times=stack.times, names=stack.names)
    gaps = np.isnan(mean)
    wanted = wanted_pixels(layers.align(where, "where"), gaps, wraps)
    report_outside(count_outside(mean, limits), limits)
    std = np.where(gaps, np.nan, 0)
    description, converged = _why_nothing_is_filled(gaps, wanted), True
    with reporting(progress) as report:
        wanted &= ~report_lost(sum(grids.values(), np.zeros(mean.shape)), ~(gaps & wanted), 3)
        if (targets := gaps & wanted).any():
            usable = usable_pixels(mean, grids)
            layer = method(
                np.where(usable, mean, np.nan),
                grids,
                targets | (wanted & usable),
                spacing=grid.spacing,
                wraps=wraps,
                bounds=limits,
                rng=generator,
                threads=threads,
                report=report,
            )
            mean[targets], std[targets] = layer.mean, layer.std
            description, converged = layer.description, layer.converged
            report_evident_bounds(mean[~gaps], layer.mean, limits)
    if not converged:
        warnings.warn(
            "None of fill's models converged. Judge the result with nsgrid.cross_validate.",
            RuntimeWarning,
            stacklevel=2,
        )
    pair = layers.label(mean), layers.label(std, "differences", "std")
    return Filled(*pair, description, converged)


def _check_size(shape: tuple[int, ...], threads: int) -> None:
    if len(shape) == 2:
        check_room(
            BYTES_PER_PIXEL["fill"] * shape[0] * shape[1],
            f"Filling a {shape[0]}×{shape[1]} grid",
            "Crop or coarsen the image, or fill it in tiles with nsgrid.distributed.",
        )
    elif len(shape) == 3:
        check_room(
            bytes_to_fill_stack(shape[0], shape[1] * shape[2], threads),
            f"Filling {shape[0]:,} layers of {shape[1]}×{shape[2]} pixels",
            "Crop or coarsen the stack, use fewer layers or threads, or fill it in tiles with "
            "nsgrid.distributed.",
        )


def _why_nothing_is_filled(gaps: Mask, wanted: Mask) -> str:
    if (gaps & wanted).any():
        return "Every gap lacks a covariate."
    return "No gap is among the pixels that matter." if gaps.any() else "There was no gap to fill."
