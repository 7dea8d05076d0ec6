"""The search for the maximum, for any model that can make objectives.

An image, a sample of tiles and any other model all go through `search`, `first_solvable` and
`finish`, in that order. Nothing here knows of kernels or pixels.
"""

import contextlib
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
_TRIAL_TOLERANCE, _POLISH_TOLERANCE = 0.3, 0.1
# What their regressions may cost, in whole stencils. The second is shared among the starts, and
# holds only if an exact climb follows.
_TRIAL_EFFORT, _POLISH_EFFORT = 600, 22_000
# A climb has joined another within a step of this length. In a race, it goes on while this many
# times the gain in sight would give it this lead.
_JOINED, _OPTIMISM, _LEAD = 0.2, 1.5, 0.5
# The length of a step that parts two maxima. A polished one must be further off to be kept, since
# each then costs a climb of the exact likelihood.
_TRIAL_APART, _POLISH_APART = 0.2, 0.5
# A sample may rank a maximum this far too low, for each unit of its extra noise.
_SAMPLING_DEFICIT = 20.0
# The exact log-likelihood that may be left to gain: up to this many pixels, and at most. Its
# ridges narrow and its evaluations grow dear as pixels are added. Even the larger keeps every
# estimate within one standard error.
_FINAL_TOLERANCE, _FEW_PIXELS, _LOOSEST_TOLERANCE = 0.05, 5_000, 0.4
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

    def approximate(self, budget: int, effort: float) -> tuple[Objective, float]:
        """A cheap likelihood on stencils as from `sample_stencils`, and its thinning.

        The thinning is how many times its noise is that of all the data: 1 if it uses them all.
        """

    def exact_at(self, near: Evaluation, iterations: int) -> Evaluation:
        """The exact likelihood at `near.x`, or a ConvergenceError after `iterations` in a solve."""


def search(
    objectives: Objectives,
    space: Domain,
    starts: list[Array],
    report: Report = silent,
    *,
    race: bool = True,
) -> tuple[list[Maximum], Evaluation | None]:
    """The approximation's local maxima, best first, and any exact evaluation made at the best.

    On data without noise, the likelihood peaks where K is too near singular to solve with. So this
    raises the least nugget in `space` until the best maximum is well conditioned. In a `race`,
    only the best is climbed to the end.
    """
    effort = _POLISH_EFFORT / len(starts)
    maxima = local_maxima(objectives.approximate, space, starts, report, effort=effort, race=race)
    for _ in range(_FLOOR_RAISES if space.named("nugget").any() else 0):
        with contextlib.suppress(ConvergenceError):
            at = objectives.exact_at(maxima[0].best, _EASY_ITERATIONS)
            if at.rounding < _MOST_ROUNDING:
                return maxima, at
        space.raise_nugget_floor(_FLOOR_FACTOR)
        maxima = local_maxima(objectives.approximate, space, [space.clip(maxima[0].best.x)])
    return maxima, None


def local_maxima(
    approximate: Callable[[int, float], tuple[Objective, float]],
    space: Domain,
    starts: list[Array],
    report: Report = silent,
    budget: int = POLISH_BUDGET,
    *,
    effort: float = math.inf,
    race: bool = True,
) -> list[Maximum]:
    """Climb from each start on a rough likelihood, then from the likely maxima on a finer one."""
    objective, thinning = approximate(min(budget, _TRIAL_BUDGET), _TRIAL_EFFORT)
    # A sample's own noise makes finer precision pointless.
    tolerance, points = _TRIAL_TOLERANCE * thinning, [objective(x) for x in starts]
    trials = _climb(objective, space, points, tolerance, part_of(report, 0, 0.5), race=False)
    kept = distinct_maxima(space, trials, _SAMPLING_DEFICIT * thinning, _TRIAL_APART)

    objective, thinning = approximate(budget, effort)
    tolerance, points = _POLISH_TOLERANCE * thinning, [objective(each.best.x) for each in kept]
    maxima = _climb(objective, space, points, tolerance, part_of(report, 0.5, 1), race=race)
    return distinct_maxima(space, maxima, _SAMPLING_DEFICIT * (thinning - 1), _POLISH_APART)


def _climb(
    objective: Objective,
    space: Domain,
    points: list[Evaluation],
    tolerance: float,
    report: Report,
    *,
    race: bool,
) -> list[Maximum]:
    """From each point, the highest first, until it reaches a maximum or joins an earlier climb.

    In a `race` the points are near their maxima, so a climb also ends when it cannot win.
    """
    maxima: list[Maximum] = []

    def pointless(at: Evaluation, remaining: float) -> bool:
        best = max((each.best.log_likelihood for each in maxima), default=-math.inf)
        if race and at.log_likelihood + _OPTIMISM * remaining < best + _LEAD + tolerance:
            return True
        joined = any(_distance(space, each.best, at) < _JOINED for each in maxima)
        return joined and at.log_likelihood < best

    for i, at in enumerate(sorted(points, key=lambda at: -at.log_likelihood)):
        found = maximise(
            objective,
            space,
            at,
            tolerance=tolerance,
            most_evaluations=_MOST_SEARCH_EVALUATIONS,
            pointless=pointless,
            report=part_of(report, i / len(points), (i + 1) / len(points)),
        )
        maxima.append(found)
    return maxima


def _distance(space: Domain, a: Evaluation, b: Evaluation) -> float:
    """The length of the step from a to b."""
    return float(np.abs((b.x - a.x) / space.units(a.x, a.information)).max(initial=0))


def distinct_maxima(
    space: Domain, maxima: list[Maximum], deficit: float, apart: float
) -> list[Maximum]:
    """The best of the maxima, then the distinct ones that are less than `deficit` below it."""
    first, *others = sorted(maxima, key=lambda each: -each.best.log_likelihood)
    kept = [first]
    for each in others:
        if each.best.log_likelihood > first.best.log_likelihood - deficit and all(
            _distance(space, other.best, each.best) > apart for other in kept
        ):
            kept.append(each)
    return kept


def first_solvable(objective: Objective, space: Domain, x: Array, safe: Array) -> Evaluation:
    """The objective at `x` or, where K is too near singular there, on the way back to `safe`."""
    for share in _RETREATS if len(x) else ():
        with contextlib.suppress(ConvergenceError):
            return objective(space.clip(x + share * (safe - x)))
    return objective(space.clip(safe))


def final_tolerance(n_observed: int) -> float:
    return min(_FINAL_TOLERANCE * math.sqrt(max(n_observed / _FEW_PIXELS, 1)), _LOOSEST_TOLERANCE)


def finish(
    objective: Objective,
    space: Domain,
    start: Evaluation,
    secants: list[Secant],
    report: Report = silent,
    *,
    n_observed: int,
) -> Maximum:
    """Climb the exact likelihood of `n_observed` values."""
    return maximise(
        objective,
        space,
        start,
        tolerance=final_tolerance(n_observed),
        most_evaluations=_MOST_EXACT_EVALUATIONS,
        secants=secants,
        report=report,
    )
