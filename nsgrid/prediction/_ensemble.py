"""An average of kriging models, whose weights and error bars are learnt on hidden pixels.

This is stacking: Breiman (1996), Stacked regressions, Machine Learning 24, 49–64.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid._util.progress import Report, part_of
from nsgrid.estimation import Problem
from nsgrid.kernels import Kernel, scaled
from nsgrid.linalg import Layout
from nsgrid.prediction._holdout import hold_outs, scan_line_axes
from nsgrid.prediction._jobs import Job, side_by_side
from nsgrid.prediction._learning import (
    Calibration,
    blocks_of,
    combine,
    learn_corrections,
    line_offsets,
)
from nsgrid.prediction._members import Member, member_fits, sample_spacing
from nsgrid.prediction._predictions import Predictions, predict_members
from nsgrid.prediction._rough import Prepared

# Each fold costs as much as the fill itself, so there are fewer where they hold many pixels.
_MOST_FOLDS, _FOLD_PIXELS = 4, 1_200_000
# Of the solves: for the gaps, where they leave an error of under 1% of the std; and for the folds,
# where a few percent change nothing that is learnt.
_TOLERANCE, _FOLD_TOLERANCE = 0.003, 0.02
# A fold's factors serve only a few iterations. These halve their cost, for one iteration more.
_FOLD_NEIGHBOURS = 24
# Each round of kriging that is under way has its own work arrays.
_ROUNDS_AT_ONCE = 2
# How far from 0 each kind of learnt weight is expected to be. They are small, so that the plain
# average stands unless the hidden pixels clearly say otherwise.
_MEAN_SPREAD, _STEERING_SPREAD = 0.15, 0.3
# On flat ground hidden pixels are predicted to rounding, but beyond the data kriging still drifts
# towards the mean. So the std is at least this share of the first member's own.
_LEAST_FACTOR = 0.01


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`mean` and `std` list the targets, in the user's units."""

    mean: Array
    std: Array
    kernels: list[Kernel]
    weights: Array
    converged: list[bool]
    n_hidden: int
    #: On the hidden pixels, the RMSE of the plain average and of the learnt one.
    rmse: tuple[float, float]
    #: The 5% and 95% points of `std` over the first kernel's own.
    std_factors: tuple[float, float]


def fill_gaps(
    problem: Problem,
    targets: Mask,
    rng: np.random.Generator,
    report: Report,
    wanted: Mask | None = None,
) -> Ensemble:
    """`problem` has no regions, and `targets` are at least one of its gaps.

    `wanted` marks the pixels that matter, as in `hold_outs`.
    """
    layout = problem.layout
    n_folds = min(max(_FOLD_PIXELS // layout.grid.size, 1), _MOST_FOLDS)
    masks = list(itertools.islice(hold_outs(layout.observed, rng, wanted), n_folds))
    unit = sample_spacing(layout)
    members, (final, *folds) = _predict(problem, targets, masks, unit, report)
    count = len(members)

    pixels = np.concatenate([np.flatnonzero(mask) for mask in masks])
    blocks = blocks_of(pixels, layout.observed, unit)
    plain = problem.response()[pixels] - np.concatenate([f.means.mean(axis=0) for f in folds])
    changes = np.hstack([_changes(fold) for fold in folds])
    spreads = np.where(np.arange(len(changes)) < count, _MEAN_SPREAD, _STEERING_SPREAD)
    weights = learn_corrections(changes, plain, blocks, spreads)
    errors = plain - combine(weights, changes)

    own, line_variance = _without_line_offsets(errors, masks, layout.observed, wanted)

    logs = np.hstack([fold.log_scales for fold in folds])
    n_hidden = int(np.count_nonzero(np.any(masks, axis=0)))
    factors = Calibration.learn(logs, own, blocks, n_hidden).factors(final.log_scales)
    factors = np.hypot(factors, np.sqrt(line_variance[targets]) / np.exp(final.log_scales[0]))
    factors = np.maximum(factors, _LEAST_FACTOR)

    mean = final.means.mean(axis=0) + combine(weights, _changes(final))
    low, high = np.quantile(factors, [0.05, 0.95])
    report("Done", 1)
    return Ensemble(
        mean=problem.regression.surface(problem.offset)[targets] + problem.scale * mean,
        std=problem.scale * factors * np.exp(final.log_scales[0]),
        kernels=[scaled(member.kernel, problem.scale**2) for member in members],
        weights=weights[:count] + (1 - weights[:count].sum()) / count,
        converged=[member.converged for member in members],
        n_hidden=n_hidden,
        rmse=(problem.scale * _rms(plain), problem.scale * _rms(errors)),
        std_factors=(low, high),
    )


def _predict(
    problem: Problem, targets: Mask, masks: list[Mask], unit: float, report: Report
) -> tuple[list[Member], list[Predictions]]:
    """The members, and their predictions: of the targets, then under each of the `masks`."""
    whole, fits = problem.layout, member_fits(problem)
    layouts = [Layout(whole.grid, whole.observed & ~mask, threads=whole.threads) for mask in masks]

    def prepare(number: int, report: Report) -> Prepared:
        return Prepared.of(fits[number](report), whole, first=not number)

    # The folds' stencils are found by whichever thread is done with its fits first.
    jobs: list[Job] = [functools.partial(prepare, number) for number in range(len(fits))]
    jobs += [functools.partial(_find_stencils, layout) for layout in layouts]
    layouts.insert(0, whole)
    prepared = side_by_side(jobs, layouts, len(jobs), part_of(report, 0, 0.4))[: len(fits)]
    problem.release_memory()

    tolerances = [_TOLERANCE] + [_FOLD_TOLERANCE] * len(masks)
    jobs = [
        functools.partial(predict_members, problem, prepared, layout, where, unit, tolerance)
        for layout, where, tolerance in zip(layouts, [targets, *masks], tolerances, strict=True)
    ]
    predictions = side_by_side(jobs, layouts, _ROUNDS_AT_ONCE, part_of(report, 0.4, 1))
    return [each.member for each in prepared], predictions


def _find_stencils(layout: Layout, report: Report) -> None:
    layout.stencils = layout.find_stencils(_FOLD_NEIGHBOURS)


def _without_line_offsets(
    errors: Array, masks: list[Mask], observed: Mask, wanted: Mask | None
) -> tuple[Array, Array]:
    """The errors less the offsets of missing scan lines, and a grid of those offsets' variance.

    An offset is as large next to the data as far from them, which no member's std allows for.
    """
    variance = np.zeros(observed.shape)
    for axis in scan_line_axes(observed, wanted):
        lines = []
        for fold, mask in enumerate(masks):
            whole = ~np.logical_or.reduce(observed & ~mask, axis)
            numbers = np.nonzero(mask)[1 - axis]
            lines.append(np.where(whole[numbers], numbers + fold * len(whole), -1))
        if (in_lines := np.concatenate(lines) >= 0).any():
            offsets = line_offsets(errors, np.concatenate(lines))
            errors = errors - offsets
            variance += np.mean(offsets[in_lines] ** 2) * ~observed.any(axis=axis, keepdims=True)
    return errors, variance


def _changes(predictions: Predictions) -> Array:
    """Rows that may be added to the plain average."""
    return np.vstack([predictions.means - predictions.means.mean(axis=0), predictions.steering])


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))
