"""From a problem and a pattern of kernels to estimates: search cheaply, then finish exactly."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from nsgrid._checks import Array
from nsgrid._progress import Report, part_of, silent
from nsgrid.estimation._objectives import (
    Evaluation,
    ExactObjective,
    RawProbes,
    VecchiaObjective,
    sample_stencils,
)
from nsgrid.estimation._paper import dependent_signs, solve_as_in_paper
from nsgrid.estimation._parameters import Space, hold_confounded_nuggets
from nsgrid.estimation._problem import Problem
from nsgrid.estimation._scoring import Maximum, QuadraticModel, maximise
from nsgrid.estimation._starts import guesses, measure_textures, resume
from nsgrid.estimation._uncertainty import Parameter, describe, remarks, vector_covariance
from nsgrid.linalg import ConvergenceError, Model, System
from nsgrid.linalg._logdet import draw_signs, log_determinant

SOLVERS = ("scoring", "paper")
PROBE_DESIGNS = ("whitened", "independent", "dependent")

# The stencils that the Vecchia likelihood may spend on trying each start, then on the best one.
_SEARCH_BUDGET = 4_000
_POLISH_BUDGET = 40_000
# The log-likelihood that may be left to gain.
_TRIAL_TOLERANCE = 0.2
_SEARCH_TOLERANCE = 0.02
_FINAL_TOLERANCE = 0.05
_MOST_SEARCH_EVALUATIONS = 150
_MOST_EXACT_EVALUATIONS = 100


@dataclass(frozen=True)
class Settings:
    probes: int = 8
    probe_design: str = "whitened"
    solver: str = "scoring"
    preconditioner: str = "vecchia"
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Estimate:
    """Plain data, in the user's units."""

    model: Model
    #: Of the columns of `Regression`, which are centred and scaled.
    coefficients: Array
    coefficient_covariance: Array
    parameters: dict[str, Parameter]
    #: Between the estimates, in the order of `parameters`.
    correlations: Array
    #: One unbiased estimate from each probe, and the seed that drew the probes.
    log_likelihoods: Array
    seed: int
    converged: bool
    #: Of the exact score.
    evaluations: int
    notes: tuple[str, ...]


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

        objective, width = VecchiaObjective(problem, space, coarse), 1 / (len(starts) + 1)
        found = [
            climb(
                objective,
                objective(x),
                _TRIAL_TOLERANCE,
                part_of(report, i * width, (i + 1) * width),
            ).best
            for i, x in enumerate(starts)
        ]
        if fine is not coarse:
            objective = VecchiaObjective(problem, space, fine)
            found = [objective(at.x) for at in found]
        best = max(found, key=lambda at: at.log_likelihood)
        return climb(objective, best, _SEARCH_TOLERANCE, part_of(report, 1 - width, 1))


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


def estimate(
    problem: Problem,
    pattern: Model,
    settings: Settings,
    *,
    start: Model | None = None,
    report: Report = silent,
) -> Estimate:
    """Maximise the exact likelihood over the parameters that are None in `pattern`."""
    estimation = Estimation(problem, pattern)
    space, layout = estimation.space, problem.layout
    rng = np.random.default_rng(settings.seed)
    signs = draw_signs(layout, settings.probes, rng)
    raw = None
    if settings.probe_design != "whitened":
        draw = dependent_signs if settings.probe_design == "dependent" else draw_signs
        raw_signs = draw(layout, settings.probes, np.random.default_rng([settings.seed, 1]))
        raw = RawProbes(raw_signs, settings.preconditioner)

    def exact(coefficients: Array) -> ExactObjective:
        return ExactObjective(problem, space, signs, coefficients, settings.preconditioner, raw)

    if settings.solver == "paper" and raw is not None and space.slots:
        x, converged, evaluations = solve_as_in_paper(
            problem,
            space,
            estimation.starts(start, pooled=True)[0],
            raw,
            settings.preconditioner,
            part_of(report, 0, 0.95),
        )
        at = exact(np.zeros(problem.regression.size))(x)
        model = QuadraticModel(space, at, space.units(x, at.information), at.information)
        found = Maximum(at, converged, model.step(1)[1], evaluations)
    else:
        starts = estimation.starts(start)
        rough = estimation.search(starts, part_of(report, 0, 0.5))
        problem.release_memory()
        objective = exact(rough.best.coefficients)
        found = maximise(
            objective,
            space,
            _first_solvable(objective, rough.best.x, starts[0]),
            tolerance=_FINAL_TOLERANCE,
            most_evaluations=_MOST_EXACT_EVALUATIONS,
            secants=rough.secants,
            report=part_of(report, 0.5, 0.95),
        )

    report("Computing the likelihood", 0.95)
    at = found.best
    logdets = log_determinant(System(layout, space.model(at.x)), rng, at.logdets).estimates
    log_likelihoods = at.log_likelihood + estimation.shift - (logdets - at.logdets.mean()) / 2
    report("Done", 1)
    return summarise(estimation, found, log_likelihoods, settings.seed)


def _first_solvable(objective: ExactObjective, x: Array, tamer: Array) -> Evaluation:
    """The Vecchia likelihood can peak where K is too near singular to solve with. Back off."""
    for share in (0, 0.1, 0.3, 0.6) if len(x) else ():
        try:
            return objective(x + share * (tamer - x))
        except ConvergenceError:
            continue
    return objective(tamer)


def summarise(
    estimation: Estimation, found: Maximum, log_likelihoods: Array, seed: int
) -> Estimate:
    problem, space, at = estimation.problem, estimation.space, found.best
    regression, model = problem.regression, estimation.model(at.x)

    coefficients = problem.offset + problem.scale * at.coefficients
    spread = problem.scale**2 * np.linalg.inv(at.coefficient_information)
    mean_covariance = regression.to_user @ spread @ regression.to_user.T
    means = map(
        Parameter.normal, regression.to_user @ coefficients, np.diag(mean_covariance) ** 0.5
    )

    covariance = vector_covariance(space, at)
    errors = np.sqrt(np.diag(covariance))
    user_errors = errors * np.where(space.named("nugget"), problem.scale**2, 1)
    notes = remarks(space, at, covariance, model)
    if not found.converged or found.remaining_gain > 1:
        verb = "stopped by its own rule" if found.converged else "did not converge: it stopped"
        notes.insert(
            0,
            f"The solver {verb} after {found.evaluations} evaluations, with about "
            f"{found.remaining_gain:.2g} still to gain in log-likelihood.",
        )
    return Estimate(
        model=model,
        coefficients=coefficients,
        coefficient_covariance=spread,
        parameters=dict(zip(regression.keys, means, strict=True))
        | describe(space, at.x, estimation.values(at.x), user_errors),
        correlations=scipy.linalg.block_diag(
            _correlations(mean_covariance), _correlations(covariance)
        ),
        log_likelihoods=log_likelihoods,
        seed=seed,
        converged=bool(found.converged),
        evaluations=found.evaluations,
        notes=tuple(notes),
    )


def _correlations(covariance: Array) -> Array:
    errors = np.sqrt(np.diag(covariance))
    return covariance / errors / errors[:, None]
