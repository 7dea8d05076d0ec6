"""The cheap first stage: maximise the Vecchia likelihood, from several starts."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array
from nsgrid._util.progress import Report, part_of, silent
from nsgrid.estimation._objectives import (
    Evaluation,
    VecchiaObjective,
    sample_stencils,
)
from nsgrid.estimation._parameters import Space, hold_confounded_nuggets
from nsgrid.estimation._problem import Problem
from nsgrid.estimation._scoring import Maximum, maximise
from nsgrid.estimation._starts import guesses, measure_textures, resume
from nsgrid.linalg import Model

# The stencils that the Vecchia likelihood may spend on trying each start, then on the best ones,
# and the log-likelihood that may be left to gain each time.
_SEARCH_BUDGET = 4_000
_POLISH_BUDGET = 40_000
_TRIAL_TOLERANCE = 0.2
_SEARCH_TOLERANCE = 0.02
_MOST_SEARCH_EVALUATIONS = 150
# A sample may rank a maximum this far too low, for each unit of its extra noise.
_RIVAL_DEFICIT = 20.0
# The length of a step that parts two maxima.
_DISTINCT = 0.05
_LEAST_RESIDUALS = 5


@dataclass(frozen=True, eq=False)
class Approximation:
    """The maximum of the Vecchia likelihood, in the user's units."""

    model: Model
    coefficients: Array
    log_likelihood: float
    n_parameters: int
    converged: bool


class Estimation:
    """One pattern of kernels on one problem."""

    def __init__(self, problem: Problem, pattern: Model) -> None:
        self.problem = problem
        self.pattern = hold_confounded_nuggets(pattern, problem.layout)
        self.space = Space(problem.standardise(self.pattern), problem.layout)
        # Its mean all but interpolates a tiny region, which would then drive every variance that
        # touches it to 0, the shared one too, for an endless gain in likelihood.
        self.tiny_regions = []
        if problem.layout.weights is None and problem.layout.n_local > 1:
            width = problem.regression.width * (problem.regression.mean == "regional")
            tiny = np.flatnonzero(problem.layout.region_sizes() < width + _LEAST_RESIDUALS)
            self.tiny_regions = [k for k in tiny.tolist() if self.space.keep_noisy(1 + k)]
        self.n_parameters = len(self.space.slots) + problem.regression.size
        scaled = self.space.named("variance") | self.space.named("nugget")
        self._value_units = np.where(scaled, problem.scale**2, 1)
        #: Takes a log-likelihood to the user's units.
        self.shift = -problem.layout.n_observed * math.log(problem.scale)

    def values(self, x: Array) -> Array:
        values = self.space.decode(x) * self._value_units
        angles = self.space.named("angle")
        values[angles] = math.pi / 2 - (math.pi / 2 - values[angles]) % math.pi
        return values

    def model(self, x: Array) -> Model:
        return self.space.fill(self.pattern, self.values(x))

    def starts(self, earlier: Model | None, *, pooled: bool = False) -> list[Array]:
        if not self.space.slots:
            return [np.zeros(0)]
        fresh = guesses(self.space, measure_textures(self.problem, self.space, pooled=pooled))
        if earlier is None:
            return fresh
        return [resume(self.space, fresh[0], self.problem.standardise(earlier))]

    def search(
        self, starts: list[Array], report: Report = silent, budget: int = _POLISH_BUDGET
    ) -> Maximum:
        """The best maximum of the Vecchia likelihood, on at most about `budget` stencils."""
        problem, space = self.problem, self.space
        coarse = sample_stencils(problem, min(budget, _SEARCH_BUDGET))
        fine = sample_stencils(problem, budget) if budget > _SEARCH_BUDGET else coarse

        def climb(
            objective: VecchiaObjective, start: Evaluation, tolerance: float, share: Report
        ) -> Maximum:
            return maximise(
                objective,
                space,
                start,
                # A sample's own noise makes finer precision pointless.
                tolerance=tolerance * objective.thinning,
                most_evaluations=_MOST_SEARCH_EVALUATIONS,
                report=share,
            )

        def shares(start: float, count: int) -> list[Report]:
            edges = np.linspace(start, start + 0.5, count + 1).tolist()
            return [part_of(report, *pair) for pair in itertools.pairwise(edges)]

        objective = VecchiaObjective(problem, space, coarse)
        found = [
            climb(objective, objective(x), _TRIAL_TOLERANCE, share).best
            for x, share in zip(starts, shares(0, len(starts)), strict=True)
        ]
        found = rivals(space, found, objective.thinning)
        if fine is not coarse:
            objective = VecchiaObjective(problem, space, fine)
            found = [objective(at.x) for at in found]
        polished = (
            climb(objective, at, _SEARCH_TOLERANCE, share)
            for at, share in zip(found, shares(0.5, len(found)), strict=True)
        )
        return max(polished, key=lambda maximum: maximum.best.log_likelihood)


def rivals(
    space: Space, maxima: list[Evaluation], thinning: float, apart: float = _DISTINCT
) -> list[Evaluation]:
    """The best of a sample's maxima, then the distinct ones that more data might prefer."""
    best, *others = sorted(maxima, key=lambda at: -at.log_likelihood)
    kept, units = [best], space.units(best.x, best.information)
    for at in others:
        if best.log_likelihood - at.log_likelihood < _RIVAL_DEFICIT * (thinning - 1) and all(
            np.abs((at.x - other.x) / units).max() > apart for other in kept
        ):
            kept.append(at)
    return kept


def approximate(
    problem: Problem, pattern: Model, *, start: Model | None = None, budget: int = _POLISH_BUDGET
) -> Approximation:
    """The cheap first stage of `estimate`, for searches over many models."""
    estimation = Estimation(problem, pattern)
    found = estimation.search(estimation.starts(start), budget=budget)
    return Approximation(
        estimation.model(found.best.x),
        problem.offset + problem.scale * found.best.coefficients,
        found.best.log_likelihood + estimation.shift,
        estimation.n_parameters,
        found.converged,
    )
