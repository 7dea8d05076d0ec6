"""`find_regions`: its arguments, and the choice of method."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._data.dataarrays import Frame, unlabel
from nsgrid._data.geometry import Geometry, Spacing
from nsgrid._data.images import as_covariates, as_image
from nsgrid._data.stacks import as_stack, is_stack, unlabel_stack
from nsgrid._util.checks import (
    Array,
    Seed,
    as_count,
    as_generator,
    as_real,
    check_choice,
    count_threads,
    reject,
)
from nsgrid._util.progress import Progress, reporting
from nsgrid.partition._confidence import agreement
from nsgrid.partition._merge import CUTOFFS, least_in_block, merge_candidates
from nsgrid.partition._partition import Partition, framed
from nsgrid.partition._prepare import standardise
from nsgrid.partition._refine import refined_partition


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
    y : array_like, shape (rows, columns) or (layers, rows, columns)
        NaN or a mask marks a gap. Its units and offset do not matter. For a DataArray, the labels
        are one too. The layers of a stack, each with its own gaps, get one partition.
    covariates : grid, stack of grids or dict of grids, optional
        ``"refined"`` gives each region its own slopes. ``"merge"`` removes one regression first.
        A pixel that lacks a covariate counts as a gap.
    method : {"refined", "merge"}
        ``"refined"`` places boundaries to the pixel and keeps only the regions that pay for
        themselves. ``"merge"`` is the method of Muyskens, Guinness and Fuentes, which joins square
        blocks by likelihood-ratio tests, and takes one layer only.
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
        For ``"merge"``: the seed of its orders. ``"refined"`` uses no random numbers.
    threads : int, optional
        For ``"refined"``. They do not change the result.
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
    images, spacing, frame = _images(y, covariates, spacing)
    image, grids = images[0]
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
    if method == "merge" and len(images) > 1:
        raise ValueError(
            f'y has {len(images)} layers, but method="merge" takes one. Pass a single layer, or '
            'use method="refined".'
        )
    stack = [standardise(*each) for each in images]
    with reporting(progress) as report:
        if method == "merge":
            merged = merge_candidates(*stack[0], grid, side, levels, generator, report)
            labels = min(merged, key=lambda candidate: candidate.bic).labels
            shares = np.mean([agreement(labels, each.labels) for each in merged], axis=0)
            found = Partition(labels, method, tuple(merged), shares)
        else:
            found = refined_partition([layers for layers, _ in stack], most, workers, report)
        report("Finding regions", 1.0)
    return framed(found, frame)


def _images(
    y: Any, covariates: Any, spacing: Spacing | None
) -> tuple[list[tuple[Array, list[Array]]], Spacing, Frame]:
    """Each layer with its covariates, the spacing, and the labels of one layer."""
    if not is_stack(y):
        y, spacing, frame = unlabel(y, spacing)
        image = as_image(y)
        grids = as_covariates(frame.align(covariates, "covariates", image.shape), image.shape)
        return [(image, list(grids.values()))], spacing, frame
    y, spacing, labels = unlabel_stack(y, spacing)
    stack = as_stack(y)
    others = [np.broadcast_to(each, stack.shape) for each in labels.covariates(covariates).values()]
    images = [(layer, [each[i] for each in others]) for i, layer in enumerate(stack)]
    # A layer that is blank or constant says nothing. If all are, the first gives the error.
    telling = [each for each in images if _varies(*each)]
    return telling or images[:1], spacing, labels.frame


def _varies(layer: Array, covariates: list[Array]) -> bool:
    values = layer[~np.isnan([layer, *covariates]).any(axis=0)]
    return bool((values != values[:1]).any())


def _as_cutoffs(cutoffs: ArrayLike, count: int) -> list[float]:
    """`count` cutoffs, which take the given ones in turn."""
    levels = as_real(cutoffs, "cutoffs").ravel()
    if not levels.size:
        raise ValueError("cutoffs is empty, but must hold a p-value. Pass one, such as 0.001.")
    reject(~((levels > 0) & (levels < 1)), levels, "cutoffs", "must lie between 0 and 1.")
    return [float(level) for level in np.resize(levels, count)]
