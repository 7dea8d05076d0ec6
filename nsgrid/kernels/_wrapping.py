"""A covariance on a grid that wraps around: the sum of its images, one period apart.

The sum has the kernel's own spectrum at the frequencies that fit the period, and so is positive
definite. See Guinness and Fuentes (2017), J. Comput. Graph. Stat. 26, 88–97.
"""

import itertools

import numpy as np
from scipy import special

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._util.checks import Array
from nsgrid.kernels._lags import Lags, Steps

# Images are summed over this many periods on each side.
_MOST_PERIODS = 18
# A kernel that reaches further is faded out round this distance, with this standard deviation, both
# in periods. So slow a fade changes only the part that is constant all the way round.
_FADE_CENTRE, _FADE_WIDTH = 10, 1.25
# Shares of the variance: images below the first add nothing, and values that agree to the second
# are the same.
_NEGLIGIBLE, _SAME = 1e-17, 1e-12


def unwrapped_box(grid: Geometry, box: Pair) -> Pair:
    """The box whose lags `WrappedLags` sums."""
    rows, columns = (_MOST_PERIODS * m or n for n, m in zip(box, grid.periods, strict=True))
    return rows, columns


class WrappedLags(Lags):
    """`plain` has the lags of `unwrapped_box`. Along an axis where it repeats, it is not summed."""

    def __init__(self, plain: Lags, grid: Geometry, box: Pair) -> None:
        self._plain = plain
        self.period = grid.periods
        ry, rx = (
            n - 1 if m and n + reach > m else min(n - 1, reach)
            for n, m, reach in zip(box, self.period, plain.reach, strict=True)
        )
        self.reach = ry, rx
        origin = np.zeros(1, np.intp)
        self._variance = abs(float(plain.at(origin, origin)[0, 0]))
        self._counts = [
            0 if not m or self._repeats(axis, m) else min(plain.reach[axis] // m + 1, _MOST_PERIODS)
            for axis, m in enumerate(self.period)
        ]

    def _repeats(self, axis: int, period: int) -> bool:
        """As the offset of a scan line does along that line."""
        along, across = np.arange(1, period + 1), np.zeros(1, np.intp)
        near, far = (
            self._plain.at(*((steps, across) if axis == 0 else (across, steps)))[0]
            for steps in (along, along + period)
        )
        size = np.abs(near).max()
        return bool(size > 0 and np.abs(far - near).max() <= _SAME * size)

    def _within_reach(self, dy: Steps, dx: Steps) -> Array:
        assert self.period is not None
        my, mx = self.period
        dy, dx = ((lags + m // 2) % m - m // 2 if m else lags for lags, m in ((dy, my), (dx, mx)))
        total = self._image(dy, dx)
        turns = list(itertools.product(*(range(-count, count + 1) for count in self._counts)))
        for ring in range(1, max(self._counts) + 1):
            images = (
                self._image(dy + i * my, dx + j * mx)
                for i, j in turns
                if max(abs(i), abs(j)) == ring
            )
            added = sum(images, np.zeros_like(total))
            total += added
            if np.abs(added[0]).max() <= _NEGLIGIBLE * self._variance:
                break
        return total

    def _image(self, dy: Steps, dx: Steps) -> Array:
        assert self.period is not None
        values = self._plain.at(np.abs(dy), np.where(dy < 0, -dx, dx))
        for lags, m, count in zip((dy, dx), self.period, self._counts, strict=True):
            if count:
                values = values * special.ndtr((_FADE_CENTRE - np.abs(lags) / m) / _FADE_WIDTH)
        return values
