"""`shared="auto"`: add anisotropy and scales to the shared kernel while BIC improves."""

import math
from dataclasses import dataclass

import numpy as np

from nsgrid._util.progress import Report
from nsgrid.estimation._estimate import Settings
from nsgrid.estimation._estimation import Estimation
from nsgrid.estimation._objectives import ExactObjective
from nsgrid.estimation._problem import Problem
from nsgrid.kernels import Kernel, QuasiMatern, add_terms, value_of
from nsgrid.linalg import ConvergenceError, Model, draw_signs

# Scales a factor of 4 apart then span a factor of 64, and each more costs several searches.
_MOST_SCALES = 4
_ISOTROPIC = QuasiMatern()
_ANISOTROPIC = QuasiMatern(anisotropy=None, angle=None)


@dataclass(frozen=True)
class _Candidate:
    shared: Kernel
    model: Model
    bic: float


def choose_shared(
    problem: Problem, local: Model, settings: Settings, start: Model | None, report: Report
) -> tuple[Kernel, Model]:
    """The shared kernel's pattern, and a model of that pattern to start its fit from.

    Each candidate is fitted by the Vecchia likelihood and judged by the exact one, with the BIC
    of Schwarz (1978).
    """
    layout = problem.layout
    signs = draw_signs(layout, max(settings.probes, 4), np.random.default_rng(settings.seed))

    def judge(shared: Kernel, earlier: list[Model | None]) -> _Candidate:
        estimation = Estimation(problem, (shared, *local))
        at = estimation.search([x for model in earlier for x in estimation.starts(model)]).best
        try:
            exact = ExactObjective(problem, estimation.space, signs, climbing=True)(at.x)
            bic = estimation.n_parameters * math.log(layout.n_observed) - 2 * exact.log_likelihood
        except ConvergenceError:
            bic = math.inf
        return _Candidate(shared, estimation.model(at.x), bic)

    best = judge(_ISOTROPIC, [start])
    for attempt in range(2 * _MOST_SCALES):
        report("Choosing the shared kernel", attempt / (attempt + 2))
        terms = best.shared.terms
        directed = add_terms([_ANISOTROPIC] * len(terms))
        options = [] if directed == best.shared else [judge(directed, [best.model])]
        # Anisotropy is the cheaper gain, and changes which scales the data call for.
        if len(terms) < _MOST_SCALES and not any(o.bic < best.bic for o in options):
            options.append(judge(best.shared + terms[-1], _with_new_scale(best.model, problem)))
        winner = min(options, key=lambda option: option.bic, default=best)
        if winner.bic >= best.bic:
            break
        best = winner
    return best.shared, best.model


def _with_new_scale(model: Model, problem: Problem) -> list[Model | None]:
    """Starts with one more shared term: longer than the others, or shorter."""
    assert model[0] is not None
    terms: list[Kernel] = sorted(model[0].terms, key=lambda term: getattr(term, "range", 0))
    finest, widest = terms[0], terms[-1]
    assert isinstance(finest, QuasiMatern)
    assert isinstance(widest, QuasiMatern)
    spacing = problem.layout.grid.spacing
    longer = QuasiMatern(0.3 * problem.scale**2, 4 * value_of(widest, "range"), 1.5, 0)
    length = min(value_of(finest, "range") / 4, math.sqrt(abs(spacing[0] * spacing[1])))
    shorter = QuasiMatern(0.02 * value_of(finest, "variance"), length, 1.5, 0)
    return [(model[0] + extra, *model[1:]) for extra in (longer, shorter)]
