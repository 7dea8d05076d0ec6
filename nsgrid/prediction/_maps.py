"""Local averages of an image's roughness, which carry on smoothly across its gaps."""

from collections.abc import Sequence

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array, Mask

# Where observed pixels make up less than this share of a window, wider windows take over.
_THIN = 0.03
# Each window is this much wider than the last, so that a few of them span a large gap.
_WIDENING = 3


def blur(grid: Array, width: float) -> Array:
    """Close to a Gaussian filter of this standard deviation, at a cost that is not tied to it.

    Wide ones are three box filters, after Wells (1986), IEEE Trans. PAMI 8, 234–239.
    """
    if width < 3:
        return _correlate(grid, _gaussian(width)[[0, 0]])
    return core.filter_grid(
        np.ascontiguousarray(grid, float), round(min(width, max(grid.shape))), None
    )


def _gaussian(width: float) -> Array:
    """The taps of a Gaussian filter, and of its derivative."""
    radius = int(3 * width + 0.5)
    steps = np.arange(-radius, radius + 1) / width
    taps = np.exp(-(steps**2) / 2)
    return np.array([taps, taps * steps / width]) / taps.sum()


def _correlate(grid: Array, taps: Array) -> Array:
    """With one row of taps down the columns, and another along the rows."""
    return core.filter_grid(np.ascontiguousarray(grid, float), taps.shape[1] // 2, taps)


def local_means(
    grids: Sequence[Array], observed: Mask, width: float, count: int, at: Mask
) -> Array:
    """`[grid, window, pixel]`: means of the observed values around the pixels `at`.

    There are `count` ever wider windows, the first of `width`. This is normalised convolution
    (Knutsson and Westin 1993, Proc. CVPR, 515–523).
    """
    known, weights = [np.where(observed, grid, 0) for grid in grids], observed.astype(float)
    pixels, thin = np.flatnonzero(at), _THIN * weights.mean()
    means = [np.array([[grid.sum()] for grid in known]) / weights.sum()]
    for step in range(count, -1, -1):
        *totals, weight = (
            blur(grid, width * _WIDENING**step).take(pixels) for grid in (*known, weights)
        )
        means.append((totals + thin * means[-1]) / (weight + thin))
    return np.stack(means[:1:-1], axis=1)


def gradient(grid: Array, spacing: tuple[float, float], width: float) -> tuple[Array, Array]:
    """∂/∂x and ∂/∂y after a slight blur, per length of the pixel's shorter side."""
    dy, dx = np.divide(spacing, np.abs(spacing).min())
    taps = _gaussian(width)
    return _correlate(grid, taps / [[1], [dx]]), _correlate(grid, taps[::-1] / [[dy], [1]])
