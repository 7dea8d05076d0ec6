"""The log-likelihood, with the mean profiled out, and its score: approximate, then exact."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid.estimation._mean import MeanFit, MeanSolver, approximate_mean
from nsgrid.estimation._parameters import Space
from nsgrid.estimation._problem import Problem
from nsgrid.linalg import (
    MOST_ITERATIONS,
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
# With fewer, a regression cannot tell noise from roughness.
_FEWEST_NEIGHBOURS = 12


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
    #: The most in any of the probes' solves.
    iterations: int = 0
    #: About how far rounding errors in K may move the log-likelihood.
    rounding: float = 0.0


def _log_likelihood(n: float, logdet: float, quadratic: float) -> float:
    return -(n * math.log(2 * math.pi) + logdet + quadratic) / 2


def sample_stencils(problem: Problem, budget: int, effort: float = math.inf) -> Stencils:
    """All the stencils or, if they cost more than `budget` stencils do, an informative sample.

    They give up pixels and their farthest neighbours, to cost about as much as `effort` whole ones.
    """
    layout = problem.layout
    stencils = layout.stencils.thinned(_STENCIL_COST * effort)
    costs = 1 + stencils.counts / _STENCIL_COST
    if costs.sum() > 1.5 * budget:
        stencils = stencils.subset(stencils.chances(layout.regions, costs, budget))
    # A regression's cost grows as the square of its points.
    share = math.sqrt(min(effort / len(stencils.anchors), 1))
    return stencils.nearest(max(round(share * stencils.neighbours), _FEWEST_NEIGHBOURS))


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
        problem, space = self._problem, self._space
        system = make_system(problem.layout, space.model(x), space.names, self._stencils)
        mean = approximate_mean(problem, system, held)
        residual = problem.residual(mean.coefficients if held is None else held)
        information, scores = system.factor_score(residual[None, :, None])
        slopes = space.slopes(x)
        return Evaluation(
            x,
            _log_likelihood(self._count, system.factor_logdet, mean.quadratic),
            scores[0] * slopes,
            information * np.outer(slopes, slopes),
            mean.coefficients,
            mean.information,
            np.zeros(0),
            np.zeros((0, len(x))),
        )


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

    While `climbing`, an evaluation spares most of the mean's solves, and must be `settled` before
    its coefficients and their information are reported.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        signs: Signs,
        preconditioner: str = "vecchia",
        raw: RawProbes | None = None,
        climbing: bool = False,
    ) -> None:
        self._problem = problem
        self._space = space
        self.signs = signs
        self._preconditioner = preconditioner
        self._raw = raw
        self._climbing = climbing
        #: How far the last best coefficients were from the factor's own.
        self._shift = np.zeros(problem.regression.size)
        self._last: tuple[Array, System, MeanFit] | None = None

    def _solver(self, system: System) -> MeanSolver:
        # With nothing else to estimate, the mean is the whole answer and deserves more digits.
        tolerance = likelihood_tolerance(system.layout) * (1 if self._space.slots else 1e-2)
        return MeanSolver(self._problem, system, tolerance, self._preconditioner)

    def _guided(self, system: System) -> bool:
        """Whether the factor's information on the mean is near the model's, and near enough."""
        return self._preconditioner == "vecchia" and bool(self._space.slots) and not system.stripes

    def settled(self, at: Evaluation) -> tuple[Evaluation, System]:
        """One of this objective's evaluations with its mean in full, and the system there."""
        if self._last is not None and self._last[0] is at.x:
            _, system, mean = self._last
        else:
            self._last = None
            system = make_system(self._problem.layout, self._space.model(at.x))
            mean = None
        if not (self._climbing and self._guided(system)):
            return at, system
        solver = self._solver(system)
        mean = solver.settle(mean or solver.about(at.coefficients), at.coefficient_information)
        n, logdet = system.layout.n_observed, at.logdets.mean()
        return replace(
            at,
            log_likelihood=_log_likelihood(n, logdet, mean.quadratic),
            coefficients=mean.coefficients,
            coefficient_information=mean.information,
        ), system

    def __call__(
        self, x: Array, held: Array | None = None, iterations: int = MOST_ITERATIONS
    ) -> Evaluation:
        problem, space, count = self._problem, self._space, len(self.signs)
        self._last, layout = None, problem.layout
        system = make_system(layout, space.model(x), space.names)
        guided, rough = self._guided(system), approximate_mean(problem, system)
        near = rough.coefficients + self._shift if held is None else held
        guide, own = rough.information, rough.coefficients
        del rough

        panels = colour(system, self.signs)
        information, controls = system.factor_score(panels)
        # The factor serves all lanes in one pass, so the residual takes any that is spare.
        riding = guided and count % core.LANES > 0
        if riding:
            panels[-1, :, count % core.LANES] = problem.residual(near)
        logdets: list[float] = []
        traces, rounding, steps = [], 0.0, 0
        for probes, solved in solve_probes(system, panels, count + riding, iterations):
            mine, steps = slice(count - len(logdets)), max(steps, int(solved.iterations.max()))
            rounding = rounding or _rounding(system, solved.x[0])
            logdets += trace_terms(solved, layout.n_observed)[mine]
            if len(x) and self._raw is None and len(probes[mine]):
                traces.append(system.bilinear(solved.x[mine], system.precondition(probes[mine])))
        weights = solved.x[-1:].copy() if riding else None
        del panels, probes, solved  # The mean's solves need their memory.

        solver = self._solver(system)
        start = solver.about(near, weights)
        if guided and self._climbing and held is None:
            mean = solver.follow(start, guide)
        else:
            mean = solver.settle(start, guide if guided else None, hold=held is not None)
        self._shift, self._last = mean.coefficients - own, (x, system, start)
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
            steps,
            rounding,
        )
