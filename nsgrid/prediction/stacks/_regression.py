"""The third step: regress a layer on the others, which are now complete, and krige what is left.

This is regression kriging: Hengl, Heuvelink and Rossiter (2007), Comput. Geosci. 33, 1301–1315.
"""

from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid.kernels import Kernel
from nsgrid.prediction._learning import combine
from nsgrid.prediction._maps import blur
from nsgrid.prediction._members import sample_spacing
from nsgrid.prediction._predictions import ROUGHNESS_FLOOR, roughness
from nsgrid.prediction.stacks._borrowing import Loan
from nsgrid.prediction.stacks._features import feature_groups
from nsgrid.prediction.stacks._plain import Plain, weighted_sum
from nsgrid.prediction.stacks._ridge import Ridge, fit_ridge, products
from nsgrid.prediction.stacks._view import View

# Pixels count in inverse proportion to the residuals' mean square within this many pixels, plus
# this share of its average. So haze and the rims of clouds do not set the slopes.
_NOISE_WIDTH, _NOISE_FLOOR = 2, 0.5
# The nearest layers in time, up to each of these counts, share a penalty of their own.
_NEAREST = 2, 6


@dataclass(frozen=True, eq=False)
class Candidates:
    """At some gaps, for the standardised layer."""

    #: Of kriging alone, cokriging, the linear regression, and the flexible one with each kernel.
    means: Array
    #: The logarithm of the model's standard deviation, then of measures of roughness.
    log_scales: Array
    #: The variance that is left, as a share of that of kriging alone.
    unexplained: Array


@dataclass(frozen=True, eq=False)
class Regressed:
    candidates: Candidates
    #: Of what the linear regression leaves: without anisotropy, and with it.
    kernels: tuple[Kernel, Kernel]
    converged: bool
    #: On each of the other layers.
    slopes: Array


def regress(
    view: View,
    plain: Plain,
    loan: Loan,
    others: Array,
    design: Array,
    targets: Mask,
    kernels: tuple[Kernel, Kernel] | None = None,
) -> Regressed:
    """`others` go from the nearest in time to the furthest. By default the kernels are fitted.

    `design` is a constant grid and then the covariates.
    """
    assert plain.kernel is not None
    y, observed, converged = plain.values, view.observed, True
    # What the layers have in common gets a slope of its own, towards which theirs are shrunk.
    linear = np.concatenate([design, others.mean(axis=0)[None], others])
    ranks = np.digitize(np.arange(len(others)), _NEAREST)
    groups = np.r_[np.zeros(len(design), int), 1, 2 + ranks]
    if kernels is None:
        first = _fit(view.whiten(plain.kernel, [y, *linear]), groups, view.weights)
        left = y - weighted_sum(first.coefficients, linear)
        kernel, converged = view.fit(left)
        kernels = kernel, view.direct(kernel, left)
    kernel = kernels[0]
    white = view.whiten(kernel, [y, *linear])
    trust = _trust(
        view, white[0] - combine(_fit(white, groups, view.weights).coefficients, white[1:])
    )
    simple = _fit(white * np.sqrt(trust), groups, view.weights * trust)
    slopes = simple.coefficients[-len(others) :] + simple.coefficients[len(design)] / len(others)

    features = list(
        feature_groups(
            np.concatenate([design[1:], others]),
            np.r_[simple.coefficients[1 : len(design)], slopes],
            others,
            observed,
        )
    )
    grids = [grid for group in features for grid in group]
    numbers = groups.max() + 1 + np.arange(len(features))
    groups = np.r_[groups, np.repeat(numbers, [len(group) for group in features])]
    white = np.vstack([white, view.whiten(kernel, grids)])
    white *= np.sqrt(trust)
    rich = _fit(white, groups, view.weights * trust).coefficients
    surface = weighted_sum(rich[: len(linear)], linear)
    for coefficient, grid in zip(rich[len(linear) :], grids, strict=True):
        surface += coefficient * grid
    del white, features, grids
    residuals, solution = view.krige(kernel, y - surface)

    variances, misses = view.surprises(kernel, np.concatenate([y[None], linear]))
    linear_mean = y[view.gaps] - misses[0] + combine(simple.coefficients, misses[1:])
    unsure = (products(simple.modes, misses[1:].T) ** 2).sum(axis=0)
    filled, directed = surface + residuals, surface + view.krige(kernels[1], y - surface)[0]
    alone = y[view.gaps]
    means = np.array(
        [alone, alone + loan.detail, linear_mean, filled[view.gaps], directed[view.gaps]]
    )
    variances = (1 - loan.lack) * variances + loan.lack * loan.variances + unsure

    unit = sample_spacing(view.layout)
    detail = combine(slopes**2, misses[-len(others) :] ** 2)
    ratios = list(roughness(solution**2, observed, unit, view.gaps))
    ratios += [
        1 + _smoothed(squares / variances, view.gaps, unit)
        for squares in (means[1:].var(axis=0) * 10, detail, (means[3] - means[0]) ** 2)
    ]
    ratios += [1 + 3 * loan.lack, 1 + unsure / variances]
    edges = (filled - blur(filled, unit)) ** 2
    ratios.append(blur(edges / (edges[observed].mean() + 1e-300), 1.5 * unit)[view.gaps])
    logs = np.log([variances, *(np.maximum(ratio, 0) + ROUGHNESS_FLOOR for ratio in ratios)]) / 2
    wanted = targets[view.gaps]
    unexplained = np.minimum(variances / loan.variances, 1)
    candidates = Candidates(means[:, wanted], logs[:, wanted], unexplained[wanted])
    return Regressed(candidates, kernels, converged, slopes)


def _fit(white: Array, groups: np.ndarray, weights: Array) -> Ridge:
    """Pixels of unequal weight are worth fewer of equal weight: Kish (1965), Survey Sampling."""
    return fit_ridge(white, groups, weights.sum() ** 2 / (weights**2).sum())


def _trust(view: View, residuals: Array) -> Array:
    """A weight for each of the whitened pixels."""
    pixels, squares = view.sample.pixels, residuals**2 / view.weights
    sums, counts = np.zeros((2, *view.observed.shape))
    sums.flat[pixels], counts.flat[pixels] = squares / (squares.mean() + 1e-300), 1
    local = blur(sums, _NOISE_WIDTH).ravel()[pixels] / blur(counts, _NOISE_WIDTH).ravel()[pixels]
    return np.asarray(1 / (local + _NOISE_FLOOR))


def _smoothed(values: Array, gaps: Mask, unit: float) -> Array:
    grid = np.zeros(gaps.shape)
    grid[gaps] = values
    return blur(grid, unit)[gaps] / blur(gaps.astype(float), unit)[gaps]
