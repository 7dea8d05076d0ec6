"""`find_regions`: its arguments, and the choice of method."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._data.dataarrays import unlabel
from nsgrid._data.geometry import Geometry, Spacing
from nsgrid._data.images import as_covariates, as_image
from nsgrid._util.checks import (
    Seed,
    as_count,
    as_generator,
    as_real,
    check_choice,
    count_threads,
    reject,
)
from nsgrid._util.progress import Progress, reporting
from nsgrid.partition._merge import CUTOFFS, least_in_block, merge_candidates
from nsgrid.partition._partition import Partition
from nsgrid.partition._prepare import standardise
from nsgrid.partition._refine import refined_candidates


def find_regions(
    y: ArrayLike,
    *,
    covariates: Any = None,
    method: str = "refined",
    block: int = 10,
    max_regions: int = 8,
    cutoffs: ArrayLike = CUTOFFS,
    candidates: int = 30,
    spacing: Spacing | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    progress: Progress = None,
) -> Partition:
    """Divide an image into regions that each have one texture. docs/regions.md has the methods.

    Parameters
    ----------
    y : array_like, shape (rows, columns)
        NaN or a mask marks a gap. Its units and offset do not matter. For a DataArray, the labels
        are one too.
    covariates : grid, stack of grids or dict of grids, optional
        ``"refined"`` gives each region its own slopes. ``"merge"`` removes one regression first.
        A pixel that lacks a covariate counts as a gap.
    method : {"refined", "merge"}
        ``"refined"`` places boundaries to the pixel and keeps only the regions that pay for
        themselves. ``"merge"`` is the method of Muyskens, Guinness and Fuentes, which joins square
        blocks by likelihood-ratio tests.
    block : int
        For ``"merge"``: the side of a block, in pixels.
    max_regions : int
        For ``"refined"``: the most regions to return.
    cutoffs : sequence of float
        For ``"merge"``: the p-values below which two regions stay apart, used in turn.
    candidates : int
        For ``"merge"``: how many random orders of merging to try.
    spacing : float or (dy, dx)
        For ``"merge"``, whose kernels are isotropic in these units. ``"refined"`` works in pixels
        and learns any anisotropy. By default 1, or a DataArray's own.
    rng : int, Generator or None
        The same seed gives the same labels at any number of threads.
    threads : int, optional
        By default OMP_NUM_THREADS, else all cores.
    progress : bool or callable, optional
        True draws a bar. A function is called with the stage and the share done.

    Returns
    -------
    Partition
        With one region if the image is stationary, or too small to split.

    Examples
    --------
    >>> y = np.random.default_rng(0).standard_normal((40, 60))
    >>> y[:, 40:] *= 5
    >>> found = find_regions(y)
    >>> found.n_regions, int(found.labels[20, 10]), int(found.labels[20, 50])
    (2, 0, 1)
    """
    y, spacing, frame = unlabel(y, spacing)
    image = as_image(y)
    covariates = frame.align(covariates, "covariates", image.shape)
    grids = list(as_covariates(covariates, image.shape).values())
    check_choice(method, "method", ("refined", "merge"))
    side = as_count(block, "block", least=3)
    most = as_count(max_regions, "max_regions")
    levels = _as_cutoffs(cutoffs, as_count(candidates, "candidates"))
    grid = Geometry.of(image.shape, spacing)
    workers = count_threads(threads)
    generator = as_generator(rng)
    if method == "merge" and side**2 < least_in_block(len(grids)):
        raise ValueError(
            f"block is {side}, but a block needs {least_in_block(len(grids))} pixels to fit a "
            "kernel and these covariates. Pass a larger one."
        )
    layers, unit = standardise(image, grids)
    with reporting(progress) as report:
        if method == "merge":
            found = merge_candidates(layers, unit, grid, side, levels, generator, report)
        else:
            found = refined_candidates(layers, most, generator, workers, report)
        report("Finding regions", 1.0)
    framed = tuple(replace(candidate, _frame=frame) for candidate in found)
    return Partition(min(framed, key=lambda c: c.bic).labels, method, framed)


def _as_cutoffs(cutoffs: ArrayLike, count: int) -> list[float]:
    """`count` cutoffs, which take the given ones in turn."""
    levels = as_real(cutoffs, "cutoffs").ravel()
    if not levels.size:
        raise ValueError("cutoffs is empty, but must hold a p-value. Pass one, such as 0.001.")
    reject(~((levels > 0) & (levels < 1)), levels, "cutoffs", "must lie between 0 and 1.")
    return [float(level) for level in np.resize(levels, count)]
