"""`likelihood_ratio`: the test of one fit against a larger one."""

import math
import warnings

import numpy as np
from scipy import special

from nsgrid._parts import variance_of_mean
from nsgrid._result import ChiSquareTest, Fit, parts_of
from nsgrid.estimation import Problem

# A mean is contained in another if that leaves less than this share of it unexplained.
_UNEXPLAINED = 1e-4


def likelihood_ratio(smaller: Fit, larger: Fit) -> ChiSquareTest:
    """Test a model against a larger one that contains it, both fitted to the same pixels.

    Use the same `rng` for both fits: most of their Monte Carlo error then cancels. The χ²
    distribution does not apply to regions that were found from the same data, and is conservative
    where the smaller model puts a variance at 0. A warning says if the means are not nested. That
    the kernels are nested is for you to ensure.

    Returns
    -------
    A result with `statistic`, `df`, `p_value`, and `error`, the statistic's Monte Carlo error.
    """
    for name, value in (("smaller", smaller), ("larger", larger)):
        if not isinstance(value, Fit):
            raise TypeError(f"{name} is a {type(value).__name__}, but must be a Fit.")
    small, large = parts_of(smaller), parts_of(larger)
    used = [f.problem.y[f.problem.layout.observed] for f in (small, large)]
    if not np.array_equal(used[0], used[1]):
        raise ValueError(
            "The fits are of different data, but likelihoods compare only on the same pixels. "
            "Give both the same y, with gaps wherever either's covariates have them."
        )
    sizes = [small.n_estimated, large.n_estimated]
    if sizes[1] <= sizes[0]:
        raise ValueError(
            f"smaller has {sizes[0]} parameters and larger has {sizes[1]}, but larger must have "
            "more. Swap them, or compare models that are not nested by their bic."
        )

    a, b = small.estimate.log_likelihoods, large.estimate.log_likelihoods
    statistic, variance = b.mean() - a.mean(), variance_of_mean(a) + variance_of_mean(b)
    if small.estimate.seed == large.estimate.seed:
        common = min(len(a), len(b))
        paired = b[:common] - a[:common]
        if variance_of_mean(paired) < variance:
            statistic, variance = paired.mean(), variance_of_mean(paired)
    statistic, error, df = 2 * float(statistic), 2 * math.sqrt(variance), sizes[1] - sizes[0]
    if not _contains_mean(large.problem, small.problem):
        warnings.warn(
            "The mean of smaller has a covariate or a region that the mean of larger lacks, so the "
            "models are not nested and the test is unsound. Compare them by their bic.",
            RuntimeWarning,
            stacklevel=2,
        )
    elif (
        large.estimate.calibration and small.problem.regression.size < large.problem.regression.size
    ):
        warnings.warn(
            "The likelihood takes denoised covariates as exact, so a test of their slopes rejects "
            "too often. Use Fit.compare, which allows for the uncertainty of their noise.",
            RuntimeWarning,
            stacklevel=2,
        )
    elif not (smaller.converged and larger.converged):
        warnings.warn(
            "A fit did not converge, so the test is unsound.", RuntimeWarning, stacklevel=2
        )
    elif statistic < -3 * error - 1:
        warnings.warn(
            f"The larger model fits worse, by {-statistic / 2:.1f} in log-likelihood. Either the "
            "models are not nested, or it is at a local maximum: refit it with start=smaller.",
            RuntimeWarning,
            stacklevel=2,
        )
    statistic = max(statistic, 0.0)
    return ChiSquareTest(statistic, df, float(special.chdtrc(df, statistic)), error)


def _contains_mean(larger: Problem, smaller: Problem) -> bool:
    """Whether every mean of `smaller` is one of `larger`. One in general position decides it."""
    coefficients = np.random.default_rng(0).uniform(1, 2, smaller.regression.size)
    values = smaller.regression.surface(coefficients)[smaller.layout.observed]
    observed, regression = larger.layout.observed, larger.regression
    grid = np.zeros(observed.shape)
    grid[observed] = values
    left = regression.surface(regression.least_squares(grid))[observed] - values
    return bool(np.abs(left).max() <= _UNEXPLAINED * np.abs(values).max())
