"""Several kriging predictions of one image's gaps, and what they say of its local roughness.

Local directions come from averaging gradients at doubled angles, as in Kass and Witkin (1987),
Analyzing oriented patterns, Comput. Vis. Graph. Image Process. 37, 362–385. Leave-one-out errors
come from one solve, as in Dubrule (1983), Math. Geol. 15, 687–699.
"""

import math
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid._util.progress import Report
from nsgrid.estimation import Problem
from nsgrid.kernels import Kernel, Matern, add_terms, value_of, with_values
from nsgrid.linalg import ConvergenceError, Layout
from nsgrid.prediction._kriging import Kriging
from nsgrid.prediction._local import LocalKriging
from nsgrid.prediction._maps import blur, gradient, local_means
from nsgrid.prediction._members import Member, with_more_nugget
from nsgrid.prediction._predict import coefficient_modes

# The solves' relative error, which is far below that of any prediction in a gap.
_TOLERANCE = 1e-4
# The first member is also stretched by this ratio, along each of four directions: enough to
# change its predictions clearly. How much of that change to take is learnt.
_STRETCH = 2.5
# The widths of windows, in sample spacings: for the gradient, its direction, and roughness. The
# first only damps noise. The others come in several sizes, so that the learning can choose.
_GRADIENT_WIDTH = 0.8
_DIRECTION_WIDTHS = 3, 8
_ROUGHNESS_WIDTH, _ROUGHNESS_WINDOWS = 1.5, 3
# A filled pixel's gradient counts for this much against an observed one's, as it is a guess.
_FILLED_WEIGHT = 0.3
# Roughness below this share of the image's average is treated as equal, so that a flat patch
# has a finite logarithm.
ROUGHNESS_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Predictions:
    """At some gaps, in units of `Problem.scale` about the least-squares mean."""

    #: Each member's kriging mean.
    means: Array
    #: Rows of changes that would make the mean follow local edges and ridges. There may be none.
    steering: Array
    #: The logarithm of the first member's standard deviation, then of measures of roughness.
    log_scales: Array


def predict_members(
    problem: Problem,
    members: list[Member],
    observed: Mask,
    targets: Mask,
    unit: float,
    report: Report,
    gaps: Mask | None = None,
) -> Predictions:
    """From the `observed` pixels alone. `unit` is the sample spacing in pixels.

    `gaps` are those that matter, the `targets` among them. By default all do.
    """
    gaps = ~observed if gaps is None else gaps
    regression, grid = problem.regression, problem.layout.grid
    layout = Layout(grid, observed, threads=problem.layout.threads)
    layout.stencils  # noqa: B018 (found once here, and shared by every kernel)
    response = problem.response().reshape(grid.shape)
    first = members[0]
    jobs = [(each.kernel, each) for each in members]
    if first.directed:
        jobs += [(_stretched(first.kernel, i * math.pi / 4), first) for i in range(4)]

    fills = np.empty((len(jobs), *grid.shape))
    for i, (kernel, member) in enumerate(jobs):
        report("Kriging", i / len(jobs))
        surface = np.nan_to_num(regression.surface(member.coefficients))
        kriging, solution = solve_surely(layout, kernel, response - surface)
        fills[i] = surface + kriging.spread(solution).reshape(grid.shape)
        if i == 0:
            variance = _local_variance(problem, first, kriging, gaps)
            # K⁻¹r is, but for a factor, each pixel's error when the others predict it.
            loo_squares = solution.reshape(grid.shape) ** 2

    means, stretched = fills[: len(members)], fills[len(members) :]
    slopes = gradient(means.mean(axis=0), grid.spacing, _GRADIENT_WIDTH * unit)
    squared_gradient = np.abs(slopes) ** 2
    ensemble_variance, steering = 4 * means.var(axis=0), []
    if first.directed:
        # How the prediction varies with twice the angle of the stretch.
        harmonic = stretched[2] - stretched[0] + 1j * (stretched[3] - stretched[1])
        ensemble_variance += np.abs(harmonic) ** 2
        steering = [
            (d.conj() * harmonic).real[targets] for d in _directions(slopes, observed, unit)
        ]
        steering.append((stretched.mean(axis=0) - means[0])[targets])

    width = _ROUGHNESS_WIDTH * unit
    ratios = [
        grid[targets]
        for values in (loo_squares, squared_gradient)
        for grid in roughness(values, observed, unit)
    ]
    ratios.append(blur(_relative(squared_gradient, observed), width)[targets])
    ratios.append(local_means(ensemble_variance / variance, gaps, width, 1)[0][targets])
    squares = [variance[targets], *(np.maximum(ratio, 0) + ROUGHNESS_FLOOR for ratio in ratios)]
    count = np.count_nonzero(targets)
    return Predictions(means[:, targets], np.reshape(steering, (-1, count)), np.log(squares) / 2)


def roughness(squares: Array, observed: Mask, unit: float) -> list[Array]:
    """Local means of the observed `squares` in ever wider windows, over their mean."""
    width = _ROUGHNESS_WIDTH * unit
    return local_means(_relative(squares, observed), observed, width, _ROUGHNESS_WINDOWS)


def _relative(squares: Array, observed: Mask) -> Array:
    return np.asarray(squares / max(squares[observed].mean(), 1e-300))


def solve_surely(layout: Layout, kernel: Kernel, residuals: Array) -> tuple[Kriging, Array]:
    """K⁻¹ times a grid, with more nugget if the kernel is too near singular without."""
    for each in with_more_nugget(kernel):
        kriging = Kriging(layout, (each,))
        try:
            return kriging, kriging.solve(residuals.reshape(1, -1), _TOLERANCE)
        except ConvergenceError as error:
            failure = error
    raise failure


def _local_variance(problem: Problem, member: Member, kriging: Kriging, gaps: Mask) -> Array:
    """In the gaps, a local predictor's error variance: a few percent above the exact one."""
    local = LocalKriging(kriging, gaps)
    modes = coefficient_modes(member.coefficient_covariance)
    shifts = np.nan_to_num([problem.regression.surface(mode).ravel() for mode in modes])
    variances, predictions = local(shifts)
    out = np.ones(kriging.layout.grid.size)
    out[local.pixels] = variances + ((shifts[:, local.pixels] - predictions) ** 2).sum(axis=0)
    return np.maximum(out + kriging.nuggets, 1e-30).reshape(kriging.layout.grid.shape)


def _directions(slopes: np.ndarray, observed: Mask, unit: float) -> list[np.ndarray]:
    """For each window, twice the gradient's usual angle as a phase, less the whole image's.

    The modulus says how well the gradients there agree.
    """
    sizes = np.abs(slopes) * np.where(observed, 1, _FILLED_WEIGHT)
    doubled = sizes * np.exp(2j * np.angle(slopes))
    floor = ROUGHNESS_FLOOR * sizes.mean() + 1e-300
    overall = doubled[observed].mean() / (sizes[observed].mean() + floor)
    return [
        (blur(doubled.real, w) + 1j * blur(doubled.imag, w)) / (blur(sizes, w) + floor) - overall
        for w in np.multiply(_DIRECTION_WIDTHS, unit)
    ]


def _stretched(kernel: Kernel, angle: float) -> Kernel:
    """With its ellipses drawn out along `angle`, and their areas kept."""

    def rotation(by: float) -> Array:
        return np.array([[math.cos(by), -math.sin(by)], [math.sin(by), math.cos(by)]])

    stretch = rotation(angle) * [_STRETCH**0.5, _STRETCH**-0.5] @ rotation(-angle)
    terms = []
    for term in kernel.terms:
        assert isinstance(term, Matern)
        ellipse = rotation(value_of(term, "angle")) * [1, value_of(term, "anisotropy")]
        axes, (major, minor), _ = np.linalg.svd(stretch @ ellipse)
        terms.append(
            with_values(
                term,
                range=value_of(term, "range") * major,
                anisotropy=minor / major,
                angle=math.atan2(axes[1, 0], axes[0, 0]),
            )
        )
    return add_terms(terms)
