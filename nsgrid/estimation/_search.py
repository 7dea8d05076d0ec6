"""The search for the maximum, for any model that can make objectives.

An image, a sample of tiles and any other model all go through `search`, `first_solvable` and
`finish`, in that order. Nothing here knows of kernels or pixels.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from nsgrid._util.checks import Array
from nsgrid._util.progress import Report, part_of, silent
from nsgrid.estimation._objectives import Evaluation
from nsgrid.estimation._scoring import Domain, Maximum, Objective, Secant, maximise
from nsgrid.linalg import ConvergenceError

# The stencils that the approximation may spend on trying each start, then on the best ones, and
# the log-likelihood that may be left to gain each time. A trial only has to find the right hill.
_TRIAL_BUDGET, POLISH_BUDGET = 4_000, 40_000
_TRIAL_TOLERANCE, _POLISH_TOLERANCE = 0.2, 0.02
# The length of a step that parts two maxima. A polished one must be further off to be kept, since
# each then costs a climb of the exact likelihood.
_TRIAL_APART, _POLISH_APART = 0.05, 0.5
# A sample may rank a maximum this far too low, for each unit of its extra noise.
_SAMPLING_DEFICIT = 20.0
# The exact log-likelihood that may be left to gain: for one tile, and at most. The tiles' solves
# each leave a small error in it. Even the larger keeps every estimate within one standard error.
_FINAL_TOLERANCE, _LOOSEST_TOLERANCE = 0.05, 0.4
# These only end a climb that has gone wrong: a usual one takes a few tens of evaluations or fewer.
_MOST_SEARCH_EVALUATIONS, _MOST_EXACT_EVALUATIONS = 150, 100
# The least nugget is raised while solves take more iterations than this, or rounding moves the
# log-likelihood by more than this. Four raises take it from 1e-9 to 1e-3 of the data's variance.
_EASY_ITERATIONS, _MOST_ROUNDING = 200, 0.3
_FLOOR_RAISES, _FLOOR_FACTOR = 4, 30
# Shares of the way back to a safe point. They are few, since a failed solve is the dearest kind.
_RETREATS = 0, 0.3, 0.6


class Objectives(Protocol):
    """Makes the objectives of one model on its data."""

    def approximate(self, budget: int) -> tuple[Objective, float]:
        """A cheap likelihood on about `budget` stencils, and its thinning.

        The thinning is how many times its noise is that of all the data: 1 if it uses them all.
        """

    def exact_at(self, near: Evaluation, iterations: int) -> Evaluation:
        """The exact likelihood at `near.x`, or a ConvergenceError after `iterations` in a solve."""


def search(
    objectives: Objectives, space: Domain, starts: list[Array], report: Report = silent
) -> tuple[list[Maximum], Evaluation | None]:
    """The approximation's local maxima, best first, and any exact evaluation made at the best.

    On data without noise, the likelihood peaks where K is too near singular to solve with. So this
    raises the least nugget in `space` until the best maximum is well conditioned.
    """
    maxima = local_maxima(objectives.approximate, space, starts, report)
    for _ in range(_FLOOR_RAISES if space.named("nugget").any() else 0):
        with contextlib.suppress(ConvergenceError):
            at = objectives.exact_at(maxima[0].best, _EASY_ITERATIONS)
            if at.rounding < _MOST_ROUNDING:
                return maxima, at
        space.raise_nugget_floor(_FLOOR_FACTOR)
        maxima = local_maxima(objectives.approximate, space, [space.clip(maxima[0].best.x)])
    return maxima, None


def local_maxima(
    approximate: Callable[[int], tuple[Objective, float]],
    space: Domain,
    starts: list[Array],
    report: Report = silent,
    budget: int = POLISH_BUDGET,
) -> list[Maximum]:
    """Climb from each start on a small sample, then from the likely maxima on a larger one."""

    def climb(points: list[Evaluation], tolerance: float, done: float) -> list[Maximum]:
        edges = np.linspace(done, done + 0.5, len(points) + 1).tolist()
        return [
            maximise(
                objective,
                space,
                at,
                # A sample's own noise makes finer precision pointless.
                tolerance=tolerance * thinning,
                most_evaluations=_MOST_SEARCH_EVALUATIONS,
                report=part_of(report, *share),
            )
            for at, share in zip(points, itertools.pairwise(edges), strict=True)
        ]

    objective, thinning = approximate(min(budget, _TRIAL_BUDGET))
    trials = climb([objective(x) for x in starts], _TRIAL_TOLERANCE, 0)
    points = [each.best for each in distinct_maxima(space, trials, thinning, _TRIAL_APART)]
    if budget > _TRIAL_BUDGET and thinning != 1:
        objective, thinning = approximate(budget)
        points = [objective(at.x) for at in points]
    return distinct_maxima(space, climb(points, _POLISH_TOLERANCE, 0.5), thinning, _POLISH_APART)


def distinct_maxima(
    space: Domain, maxima: list[Maximum], thinning: float, apart: float
) -> list[Maximum]:
    """The best of a sample's local maxima, then the distinct ones that more data might prefer."""
    first, *others = sorted(maxima, key=lambda each: -each.best.log_likelihood)
    kept, units = [first], space.units(first.best.x, first.best.information)
    least = first.best.log_likelihood - _SAMPLING_DEFICIT * (thinning - 1)
    for each in others:
        if each.best.log_likelihood > least and all(
            np.abs((each.best.x - other.best.x) / units).max() > apart for other in kept
        ):
            kept.append(each)
    return kept


def first_solvable(objective: Objective, space: Domain, x: Array, safe: Array) -> Evaluation:
    """The objective at `x` or, where K is too near singular there, on the way back to `safe`."""
    for share in _RETREATS if len(x) else ():
        with contextlib.suppress(ConvergenceError):
            return objective(space.clip(x + share * (safe - x)))
    return objective(space.clip(safe))


def finish(
    objective: Objective,
    space: Domain,
    start: Evaluation,
    secants: list[Secant],
    report: Report = silent,
    n_tiles: int = 1,
) -> Maximum:
    """Climb the exact likelihood, which is a sum over `n_tiles`."""
    return maximise(
        objective,
        space,
        start,
        tolerance=min(_FINAL_TOLERANCE * math.sqrt(n_tiles), _LOOSEST_TOLERANCE),
        most_evaluations=_MOST_EXACT_EVALUATIONS,
        secants=secants,
        report=report,
    )
