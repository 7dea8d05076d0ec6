"""The log-likelihood, with the mean profiled out, and its score: approximate, then exact."""

import math
from dataclasses import dataclass

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid.estimation._parameters import Space
from nsgrid.estimation._problem import Problem
from nsgrid.linalg import (
    MOST_ITERATIONS,
    ConvergenceError,
    Signs,
    Stencils,
    System,
    colour,
    likelihood_tolerance,
    make_system,
    solve_probes,
    trace_terms,
)

# A stencil's regression and score cost as much as this many pixels that share one.
_STENCIL_COST = 100


@dataclass(frozen=True, eq=False)
class Evaluation:
    """At the vector `x` of a `Domain`, for the standardised problem.

    An objective called with `held` coefficients takes the log-likelihood and the score at those.
    `coefficients` are the best ones all the same.
    """

    x: Array
    log_likelihood: float
    score: Array
    information: Array
    coefficients: Array
    coefficient_information: Array
    #: Each probe's own estimate of log det K, and of the score. Empty where nothing is random.
    logdets: Array
    probe_scores: Array
    #: Of the probes' last solves.
    iterations: int = 0
    #: About how far rounding errors in K may move the log-likelihood.
    rounding: float = 0.0


def _log_likelihood(n: float, logdet: float, quadratic: float) -> float:
    return -(n * math.log(2 * math.pi) + logdet + quadratic) / 2


def solve_normal(information: Array, gradient: Array) -> Array:
    """The normal equations' solution; 0 in a direction that only rounding errors inform."""
    norms = np.sqrt(np.abs(np.diag(information))) + 1e-150
    scaled = information / np.outer(norms, norms)
    if not np.isfinite(scaled).all():
        raise ConvergenceError("The covariance is singular to working precision. Add a nugget.")
    return np.linalg.lstsq(scaled, gradient / norms, rcond=1e-13)[0] / norms


def sample_stencils(problem: Problem, budget: int) -> Stencils:
    """All the stencils or, if they cost more than `budget` stencils do, an informative sample."""
    layout = problem.layout
    stencils = layout.stencils
    costs = 1 + stencils.counts / _STENCIL_COST
    if costs.sum() <= 1.5 * budget:
        return stencils
    return stencils.subset(stencils.chances(layout.regions, costs, budget))


class VecchiaObjective:
    """The likelihood that the preconditioner defines. It needs no solve and no probe.

    The approximation is that of Vecchia (1988), and its score and information are those of
    Guinness (2021), "Gaussian process learning via Fisher scoring of Vecchia's approximation".
    """

    def __init__(self, problem: Problem, space: Space, stencils: Stencils) -> None:
        self._problem = problem
        self._space = space
        self._stencils = stencils
        self._count = float((stencils.weights * stencils.counts).sum())
        #: About how many times the sample's noise is that of all the data.
        self.thinning = float((stencils.weights**2 * stencils.counts).sum()) / self._count

    def __call__(self, x: Array, held: Array | None = None) -> Evaluation:
        layout, space, panels = self._problem.layout, self._space, self._problem.panels
        size = self._problem.regression.size
        system = make_system(layout, space.model(x), space.names, self._stencils)
        white = system.factor.whiten(panels, layout.threads)[: 1 + size]
        products = core.gram(white, white, layout.threads)
        coefficients = solve_normal(products[1:, 1:], products[0, 1:])
        mix = np.zeros(len(panels) * core.LANES)
        mix[: 1 + size] = 1, *-(coefficients if held is None else held)
        quadratic = (np.einsum("i,in->n", mix[: 1 + size], white) ** 2).sum()
        residual = np.einsum("pnl,pl->n", panels, mix.reshape(-1, core.LANES))
        information, scores = system.factor_score(residual[None, :, None])
        slopes = space.slopes(x)
        return Evaluation(
            x,
            _log_likelihood(self._count, system.factor_logdet, quadratic),
            scores[0] * slopes,
            information * np.outer(slopes, slopes),
            coefficients,
            products[1:, 1:],
            np.zeros(0),
            np.zeros((0, len(x))),
        )


@dataclass(frozen=True, eq=False)
class MeanFit:
    coefficients: Array
    information: Array
    #: K⁻¹r as one row, and r'K⁻¹r, for the residual r.
    weights: Array
    quadratic: float


def fit_mean(
    problem: Problem,
    system: System,
    near: Array,
    tolerance: float,
    preconditioner: str = "vecchia",
    memory: dict[int, Array] | None = None,
    hold: bool = False,
) -> MeanFit:
    """Generalised least squares. Solving about the coefficients `near` keeps errors second-order.

    `memory` keeps the solutions, as the next call's first guesses. With `hold`, the residual is
    the one about `near`.
    """
    regression, threads = problem.regression, problem.layout.threads
    response = problem.response(near)[None]
    solutions = np.empty((1 + regression.size, response.size))
    for first in range(0, len(solutions), core.LANES):
        columns = range(max(first - 1, 0), min(first + core.LANES - 1, regression.size))
        fields = regression.fields(columns)
        solved = system.solve(
            fields if first else np.concatenate([response, fields]),
            tolerance,
            preconditioner=preconditioner,
            max_iterations=MOST_ITERATIONS * (1 if preconditioner == "vecchia" else 10),
            start=None if memory is None else memory.pop(first, None),
            in_energy=True,
        ).checked()
        solutions[first : first + core.LANES] = solved.x
        if memory is not None:
            memory[first] = solved.x
    weights, solved_design = solutions[:1], solutions[1:]

    leftover = response - system.multiply(weights)
    products = np.zeros((regression.size, len(solutions)))
    for i, row in enumerate(products):
        row[:] = core.gram(regression.column(i)[None], solutions, threads)[0]
    information = (products[:, 1:] + products[:, 1:].T) / 2
    gradient = products[:, 0] + core.gram(solved_design, leftover, threads)[:, 0]
    change = solve_normal(information, gradient)
    quadratic = core.gram(weights, response + leftover, threads)[0, 0]
    if not hold:
        quadratic -= gradient @ change
        weights = weights - np.einsum("i,in->n", change, solved_design)
    return MeanFit(near + change, information, weights, quadratic)


class RawProbes:
    """The paper's estimates u'K⁻¹Kᵢu of the traces, each solve starting from the last one's end."""

    def __init__(self, signs: Signs, preconditioner: str) -> None:
        self._signs = signs
        self._preconditioner = preconditioner
        self._memory: dict[int, Array] = {}

    def traces(self, system: System) -> Array:
        terms = []
        for first in range(0, len(self._signs), core.LANES):
            probes = self._signs[first : first + core.LANES].astype(float)
            solved = system.solve(
                probes,
                likelihood_tolerance(system.layout) / 10,
                preconditioner=self._preconditioner,
                start=self._memory.pop(first, None),
                in_energy=True,
            ).checked()
            self._memory[first] = solved.x
            terms.append(system.bilinear(solved.x, probes))
        return np.concatenate(terms)


def _rounding(system: System, solved_probe: Array) -> float:
    """K's eigenvalues each err by about ε times the largest, which a constant image reveals.

    The mean square of a solved probe is about the mean of their reciprocals.
    """
    layout = system.layout
    ones = layout.observed.reshape(1, -1).astype(float)
    largest = abs(system.multiply(ones).sum()) / layout.n_observed
    return float(np.finfo(float).eps * largest * (solved_probe**2).sum() / layout.n_observed**0.5)


class ExactObjective:
    """The model's own likelihood, and its unbiased stochastic score.

    With z = U⁻ᵀe, tr(K⁻¹Kᵢ) is the mean of (K⁻¹z)'Kᵢ(Ue). The Vecchia likelihood's score at z has
    mean zero and nearly the same noise, so adding it leaves only the noise of the small difference
    between the two models. `raw` replaces these traces by the paper's.

    The traces are Hutchinson's (1990) estimates, as in the score of Stein, Chen and Anitescu
    (2013), "Stochastic approximation of score functions for Gaussian processes".
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        signs: Signs,
        coefficients: Array,
        preconditioner: str = "vecchia",
        raw: RawProbes | None = None,
    ) -> None:
        self._problem = problem
        self._space = space
        self._signs = signs
        self._coefficients = coefficients
        self._preconditioner = preconditioner
        self._raw = raw

    def __call__(
        self, x: Array, held: Array | None = None, iterations: int = MOST_ITERATIONS
    ) -> Evaluation:
        layout, space, count = self._problem.layout, self._space, len(self._signs)
        system = make_system(layout, space.model(x), space.names)
        panels = colour(system, self._signs)
        logdets, traces = [], []
        for probes, solved in solve_probes(system, panels, count, iterations):
            logdets += trace_terms(solved, layout.n_observed)
            if len(x) and self._raw is None:
                traces.append(system.bilinear(solved.x, system.precondition(probes)))
        rounding = _rounding(system, solved.x[0])
        information, controls = system.factor_score(panels)
        iterations = int(solved.iterations.max())
        del panels, probes, solved  # The mean's solves need their memory.

        # With nothing else to estimate, the mean is the whole answer and deserves more digits.
        tolerance = likelihood_tolerance(layout) * (1 if len(x) else 1e-2)
        near, hold = (self._coefficients, False) if held is None else (held, True)
        mean = fit_mean(self._problem, system, near, tolerance, self._preconditioner, hold=hold)
        data_term = system.bilinear(mean.weights, mean.weights)
        if self._raw is not None:
            scores = (data_term - self._raw.traces(system)) / 2
        else:
            scores = controls[:count] + (data_term - np.concatenate(traces or [data_term])) / 2

        slopes = space.slopes(x)
        logdet = system.factor_logdet + np.array(logdets)
        return Evaluation(
            x,
            _log_likelihood(layout.n_observed, logdet.mean(), mean.quadratic),
            scores.mean(axis=0) * slopes,
            information * np.outer(slopes, slopes),
            mean.coefficients,
            mean.information,
            logdet,
            scores * slopes,
            iterations,
            rounding,
        )
