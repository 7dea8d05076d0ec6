"""The level of an image at each pixel, as foretold by a wide window of earlier pixels.

Twelve neighbours cannot average strong noise away. Without this further predictor, a false
boundary between the high and the low parts of a stationary field would improve the likelihood.
"""

import numpy as np
from scipy import ndimage

from nsgrid._util.checks import Array, Mask

_NEAR, _FAR = 6, 14
# With fewer pixels, a window would add little to the 12 neighbours, or repeat them.
_LEAST_PIXELS = 20


class _Window:
    """The earlier half of a box around each pixel. A thin image gets a long box."""

    def __init__(self, observed: Mask, reach: int) -> None:
        rows, columns = (int(observed.any(axis).sum()) for axis in (1, 0))
        self.up, self.across = (max(reach, reach**2 // (2 * n)) for n in (columns, rows))
        ones = observed.astype(float)
        self.counts = self._sums(ones, 0, 0)
        n = self.counts.clip(1)
        self.y, self.x = y, x = self._sums(ones, 1, 0) / n, self._sums(ones, 0, 1) / n
        # The ridge flattens a plane that its pixels hardly determine.
        yy = self._sums(ones, 2, 0) / n - y * y + 1
        xx = self._sums(ones, 0, 2) / n - x * x + 1
        xy = self._sums(ones, 1, 1) / n - x * y
        determinant = xx * yy - xy * xy
        self.lever = (xy * x - xx * y) / determinant, (xy * y - yy * x) / determinant

    def _sums(self, values: Array, y_power: int, x_power: int) -> Array:
        """Of the values times powers of their offsets from the pixel."""
        y, x = np.arange(-self.up, self.up + 1.0), np.arange(-self.across, self.across + 1.0)
        sums = ndimage.correlate1d(values, x**x_power, 1, mode="constant")
        sums = ndimage.correlate1d(sums, y**y_power * (y < 0), 0, mode="constant")
        if y_power == 0:
            sums += ndimage.correlate1d(values, x**x_power * (x < 0), 1, mode="constant")
        return sums

    def mean_and_rise(self, values: Array) -> tuple[Array, Array]:
        """The window's mean, and how far above it the window's plane passes at the pixel."""
        n = self.counts.clip(1)
        mean = self._sums(values, 0, 0) / n
        rise = self.lever[0] * (self._sums(values, 1, 0) / n - self.y * mean)
        rise += self.lever[1] * (self._sums(values, 0, 1) / n - self.x * mean)
        return mean, rise


def wide_levels(values: Array, observed: Mask) -> tuple[Array, Mask]:
    """Each layer's level, and where it is known. `values[row, column, layer]` is 0 in the gaps.

    It is the blend of two windows' means and planes that predicts layer 0 best.
    """
    near, far = _Window(observed, _NEAR), _Window(observed, _FAR)
    # A lopsided window, as at an edge, errs in ways that the usual one does not.
    known = near.counts > max(_LEAST_PIXELS, 0.65 * np.median(near.counts[observed]))
    levels = np.empty_like(values)
    for layer in range(values.shape[2]):
        mean, rise = near.mean_and_rise(values[..., layer])
        far_mean, far_rise = far.mean_and_rise(values[..., layer])
        corrections = np.array([rise, far_mean - mean, far_rise])
        if layer == 0:
            used = known & observed
            blend = _robust_regression((values[..., 0] - mean)[used], corrections[:, used])
        levels[..., layer] = mean + np.einsum("i,irc->rc", blend, corrections)
    return levels, known


def _robust_regression(targets: Array, regressors: Array) -> Array:
    """Least squares in which pixels far from the common run, as at a jump, have little say."""
    sizes = targets**2 + (regressors**2).sum(axis=0)
    weighted = regressors / (sizes + 8 * (np.median(sizes) if sizes.size else 0) + 1e-6)
    gram = np.einsum("in,jn->ij", weighted, regressors) + 0.01 * np.eye(len(regressors))
    return np.linalg.solve(gram, np.einsum("in,n->i", weighted, targets))
