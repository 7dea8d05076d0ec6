"""Leave-one-out residuals, and the outliers among them."""

import copy
import warnings

import numpy as np
import scipy.ndimage
from scipy import special

from nsgrid._parts import Parts
from nsgrid._util.checks import Array, Mask
from nsgrid.linalg import System
from nsgrid.prediction import wild_pixels

#: The chance that one check names a problem in an image that has none. Six stay under 1 in 15.
FALSE_ALARMS = 0.01

# In the energy norm. It leaves errors in the residuals that are far below those of the diagonal.
_TOLERANCE = 1e-4
# A region's scale is read from this quantile of the sizes of its residuals. Up to a tenth may be
# outliers, and flat patches, which would take a median to 0, may cover most of the rest.
_QUANTILE = 0.9
# Fewer pixels give that scale to no better than 10%.
_LEAST_PIXELS = 100
# An outlier inflates the residuals in a window of about this side, and a boundary that was found
# is seldom out by more than half of it.
_WINDOW = 5
# Each round takes one pixel of each cluster, so this finds clusters of 2×2 with rounds to spare.
_MOST_ROUNDS = 6
# Conjugate gradients need one step for outliers that are far apart, and a few for clusters.
_CLUSTER_STEPS = 6


class LeaveOneOut:
    """Each pixel less its prediction from all the others, for the fitted mean and kernels.

    With w = K⁻¹r, that is wᵢ/(K⁻¹)ᵢᵢ, and its variance is 1/(K⁻¹)ᵢᵢ: Dubrule (1983), Mathematical
    Geology 15, 687–699. One solve gives w, and the Vecchia factor gives the diagonal.
    """

    def __init__(self, parts: Parts) -> None:
        problem = parts.problem
        self._parts = parts
        self._observed = problem.layout.observed
        # A copy, so that the work arrays go when this does.
        layout = copy.copy(problem.layout)
        layout.release_memory()
        self._system = System(layout, problem.standardise(parts.estimate.model))
        field = np.where(self._observed, parts.residuals / problem.scale, 0).reshape(1, -1)
        solved = self._system.solve(field, _TOLERANCE, in_energy=True)
        if not solved.converged:
            warnings.warn(
                "The leave-one-out residuals are rough: their solve reached a relative residual "
                f"of {solved.residuals[0]:.2g}, not {_TOLERANCE}. Add a nugget.",
                RuntimeWarning,
                stacklevel=4,
            )
        self._weights = solved.x.reshape(self._observed.shape)
        diagonal = self._system.inverse_diagonal().reshape(self._observed.shape)
        self._roots = np.where(self._observed, np.sqrt(diagonal), np.nan)
        #: Standardised, and NaN in the gaps.
        self.residuals = self._weights / self._roots

    def outliers(self) -> Mask:
        """The pixels too far from their predictions to be the largest of so many normal ones.

        Outliers inflate the fitted variance and their neighbours' residuals. So each region's
        residuals are judged by a robust scale, and the worst are set aside before the next.
        """
        limit = -special.ndtri(FALSE_ALARMS / 2 / np.count_nonzero(self._observed))
        found = wild = obvious_outliers(self._parts)
        for done in range(_MOST_ROUNDS + 1):
            errors, weights = self._set_aside(found)
            residuals = np.where(found, np.nan, weights / self._roots)
            scales = self._scales(residuals)
            sizes = np.nan_to_num(np.abs(residuals) / scales)
            new = (sizes > limit) & (sizes == scipy.ndimage.maximum_filter(sizes, _WINDOW))
            if done == _MOST_ROUNDS or not new.any():
                break
            found = found | new
        # Near a boundary, a pixel that would be usual in the other region is only mislabelled.
        regions, y = self._parts.regions, self._parts.problem.y[self._observed]
        near = scipy.ndimage.morphological_gradient(regions, _WINDOW) > 0
        spread = _robust_scale(y - np.median(y)) / self._parts.problem.scale
        usual = np.maximum(scales / self._roots, near * spread)
        return wild | (np.abs(errors) > limit * usual)

    def _set_aside(self, pixels: Mask) -> tuple[Array, Array]:
        """Grids of those pixels' errors, and of K⁻¹r without them, by the preconditioner."""
        errors, weights = np.zeros(pixels.shape), self._weights.copy()
        direction, last = np.zeros(pixels.shape), np.inf
        for _ in range(_CLUSTER_STEPS):
            descent = np.where(pixels, weights / self._roots**2, 0)
            if not (size := np.sum(descent * weights)) > _TOLERANCE:
                break
            direction, last = descent + size / last * direction, size
            change = self._system.precondition(direction.reshape(1, -1)).reshape(pixels.shape)
            length = size / np.sum(direction * change)
            errors += length * direction
            weights -= length * change
        return errors, weights

    def _scales(self, residuals: Array) -> Array:
        regions, known = self._parts.regions, np.isfinite(residuals)
        samples = (residuals[known & (regions == k)] for k in range(regions.max() + 1))
        scales = [len(each) >= _LEAST_PIXELS and _robust_scale(each) for each in samples]
        return np.array([scale or 1.0 for scale in scales])[regions]


def obvious_outliers(parts: Parts) -> Mask:
    """Those that need no model to find. A spike that a covariate has too is none."""
    problem, noisy = parts.problem, parts.estimate.calibration
    covariates = {**problem.regression.covariates, **(noisy.measured if noisy else {})}
    return wild_pixels(np.where(problem.layout.observed, problem.y, np.nan), covariates)


def _robust_scale(values: Array) -> float:
    """The standard deviation, for normal values with mean 0."""
    return float(np.quantile(np.abs(values), _QUANTILE) / special.ndtri((1 + _QUANTILE) / 2))


def ranked_outliers(
    y: Array, residuals: Array, outliers: Mask
) -> list[tuple[int, int, float, float]]:
    """The row, column, value and residual of each, the worst first."""
    found = [
        (i, j, float(y[i, j]), float(residuals[i, j])) for i, j in np.argwhere(outliers).tolist()
    ]
    return sorted(found, key=lambda each: -abs(each[3]))
