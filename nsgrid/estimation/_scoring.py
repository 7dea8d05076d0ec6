"""Fisher scoring in a trust region, with bounds and a secant correction to the information.

The trust region and the damped BFGS update are those of Nocedal and Wright (2006), "Numerical
Optimization", chapters 4 and 18.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid._util.progress import Report, silent
from nsgrid.estimation._objectives import Evaluation
from nsgrid.estimation._quadratic import bounded_step
from nsgrid.linalg import ConvergenceError

Objective: TypeAlias = Callable[[Array], Evaluation]
#: A step, and the part of the score's change over it that the information does not account for.
Secant: TypeAlias = tuple[Array, Array]

# Older or longer secants describe the curvature somewhere else.
_SECANTS_KEPT = 4
_LONGEST_SECANT = 0.6
# The squared change of the information along a secant, relative to the information.
_MOST_DRIFT = 0.25
# In steps of length 1. The quadratic model seldom holds beyond the first, and a gain within the
# second is lost in the solves' errors.
_LARGEST_RADIUS = 1.5
_SMALLEST_RADIUS = 1e-4
# Shares of the gain that a step promised, below which the radius shrinks and above which it grows.
_POOR, _GOOD = 0.25, 0.6
# Each correction costs an evaluation, so after a few a shorter step is the cheaper remedy.
_MOST_CORRECTIONS = 3
# A correction is worth trying if this share of a poor step's length wins back this share of its
# shortfall. It is then shortened while it keeps nearly all of that gain.
_CORRECTION_LENGTH, _RECOVERED = 0.3, 0.75
_NEARLY_ALL = 0.9
# A failed solve is the dearest kind, so do not wait for many.
_MOST_FAILURES = 4
# Where no step can be confirmed any more, a predicted gain this small still counts as converged.
_STALLED_GAIN = 0.5


class Domain(Protocol):
    """All that the search needs to know of a vector of parameters. `Space` is one."""

    lower: Array
    upper: Array

    def units(self, x: Array, information: Array) -> Array:
        """For each entry, the change that counts as a step of length 1."""

    def move(self, x: Array, step: Array) -> Array:
        """x + step to first order, within the bounds."""

    def clip(self, x: Array) -> Array:
        """The nearest vector within the bounds."""

    def named(self, name: str) -> Mask:
        """The entries of one kind. The search asks only for "nugget"."""

    def raise_nugget_floor(self, factor: float) -> None:
        """Multiply the nuggets' lower bounds."""


@dataclass(frozen=True, eq=False)
class Maximum:
    best: Evaluation
    converged: bool
    #: What the last quadratic model promised within a step of length 1.
    remaining_gain: float
    evaluations: int
    secants: list[Secant] = field(default_factory=list)


def maximise(
    objective: Objective,
    space: Domain,
    start: Evaluation,
    *,
    tolerance: float,
    most_evaluations: int,
    secants: list[Secant] | None = None,
    pointless: Callable[[Evaluation, float], bool] = lambda at, remaining: False,
    report: Report = silent,
) -> Maximum:
    """Climb until less than `tolerance` is left to gain, or going on is `pointless`.

    A failed solve only shortens the step.
    """
    current, secants = start, list(secants or [])
    radius, first_gain, done, evaluations, failures = 1.0, 0.0, 0.0, 0, 0
    while True:
        units = space.units(current.x, current.information)
        model = QuadraticModel(space, current, units, _corrected(current.information, secants))
        remaining = model.step(1)[1]
        stalled = radius < _SMALLEST_RADIUS
        noise = min(noise_gain(space, current), _STALLED_GAIN)
        converged = remaining < (_STALLED_GAIN + 3 * noise if stalled else 0) + tolerance + noise
        spent = evaluations >= most_evaluations or failures >= _MOST_FAILURES
        if converged or stalled or spent or pointless(current, remaining):
            return Maximum(current, converged, remaining, evaluations, secants)
        first_gain = max(first_gain, 2 * remaining)
        done = max(done, math.log(first_gain / remaining) / math.log(first_gain / tolerance))
        report("Fitting", done)

        step, promised = model.step(radius)
        length = float(np.abs(step / units).max())
        evaluations += 1
        try:
            trial = objective(space.move(current.x, step))
        except ConvergenceError:
            radius, failures = length / 4, failures + 1
            continue
        gain = _gain(current, trial)
        if math.isnan(gain):
            radius = length / 4
            continue

        for _ in range(_MOST_CORRECTIONS):
            if gain >= _POOR * promised:
                break
            if (correction := _back_to_ridge(space, trial, length, promised, gain)) is None:
                break
            evaluations += 1
            try:
                second = objective(space.move(trial.x, correction))
            except ConvergenceError:
                failures += 1
                break
            if not (second_gain := _gain(current, second)) > gain:
                break
            trial, gain = second, second_gain

        moved = trial.x - current.x
        if np.abs(moved / units).max() < _LONGEST_SECANT and _straight(current, trial, units):
            expected = (current.information + trial.information) @ moved / 2
            secants = [
                *secants[1 - _SECANTS_KEPT :],
                (moved, current.score - trial.score - expected),
            ]
        elif gain > 0:
            secants = []
        if gain > 0:
            current = trial
        if gain < _POOR * promised:
            radius = length * (0.5 if gain > 0 else 0.3)
        elif gain > _GOOD * promised:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)


def _back_to_ridge(
    space: Domain, at: Evaluation, length: float, promised: float, gain: float
) -> Array | None:
    """A short step that wins back most of what a step of `length` fell short by, if there is one.

    Many pixels fix the sum of two processes far better than its parts. The ridge between those is
    narrow and curved, so a straight step along it lands beside it, and shorter ones would crawl.
    """
    model = QuadraticModel(space, at, space.units(at.x, at.information), at.information)
    radius, shortfall = _CORRECTION_LENGTH * length, promised - gain
    most = model.step(radius)[1]
    if not most > _RECOVERED * shortfall:
        return None
    # With room to spare it runs on along the ridge, at a loss that grows as the fourth power.
    harmless = length * (_POOR * promised / shortfall) ** 0.25
    while radius > harmless and model.step(radius / 4)[1] > _NEARLY_ALL * most:
        radius /= 2
    return model.step(radius)[0]


def _straight(start: Evaluation, end: Evaluation, units: Array) -> bool:
    """Whether the information holds still over a step. Along a curved ridge, a secant misleads."""
    moved = end.x - start.x
    curvature = end.information * np.outer(units, units)
    curvature += _least_damping(curvature) * np.eye(len(units))
    drift = (end.information - start.information) @ moved * units
    size = moved @ end.information @ moved
    return bool(drift @ np.linalg.solve(curvature, drift) < _MOST_DRIFT * size)


def noise_gain(space: Domain, at: Evaluation) -> float:
    """The log-likelihood that the probes' noise in the score costs, on average."""
    count = len(at.probe_scores)
    if count < 2:
        return 0.0
    units = space.units(at.x, at.information)
    errors = (at.probe_scores - at.score) * units
    curvature = at.information * np.outer(units, units)
    curvature += _least_damping(curvature) * np.eye(len(units))
    return float((errors.T * np.linalg.solve(curvature, errors.T)).sum()) / (
        2 * count * (count - 1)
    )


def _least_damping(curvature: Array) -> float:
    return 1e-3 + 1e-13 * float(np.diag(curvature).max(initial=0))


def _gain(current: Evaluation, trial: Evaluation) -> float:
    """The rise in log-likelihood; where that is lost in its noise, the score's line integral."""
    if not (np.isfinite(trial.score).all() and np.isfinite(trial.information).all()):
        return math.nan
    gain = trial.log_likelihood - current.log_likelihood
    if not len(trial.logdets):
        return gain
    differences = (trial.logdets - current.logdets) / 2
    error = differences.std(ddof=1) / math.sqrt(len(differences)) if len(differences) > 1 else 0.1
    integral = float((current.score + trial.score) @ (trial.x - current.x)) / 2
    slack = 2 * error + 0.02
    return min(max(integral, gain - slack), gain + slack)


def _corrected(information: Array, secants: list[Secant]) -> Array:
    """Damped BFGS updates. Where the model is wrong for the data, curvature is not information."""
    curvature = information
    for moved, surplus in secants:
        implied, seen = curvature @ moved, information @ moved + surplus
        before, after = moved @ implied, moved @ seen
        if before < 1e-12:
            continue
        if after < 0.2 * before:
            seen = implied + 0.8 * before / (before - after) * (seen - implied)
        curvature = (
            curvature + np.outer(seen, seen) / (moved @ seen) - np.outer(implied, implied) / before
        )
    return curvature


class QuadraticModel:
    def __init__(self, space: Domain, at: Evaluation, units: Array, curvature: Array) -> None:
        self._units = units
        self._score = at.score * units
        self._curvature = curvature * np.outer(units, units)
        self._lower, self._upper = (space.lower - at.x) / units, (space.upper - at.x) / units
        self._steps: dict[float, tuple[Array, float]] = {}

    def step(self, radius: float) -> tuple[Array, float]:
        """The least damped step whose entries are within the radius, and the gain it promises."""
        if radius not in self._steps:
            step = self._search(radius)
            gain = float(self._score @ step - step @ self._curvature @ step / 2)
            self._steps[radius] = step * self._units, gain
        return self._steps[radius]

    def _search(self, radius: float) -> Array:
        low = _least_damping(self._curvature)
        step = self._damped(low)
        if np.abs(step).max(initial=0) <= radius:
            return step
        high = max(low, float(np.linalg.norm(self._score)) / radius)
        step = self._damped(high)
        while high > 1.3 * low:
            middle = math.sqrt(low * high)
            candidate = self._damped(middle)
            if np.abs(candidate).max() <= radius:
                high, step = middle, candidate
            else:
                low = middle
        return step

    def _damped(self, damping: float) -> Array:
        matrix = self._curvature + damping * np.eye(len(self._score))
        return bounded_step(matrix, self._score, self._lower, self._upper)
