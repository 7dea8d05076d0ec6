"""From a problem and a pattern of kernels to estimates: search cheaply, then finish exactly."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nsgrid._util.checks import Array
from nsgrid._util.progress import Report, part_of, silent
from nsgrid.estimation._estimation import Estimation
from nsgrid.estimation._information import with_exact_information
from nsgrid.estimation._objectives import Evaluation, ExactObjective, RawProbes
from nsgrid.estimation._paper import dependent_signs, solve_as_in_paper
from nsgrid.estimation._problem import Problem
from nsgrid.estimation._record import Estimate, summarise
from nsgrid.estimation._scoring import Maximum, Objective, QuadraticModel, noise_gain
from nsgrid.estimation._search import final_tolerance, finish, first_solvable, search
from nsgrid.estimation._wrapping import wrapping_notes
from nsgrid.linalg import (
    Layout,
    Model,
    Signs,
    draw_signs,
    log_determinant,
)

SOLVERS = ("scoring", "paper")
PROBE_DESIGNS = ("whitened", "independent", "dependent")

# Below this share of the data's variance, a process no longer shows in the likelihood.
_LOG_VANISHED = math.log(1e-5)
# Where the probes' noise would cost this many times the climb's tolerance, add some if cheap.
_WANTED_NOISE = 2
# The search's budgets are for up to this many pixels.
_BUDGETED_PIXELS = 300_000
# With the data's own solve, these fill the lanes of one pass through the factor.
_FIRST_PROBES = 3
# More probes count as cheap up to this many, and up to this much work in each evaluation.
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
    """Maximise the exact likelihood over the parameters that are None in `pattern`.

    The stochastic score is that of Muyskens, Guinness and Fuentes; docs/paper.md has the reference.
    """
    estimation = Estimation(problem, pattern)
    rng = np.random.default_rng(settings.seed)
    found, log_likelihoods = find_maximum(estimation, settings, start, rng, report)
    found = replace(found, best=with_exact_information(estimation.space, found.best, rng))
    result = summarise(estimation, found, log_likelihoods, settings.seed)
    notes = wrapping_notes(estimation, found.best, result.parameters)
    report("Done", 1)
    return replace(result, notes=(*result.notes, *notes))


def find_maximum(
    estimation: Estimation,
    settings: Settings,
    start: Model | None,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Maximum, Array]:
    """The maximum, and each probe's estimate of the log-likelihood there, in the user's units."""
    paper = settings.solver == "paper" and estimation.space.slots
    solve = _solve_as_in_paper if paper else _solve_by_scoring
    found, objective = solve(estimation, settings, start, rng, part_of(report, 0, 0.95))

    report("Computing the likelihood", 0.95)
    at, system = objective.settled(found.best)
    found = replace(found, best=at)
    logdets = log_determinant(system, rng, at.logdets, quick=True).estimates
    return found, at.log_likelihood + estimation.shift - (logdets - at.logdets.mean()) / 2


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
) -> tuple[Maximum, ExactObjective]:
    problem, space = estimation.problem, estimation.space
    raw, x = _raw_probes(problem.layout, settings), estimation.starts(start, pooled=True)[0]
    assert raw is not None
    x, converged, evaluations = solve_as_in_paper(
        problem, space, x, raw, settings.preconditioner, report
    )
    signs = draw_signs(problem.layout, settings.probes, rng)
    objective = ExactObjective(problem, space, signs, settings.preconditioner, raw)
    at = objective(x)
    model = QuadraticModel(space, at, space.units(x, at.information), at.information)
    return Maximum(at, converged, model.step(1)[1], evaluations), objective


class _ImageObjectives:
    """The `Objectives` of a whole image."""

    def __init__(self, estimation: Estimation, settings: Settings, signs: Signs) -> None:
        self._estimation = estimation
        self.raw = _raw_probes(estimation.problem.layout, settings)
        self.objective = ExactObjective(
            estimation.problem,
            estimation.space,
            signs,
            settings.preconditioner,
            self.raw,
            climbing=True,
        )
        self.exact = estimation.adapt(self.objective)

    def approximate(self, budget: int, effort: float) -> tuple[Objective, float]:
        # The dearer the exact evaluations, the more it pays to come close without them.
        growth = max(self._estimation.problem.layout.n_observed / _BUDGETED_PIXELS, 1)
        return self._estimation.approximate(round(budget * growth), effort * growth)

    def exact_at(self, near: Evaluation, iterations: int) -> Evaluation:
        return self.exact(near.x, iterations=iterations)


def _solve_by_scoring(
    estimation: Estimation,
    settings: Settings,
    start: Model | None,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Maximum, ExactObjective]:
    space, layout = estimation.space, estimation.problem.layout
    starts = estimation.starts(start)
    # A variance that has vanished gives its kernel no slope to come back by.
    if start is not None and (starts[0][space.named("variance")] < _LOG_VANISHED).any():
        starts = estimation.starts(None) + starts
    whitened = settings.probe_design == "whitened"
    few = whitened and settings.probes <= Settings.probes
    signs = draw_signs(layout, min(settings.probes, _FIRST_PROBES) if few else settings.probes, rng)
    objectives = _ImageObjectives(estimation, settings, signs)
    (rough, *_), at = search(objectives, space, starts, part_of(report, 0, 0.5))
    at = at or first_solvable(objectives.exact, space, rough.best.x, starts[0])

    excess = noise_gain(space, at) / (_WANTED_NOISE * final_tolerance(layout.n_observed))
    wanted = math.ceil(len(signs) * excess)
    affordable = _MOST_SCORE_WORK // (layout.grid.size * max(at.iterations, 1))
    extra = min(wanted, max(min(_MOST_SCORE_PROBES, affordable), settings.probes)) - len(signs)
    if whitened and extra >= len(signs):
        objectives.objective.signs = np.concatenate([signs, draw_signs(layout, extra, rng)])
        at = objectives.exact(at.x)
    report = part_of(report, 0.5, 1)
    found = finish(objectives.exact, space, at, rough.secants, report, n_observed=layout.n_observed)
    return found, objectives.objective
