"""The stationary models that `fill` averages, each a sum of kernels at different scales.

Such sums are the nested structures of Journel and Huijbregts (1978), Mining Geostatistics. They
are fitted by the likelihood of Vecchia (1988), J. R. Stat. Soc. B 50, 297–312.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage

from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid._util.progress import Report, silent
from nsgrid.estimation import (
    Estimation,
    Problem,
    VecchiaObjective,
    maximise,
    resume,
    sample_stencils,
)
from nsgrid.kernels import (
    Kernel,
    Matern,
    QuasiMatern,
    add_terms,
    scaled,
    value_of,
    with_values,
)
from nsgrid.linalg import Layout, Stencils, System

# A sample of this many stencils keeps the cost of a fit the same for any larger image.
_STENCILS = 6000
# Kriging means change little near the likelihood's maximum, so the search may stop early: when
# it can gain less than this in log-likelihood, or after this many evaluations.
_TOLERANCE = 0.1
_MOST_EVALUATIONS = 60
# The likelihood is ruled by the finest scale, and gaps by coarser ones. So a pixel counts in
# proportion to the distance to its neighbours in the coarse-to-fine order, up to this level.
_HEAVIEST_LEVEL = 9
# With fewer observed pixels than this, only simple isotropic kernels can be estimated.
_FEW_PIXELS = 300
# The ranges of `fit_ladder`, in sample spacings: near enough to each other to mimic any between.
_RUNGS = 1, 3.5, 12, 45, 180
# With so few parameters, a small sample and a short search are enough.
_LADDER_STENCILS, _LADDER_TOLERANCE, _LADDER_EVALUATIONS = 600, 0.5, 20
# An image holds too few of the longer ranges to show their directions. The search for the others
# starts from the isotropic maximum, so it is shorter still.
_DIRECTED_RUNGS, _DIRECTED_EVALUATIONS = 3, 8
# A small patch of data cannot rule out variation on larger scales, so each rung has at least this
# share of the variance of the one below.
_LEAST_RUNG = 0.3


@dataclasses.dataclass(frozen=True, eq=False)
class Member:
    """A kernel and the mean's coefficients under it, for the standardised `Problem.response`."""

    kernel: Kernel
    coefficients: Array
    coefficient_covariance: Array
    converged: bool
    #: Whether the data are enough to tell directions apart.
    directed: bool


@dataclasses.dataclass(frozen=True)
class _Structure:
    #: Each term's pattern, finest first, and the range that it starts from, in sample spacings.
    terms: tuple[tuple[Matern | QuasiMatern, float], ...]
    #: A single streak or edge can draw the anisotropy to an extreme that suits nothing else.
    most_anisotropy: float = 4.0


def sample_spacing(layout: Layout) -> float:
    """About the distance between neighbouring observed pixels, in pixels and at least 1."""
    # The observed share of a 9×9 window, less its centre, is the density where the data lie.
    coverage = scipy.ndimage.uniform_filter(layout.observed.astype(float), 9)[
        layout.observed
    ].mean()
    density = max(coverage - 1 / 81, layout.n_observed / layout.grid.size)
    return max(0.7 / math.sqrt(density), 1.0)


def _sample_distance(layout: Layout) -> float:
    """`sample_spacing`, in the units of the grid's spacing."""
    steps = [abs(s) for s, n in zip(layout.grid.spacing, layout.grid.shape, strict=True) if n > 1]
    return float(sample_spacing(layout) * math.prod(steps) ** (1 / len(steps)))


def _structures(layout: Layout, unit: float) -> list[_Structure]:
    if layout.n_observed < _FEW_PIXELS:
        return [_Structure(((Matern(smoothness=nu), 3),)) for nu in (1.5, 0.5)]
    directed = {"anisotropy": None, "angle": None} if min(layout.grid.shape) > 1 else {}
    fine = Matern(smoothness=2.5, **directed), 1

    def held(length: float, **options: None) -> tuple[Matern | QuasiMatern, float]:
        return Matern(range=length * unit, smoothness=1.5, **options), length

    # They differ in what is free, so that they err differently: three free ranges; a ladder of
    # held ranges, which a short search cannot collapse; and a free smoothness.
    return [
        _Structure((fine, (Matern(smoothness=1.5, **directed), 5), (Matern(smoothness=0.5), 60))),
        _Structure((fine, held(4, **directed), held(16, **directed), held(100))),
        _Structure(((QuasiMatern(**directed), 1), (Matern(smoothness=0.5, **directed), 30)), 20.0),
    ]


def member_fits(problem: Problem) -> list[Callable[[Report], Member]]:
    """Jobs that may run side by side. The first member is the most dependable alone."""
    unit = _sample_distance(problem.layout)
    stencils = sample_stencils(problem, _STENCILS)
    simple = Estimation(problem, (Matern(smoothness=0.5, anisotropy=None, angle=None),))
    guess = simple.model(simple.starts(None)[0])[0]
    assert isinstance(guess, Matern)
    problem.panels  # noqa: B018 (laid out once here, and shared by every job)
    return [
        functools.partial(_fit, problem, structure, unit, guess, stencils)
        for structure in _structures(problem.layout, unit)
    ]


def fit_ladder(problem: Problem) -> tuple[Kernel, bool]:
    """An isotropic kernel, at a small part of the members' cost; and whether it converged.

    Its ranges are held, so a few steps find the variances, which are in the units of y.
    """
    unit = _sample_distance(problem.layout)
    lengths = [each for each in _RUNGS if each <= max(*problem.layout.grid.shape, _RUNGS[1])]
    share = problem.scale**2 / len(lengths)
    start: list[Kernel] = [Matern(share, unit * each, 1.5, share / 10) for each in lengths]
    return _climb(problem, start, 0)


def direct_ladder(problem: Problem, ladder: Kernel) -> Kernel:
    """The ladder again, with an anisotropy and an angle for each of its finer rungs."""
    if problem.layout.n_observed < _FEW_PIXELS or min(problem.layout.grid.shape) == 1:
        return ladder
    return _climb(problem, list(ladder.terms), _DIRECTED_RUNGS)[0]


def _climb(problem: Problem, start: list[Kernel], n_directed: int) -> tuple[Kernel, bool]:
    pattern = [
        Matern(
            range=value_of(term, "range"),
            smoothness=1.5,
            nugget=0 if i else None,
            **({"anisotropy": None, "angle": None} if i < n_directed else {}),
        )
        for i, term in enumerate(start)
    ]
    estimation = Estimation(problem, (add_terms(pattern),))
    space = estimation.space
    _limit_anisotropy(estimation, _Structure.most_anisotropy)
    stencils = weigh_coarse_levels(sample_stencils(problem, _LADDER_STENCILS))
    objective = VecchiaObjective(problem, space, stencils)
    x = resume(space, np.zeros(len(space.slots)), problem.standardise((add_terms(start),)))
    found = maximise(
        objective,
        space,
        objective(x),
        tolerance=_LADDER_TOLERANCE * objective.thinning,
        most_evaluations=_DIRECTED_EVALUATIONS if n_directed else _LADDER_EVALUATIONS,
        report=silent,
    )
    (kernel,) = estimation.model(found.best.x)
    assert kernel is not None
    terms = list(kernel.terms)
    for i in range(1, len(terms)):
        least = _LEAST_RUNG * value_of(terms[i - 1], "variance")
        terms[i] = with_values(terms[i], variance=max(value_of(terms[i], "variance"), least))
    return add_terms(terms), found.converged


def _limit_anisotropy(estimation: Estimation, most: float) -> None:
    space = estimation.space
    space.lower[space.named("anisotropy")] = -math.log(most)
    space.upper[space.named("anisotropy")] = math.log(most)


def weigh_coarse_levels(stencils: Stencils, power: float = 0.5) -> Stencils:
    weights = stencils.weights * 2.0 ** (np.minimum(stencils.levels, _HEAVIEST_LEVEL) * power)
    weights *= (stencils.weights * stencils.counts).sum() / (weights * stencils.counts).sum()
    return dataclasses.replace(stencils, weights=weights)


def _fit(
    problem: Problem,
    structure: _Structure,
    unit: float,
    guess: Matern,
    stencils: Stencils,
    report: Report,
) -> Member:
    estimation = Estimation(problem, (add_terms([term for term, _ in structure.terms]),))
    space = estimation.space
    _limit_anisotropy(estimation, structure.most_anisotropy)
    if isinstance(structure.terms[0][0], QuasiMatern):
        # It stands for the finest scale, and a long one would need transforms of the whole torus.
        first = space.named("range").argmax()
        space.upper[first] = min(space.upper[first], math.log(8 * unit))

    share = problem.scale**2 / len(structure.terms)
    start = add_terms(
        [
            with_values(
                guess,
                variance=share * min(length * unit / value_of(guess, "range"), 1),
                range=length * unit,
                smoothness=2.0,
                nugget=0.0 if i else value_of(guess, "nugget"),
            )
            for i, (_, length) in enumerate(structure.terms)
        ]
    )
    objective = VecchiaObjective(problem, space, weigh_coarse_levels(stencils))
    x = resume(space, np.zeros(len(space.slots)), problem.standardise((start,)))
    found = maximise(
        objective,
        space,
        objective(x),
        tolerance=_TOLERANCE * objective.thinning,
        most_evaluations=_MOST_EVALUATIONS,
        report=report,
    )

    (kernel,) = estimation.model(found.best.x)
    assert kernel is not None
    kernel = scaled(kernel, problem.scale**-2)
    # Generalised least squares, in which the levels count as they do in the likelihood itself.
    factor = System(problem.layout, (kernel,), stencils=stencils).factor
    white = factor.whiten(problem.panels, problem.layout.threads)[: 1 + problem.regression.size]
    products = core.gram(white, white, problem.layout.threads)
    spread = np.linalg.pinv(products[1:, 1:], hermitian=True)
    directed = bool(space.named("angle").any())
    return Member(kernel, spread @ products[0, 1:], spread, found.converged, directed)
