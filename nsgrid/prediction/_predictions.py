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
from nsgrid.kernels import Kernel
from nsgrid.linalg import ConvergenceError, Layout
from nsgrid.prediction._kriging import Kriging
from nsgrid.prediction._maps import blur, gradient, local_means
from nsgrid.prediction._rough import Prepared, krige_members, with_more_nugget

# Of `solve_surely`: a relative error that is far below that of any prediction in a gap.
_TOLERANCE = 1e-4
# The unit of steering is the change from a stretch by 2.5 along an edge to one across it. How much
# of that change to take is learnt.
_STRETCH = 2 * math.log(2.5)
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
    members: list[Prepared],
    layout: Layout,
    targets: Mask,
    unit: float,
    tolerance: float,
    report: Report,
) -> Predictions:
    """From the pixels that `layout` observes. `unit` is the sample spacing in pixels."""
    kriged = krige_members(problem, members, layout, targets, tolerance, report)
    observed, width = layout.observed, _ROUGHNESS_WIDTH * unit
    slopes = gradient(kriged.filled, layout.grid.spacing, _GRADIENT_WIDTH * unit)
    squared_gradient = slopes[0] ** 2 + slopes[1] ** 2
    disagreement, steering = 4 * kriged.means.var(axis=0), np.empty((0, len(kriged.variance)))
    if len(kriged.derivatives):
        # Edges run across the gradient, so the stretch that follows them has the opposite sign.
        changes = -_STRETCH * kriged.derivatives
        disagreement += (changes**2).sum(axis=0)
        steering = (_directions(slopes, observed, targets, unit) * changes).sum(axis=1)

    # K⁻¹r is, but for a factor, each pixel's error when the others predict it.
    squares = [_relative(each, observed) for each in (kriged.solution**2, squared_gradient)]
    doubts = np.zeros(targets.shape)
    doubts[targets] = disagreement / kriged.variance
    ratios = np.vstack(
        [
            *local_means(squares, observed, width, _ROUGHNESS_WINDOWS, targets),
            blur(squares[1], width)[targets],
            *local_means([doubts], targets, width, 1, targets),
        ]
    )
    scales = np.vstack([kriged.variance, np.maximum(ratios, 0) + ROUGHNESS_FLOOR])
    return Predictions(kriged.means, steering, np.log(scales) / 2)


def roughness(squares: Array, observed: Mask, unit: float, at: Mask) -> Array:
    """Local means of the observed `squares` in ever wider windows, over their mean."""
    width = _ROUGHNESS_WIDTH * unit
    return local_means([_relative(squares, observed)], observed, width, _ROUGHNESS_WINDOWS, at)[0]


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


def _directions(slopes: tuple[Array, Array], observed: Mask, targets: Mask, unit: float) -> Array:
    """`[window, part, target]`: the cosine and sine of twice the gradient's usual angle.

    Their size says how well the gradients there agree. Those of the whole image are taken off.
    """
    x, y = slopes
    lengths, weights = np.sqrt(x * x + y * y), np.where(observed, 1, _FILLED_WEIGHT)
    sizes, shares = weights * lengths, weights / (lengths + 1e-300)
    doubled = (x * x - y * y) * shares, 2 * x * y * shares
    floor, pixels = ROUGHNESS_FLOOR * sizes.mean() + 1e-300, np.flatnonzero(targets)
    overall = [[part[observed].mean()] for part in doubled] / (sizes[observed].mean() + floor)
    windows = []
    for width in _DIRECTION_WIDTHS:
        *parts, size = (blur(grid, width * unit).take(pixels) for grid in (*doubled, sizes))
        windows.append(parts / (size + floor) - overall)
    return np.array(windows)
