"""Each region's level: the mean over its pixels, gaps too, of the field less its nuggets.

This is block kriging with an estimated mean: Cressie (1993), Statistics for Spatial Data, 3.4.
"""

from collections.abc import Sequence

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array, Labels
from nsgrid.estimation import Estimate, Problem
from nsgrid.prediction._cokriging import make_kriging

# In the energy norm. A level then errs by about this share of its standard error.
_TOLERANCE = 1e-3


def region_levels(
    problem: Problem, estimate: Estimate, regions: Labels, hidden: Sequence[float] = ()
) -> tuple[Array, Array]:
    """The levels and their errors' covariance. A pixel that lacks a covariate does not count.

    `hidden` is a further nugget for each process, which adds to the errors alone.
    """
    layout, regression, threads = problem.layout, problem.regression, problem.layout.threads
    surface = regression.surface(estimate.coefficients).ravel()
    labels = regions.ravel()
    shares = ((labels == np.arange(labels.max() + 1)[:, None]) & ~np.isnan(surface)).astype(float)
    shares /= shares.sum(axis=1, keepdims=True)

    def products(fields: Array, grid: Array) -> Array:
        return core.gram(fields, np.nan_to_num(grid).reshape(1, -1), threads)[:, 0]

    # The observed values are known, so only their nuggets and the gaps' values are predicted.
    # That keeps a small variance from being the difference of two large ones.
    kriging = make_kriging(layout, estimate.model)
    seen, unseen = shares * kriging.observed, shares * ~kriging.observed
    covariances = -kriging.noise_times(seen)
    if unseen.any():
        covariances += kriging.spread(unseen, noise=False)
    solutions = kriging.solve(covariances, _TOLERANCE)
    levels = products(seen, problem.y) + products(unseen, surface)
    levels += products(solutions, problem.y.ravel() - surface)
    covariance = core.gram(unseen - solutions, covariances, threads)
    nuggets = sum(h * layout.weight(p).ravel() ** 2 for p, h in enumerate(hidden))
    covariance += core.gram(seen, kriging.noise_times(seen) + seen * nuggets, threads)

    unseen -= solutions
    shifts = np.array([products(unseen, regression.surface(e)) for e in np.eye(regression.size)])
    shifts = shifts.reshape(regression.size, len(levels))
    covariance += shifts.T @ estimate.coefficient_covariance @ shifts
    return levels, (covariance + covariance.T) / 2
