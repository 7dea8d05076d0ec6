"""From a problem and a pattern of kernels to estimates: search cheaply, then finish exactly."""

import math
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array
from nsgrid._util.progress import Report, part_of, silent
from nsgrid.estimation._objectives import (
    Evaluation,
    ExactObjective,
    RawProbes,
)
from nsgrid.estimation._paper import dependent_signs, solve_as_in_paper
from nsgrid.estimation._problem import Problem
from nsgrid.estimation._record import Estimate, summarise
from nsgrid.estimation._scoring import Maximum, QuadraticModel, maximise, noise_gain
from nsgrid.estimation._search import Estimation
from nsgrid.linalg import (
    MOST_ITERATIONS,
    ConvergenceError,
    Layout,
    Model,
    System,
    draw_signs,
    log_determinant,
)

SOLVERS = ("scoring", "paper")
PROBE_DESIGNS = ("whitened", "independent", "dependent")

# The log-likelihood that may be left to gain.
_FINAL_TOLERANCE = 0.05
_MOST_EXACT_EVALUATIONS = 100
_LOG_VANISHED = math.log(1e-5)
# The least nugget is raised while solves take more iterations than this, or rounding moves the
# log-likelihood by more than this.
_EASY_ITERATIONS = 200
_MOST_ROUNDING = 0.3
FLOOR_RAISES = 4
FLOOR_FACTOR = 30
# Where the probes' noise would cost more log-likelihood than this, and more are cheap, add some.
_WANTED_NOISE_GAIN = 0.1
_MOST_SCORE_PROBES = 64
_MOST_SCORE_WORK = 5_000_000  # pixel-iterations


@dataclass(frozen=True)
class Settings:
    probes: int = 8
    probe_design: str = "whitened"
    solver: str = "scoring"
    preconditioner: str = "vecchia"
    seed: int = 0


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
    space, rng = estimation.space, np.random.default_rng(settings.seed)
    solve = _solve_as_in_paper if settings.solver == "paper" and space.slots else _solve_by_scoring
    found = solve(estimation, settings, start, rng, part_of(report, 0, 0.95))

    report("Computing the likelihood", 0.95)
    at = found.best
    logdets = log_determinant(System(problem.layout, space.model(at.x)), rng, at.logdets).estimates
    log_likelihoods = at.log_likelihood + estimation.shift - (logdets - at.logdets.mean()) / 2
    report("Done", 1)
    return summarise(estimation, found, log_likelihoods, settings.seed)


def _raw_probes(layout: Layout, settings: Settings) -> RawProbes | None:
    if settings.probe_design == "whitened":
        return None
    draw = dependent_signs if settings.probe_design == "dependent" else draw_signs
    signs = draw(layout, settings.probes, np.random.default_rng([settings.seed, 1]))
    return RawProbes(signs, settings.preconditioner)


def _solve_as_in_paper(
    estimation: Estimation,
    settings: Settings,
    start: Model | None,
    rng: np.random.Generator,
    report: Report,
) -> Maximum:
    problem, space = estimation.problem, estimation.space
    raw, x = _raw_probes(problem.layout, settings), estimation.starts(start, pooled=True)[0]
    assert raw is not None
    x, converged, evaluations = solve_as_in_paper(
        problem, space, x, raw, settings.preconditioner, report
    )
    signs, near = (
        draw_signs(problem.layout, settings.probes, rng),
        np.zeros(problem.regression.size),
    )
    at = ExactObjective(problem, space, signs, near, settings.preconditioner, raw)(x)
    model = QuadraticModel(space, at, space.units(x, at.information), at.information)
    return Maximum(at, converged, model.step(1)[1], evaluations)


def _solve_by_scoring(
    estimation: Estimation,
    settings: Settings,
    start: Model | None,
    rng: np.random.Generator,
    report: Report,
) -> Maximum:
    problem, space, layout = estimation.problem, estimation.space, estimation.problem.layout
    starts = estimation.starts(start)
    # A variance that has vanished gives its kernel no slope to come back by.
    if start is not None and (starts[0][space.named("variance")] < _LOG_VANISHED).any():
        starts = estimation.starts(None) + starts
    rough = estimation.search(starts, part_of(report, 0, 0.5))
    signs, raw = draw_signs(layout, settings.probes, rng), _raw_probes(layout, settings)

    def objective() -> ExactObjective:
        problem.release_memory()
        near = rough.best.coefficients
        return ExactObjective(problem, space, signs, near, settings.preconditioner, raw)

    # On data without noise, the likelihood peaks where K is too near singular to solve with.
    at = None
    for _ in range(FLOOR_RAISES if space.named("nugget").any() else 0):
        if (at := if_well_conditioned(objective(), rough.best.x)) is not None:
            break
        space.raise_nugget_floor(FLOOR_FACTOR)
        rough = estimation.search([space.clip(rough.best.x)])
    for share in (0, 0.3, 0.6) if space.slots else ():
        x = space.clip(rough.best.x + share * (starts[0] - rough.best.x))
        at = at or _if_solvable(objective(), x, MOST_ITERATIONS)
    at = at or objective()(space.clip(starts[0]))

    wanted = math.ceil(len(signs) * noise_gain(space, at) / _WANTED_NOISE_GAIN)
    affordable = _MOST_SCORE_WORK // (layout.grid.size * max(at.iterations, 1))
    extra = min(wanted, _MOST_SCORE_PROBES, affordable) - len(signs)
    if raw is None and extra >= len(signs):
        signs = np.concatenate([signs, draw_signs(layout, extra, rng)])
        at = objective()(at.x)
    return maximise(
        objective(),
        space,
        at,
        tolerance=_FINAL_TOLERANCE,
        most_evaluations=_MOST_EXACT_EVALUATIONS,
        secants=rough.secants,
        report=part_of(report, 0.5, 1),
    )


def if_well_conditioned(objective: ExactObjective, x: Array) -> Evaluation | None:
    at = _if_solvable(objective, x, _EASY_ITERATIONS)
    return at if at is not None and at.rounding < _MOST_ROUNDING else None


def _if_solvable(objective: ExactObjective, x: Array, iterations: int) -> Evaluation | None:
    try:
        return objective(x, iterations=iterations)
    except ConvergenceError:
        return None
