"""An average of kriging models, whose weights and error bars are learnt on hidden pixels.

This is stacking: Breiman (1996), Stacked regressions, Machine Learning 24, 49–64.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid._util.progress import Report, part_of
from nsgrid.estimation import Problem
from nsgrid.kernels import Kernel, scaled
from nsgrid.prediction._holdout import hold_outs, scan_line_axes
from nsgrid.prediction._learning import (
    Calibration,
    blocks_of,
    combine,
    learn_corrections,
    line_offsets,
)
from nsgrid.prediction._members import fit_members, sample_spacing
from nsgrid.prediction._predictions import Predictions, predict_members

# Each fold costs as much as the fill itself, so there are fewer where they hold many pixels.
_MOST_FOLDS, _FOLD_PIXELS = 4, 1_200_000
# How far from 0 each kind of learnt weight is expected to be. They are small, so that the plain
# average stands unless the hidden pixels clearly say otherwise.
_MEAN_SPREAD, _STEERING_SPREAD = 0.15, 0.3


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
    members = fit_members(problem, part_of(report, 0, 0.3))
    layout.release_memory()
    unit, count = sample_spacing(layout), len(members)
    n_folds = min(max(_FOLD_PIXELS // layout.grid.size, 1), _MOST_FOLDS)
    masks = list(itertools.islice(hold_outs(layout.observed, rng, wanted), n_folds))
    shares = np.linspace(0.3, 1, n_folds + 2)
    *folds, final = (
        predict_members(
            problem,
            members,
            layout.observed & ~where,
            where,
            unit,
            part_of(report, *shares[i : i + 2]),
            targets | where,
        )
        for i, where in enumerate([*masks, targets])
    )

    pixels = np.concatenate([np.flatnonzero(mask) for mask in masks])
    blocks = blocks_of(pixels, layout.observed, unit)
    plain = problem.response()[pixels] - np.concatenate([f.means.mean(axis=0) for f in folds])
    changes = np.hstack([_changes(fold) for fold in folds])
    spreads = np.where(np.arange(len(changes)) < count, _MEAN_SPREAD, _STEERING_SPREAD)
    weights = learn_corrections(changes, plain, blocks, spreads)
    errors = plain - combine(weights, changes)

    own, line_variance = _without_line_offsets(errors, masks, layout.observed, wanted)

    logs = np.hstack([fold.log_scales for fold in folds])
    n_hidden = len(np.unique(pixels))
    factors = Calibration.learn(logs, own, blocks, n_hidden).factors(final.log_scales)
    factors = np.hypot(factors, np.sqrt(line_variance[targets]) / np.exp(final.log_scales[0]))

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
            whole = ~(observed & ~mask).any(axis=axis)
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
