"""Local averages of an image's roughness, which carry on smoothly across its gaps."""

import numpy as np
import scipy.ndimage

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
        return scipy.ndimage.gaussian_filter(grid, width, truncate=3)
    size = 2 * round(min(width, max(grid.shape))) + 1
    for _ in range(3):
        grid = scipy.ndimage.uniform_filter(grid, size)
    return grid


def local_means(values: Array, observed: Mask, width: float, count: int) -> list[Array]:
    """Means of the observed values within `count` ever wider windows, the first of `width`.

    This is normalised convolution (Knutsson and Westin 1993, Proc. CVPR, 515–523).
    """
    known, weights = np.where(observed, values, 0), observed.astype(float)
    thin = _THIN * weights.mean()
    means = [np.full(values.shape, values[observed].mean())]
    for step in range(count, -1, -1):
        total, weight = (blur(grid, width * _WIDENING**step) for grid in (known, weights))
        means.append((total + thin * means[-1]) / (weight + thin))
    return means[:1:-1]


def gradient(grid: Array, spacing: tuple[float, float], width: float) -> np.ndarray:
    """∂/∂x + i ∂/∂y after a slight blur, per length of the pixel's shorter side."""
    dy, dx = np.divide(spacing, np.abs(spacing).min())
    by_row, by_column = (
        scipy.ndimage.gaussian_filter(grid, width, order=order, truncate=3)
        for order in ((1, 0), (0, 1))
    )
    return by_column / dx + 1j * by_row / dy
