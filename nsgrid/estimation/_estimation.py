"""A pattern of kernels on a problem: its parameters, its starts and its Vecchia likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array
from nsgrid.estimation._objectives import Evaluation, VecchiaObjective, sample_stencils
from nsgrid.estimation._parameters import Space, hold_confounded_nuggets
from nsgrid.estimation._problem import Problem
from nsgrid.estimation._scoring import Maximum
from nsgrid.estimation._search import POLISH_BUDGET, local_maxima
from nsgrid.estimation._starts import guesses, measure_variograms, resume
from nsgrid.linalg import Model

# A region needs a residual for each of a kernel's four usual parameters, and one to spare.
_LEAST_RESIDUALS = 5


@dataclass(frozen=True, eq=False)
class Approximation:
    """The maximum of the Vecchia likelihood, in the user's units."""

    model: Model
    coefficients: Array
    log_likelihood: float
    n_parameters: int
    converged: bool


def keep_tiny_regions_noisy(space: Space, fitted: int) -> list[int]:
    """Bound the noise of the regions with few pixels beyond the `fitted` ones, and list them.

    Its mean all but interpolates a tiny region, which would then drive every variance that touches
    it to 0, the shared one too, for an endless gain in likelihood.
    """
    if space.layout.weights is not None or space.layout.n_local < 2:
        return []
    tiny = np.flatnonzero(space.layout.region_sizes() < fitted + _LEAST_RESIDUALS)
    return [k for k in tiny.tolist() if space.keep_noisy(1 + k)]


class Estimation:
    """One pattern of kernels on one problem."""

    def __init__(self, problem: Problem, pattern: Model) -> None:
        self.problem = problem
        self.pattern = hold_confounded_nuggets(pattern, problem.layout)
        self.space = Space(problem.standardise(self.pattern), problem.layout)
        width = problem.regression.width * (problem.regression.mean == "regional")
        self.tiny_regions = keep_tiny_regions_noisy(self.space, width)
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
        fresh = guesses(self.space, measure_variograms(self.problem, self.space, pooled=pooled))
        if earlier is None:
            return fresh
        return [resume(self.space, fresh[0], self.problem.standardise(earlier))]

    def adapt(self, objective: Callable[..., Evaluation]) -> Callable[..., Evaluation]:
        """An objective of `space`'s models, with its derivatives by the entries of the vector."""
        return objective

    def approximate(self, budget: int, effort: float = math.inf) -> tuple[VecchiaObjective, float]:
        stencils = sample_stencils(self.problem, budget, effort)
        objective = VecchiaObjective(self.problem, self.space, stencils)
        return objective, objective.thinning

    def search(self, starts: list[Array], budget: int = POLISH_BUDGET) -> Maximum:
        """The best maximum of the Vecchia likelihood, on at most about `budget` stencils."""
        return local_maxima(self.approximate, self.space, starts, budget=budget)[0]


def approximate(
    problem: Problem, pattern: Model, *, start: Model | None = None, budget: int = POLISH_BUDGET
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
