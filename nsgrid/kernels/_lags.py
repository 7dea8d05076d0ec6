"""A covariance and its derivatives at whole-pixel lags.

Results have the covariance first along axis 0, then one derivative for each parameter asked for.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from nsgrid._data.geometry import Pair
from nsgrid._util.checks import Array

Steps: TypeAlias = NDArray[np.intp]


class Lags(ABC):
    #: Along each axis, lags beyond this are zero to rounding, or of no use to the caller.
    reach: Pair
    #: The torus on which the values repeat, if they do; 0 along an axis where they do not.
    period: Pair | None = None

    @abstractmethod
    def _within_reach(self, dy: Steps, dx: Steps) -> Array:
        """The values at lags with 0 ≤ dy ≤ reach[0] and |dx| ≤ reach[1], which broadcast."""

    def at(self, dy: Steps, dx: Steps) -> Array:
        """The values at lags with dy ≥ 0. The two arrays broadcast."""
        ry, rx = self.reach
        if dy.max() <= ry and np.abs(dx).max() <= rx:
            return self._within_reach(dy, dx)
        inside = (dy <= ry) & (np.abs(dx) <= rx)
        return inside * self._within_reach(np.minimum(dy, ry), np.clip(dx, -rx, rx))

    def window(self, reach: Pair) -> Array:
        """The values at dy = 0 … reach[0] and dx = −reach[1] … reach[1]."""
        ry, rx = min(reach[0], self.reach[0]), min(reach[1], self.reach[1])
        inner = self._window_within_reach((ry, rx))
        if (ry, rx) == tuple(reach):
            return inner
        return np.pad(inner, ((0, 0), (0, reach[0] - ry), (reach[1] - rx,) * 2))

    def _window_within_reach(self, reach: Pair) -> Array:
        dy, dx = np.arange(reach[0] + 1)[:, None], np.arange(-reach[1], reach[1] + 1)
        return self._within_reach(dy, dx)

    def spectra(self, torus: Pair, threads: int) -> Array:
        """`[:, v, u]`, over the torus's size, for a torus that gives the product within the box."""
        m1, m2 = torus
        window = self.window((min(self.reach[0], m1 // 2), min(self.reach[1], m2 // 2)))
        return spectrum_on(window / (m1 * m2), torus, threads)


def _middle(reach: int, part: int) -> slice:
    """The columns of a window that make up a narrower one."""
    return slice(reach - part, reach + part + 1)


class FunctionLags(Lags):
    def __init__(self, function: Callable[[Steps, Steps], Array], reach: Pair) -> None:
        self._function = function
        self.reach = reach

    def _within_reach(self, dy: Steps, dx: Steps) -> Array:
        return self._function(dy, dx)


class WindowLags(Lags):
    """Other lags, worked out once within their reach."""

    def __init__(self, lags: Lags) -> None:
        self.reach, self.period = lags.reach, lags.period
        self._window = lags.window(lags.reach)

    def _within_reach(self, dy: Steps, dx: Steps) -> Array:
        return self._window[:, dy, dx + self.reach[1]]

    def _window_within_reach(self, reach: Pair) -> Array:
        return self._window[:, : reach[0] + 1, _middle(self.reach[1], reach[1])].copy()


class TorusLags(Lags):
    """Values looked up in `table[:, dy, dx]`, which has dy = 0 … m₁/2 and dx = 0 … m₂ − 1."""

    def __init__(self, table: Array, torus: Pair, reach: Pair, period: Pair | None) -> None:
        self.table = table
        self._torus = torus
        self.reach = reach
        self.period = period

    @staticmethod
    def tabulate(spectra: Array, torus: Pair, threads: int) -> Array:
        """The table for `spectra[:, v, u]`, which have v = 0 … m₂/2 and u = 0 … m₁ − 1."""
        half = scipy.fft.ihfft(spectra, axis=-1, workers=threads)
        return scipy.fft.irfft(half.swapaxes(-1, -2), torus[1], axis=-1, workers=threads)

    def _within_reach(self, dy: Steps, dx: Steps) -> Array:
        m1, m2 = self._torus
        mirrored = dy > m1 // 2
        if mirrored.any():
            dy, dx = np.where(mirrored, m1 - dy, dy), np.where(mirrored, -dx, dx)
        return self.table.reshape(len(self.table), -1).take(dy * m2 + dx % m2, axis=1)


class SumLags(Lags):
    """The sum of several covariances, followed by the derivatives of each in turn."""

    def __init__(self, parts: Sequence[Lags]) -> None:
        self._parts = parts
        self.reach = max(p.reach[0] for p in parts), max(p.reach[1] for p in parts)
        if len({p.period for p in parts}) == 1:
            self.period = parts[0].period

    def _within_reach(self, dy: Steps, dx: Steps) -> Array:
        return _summed([part.at(dy, dx) for part in self._parts])

    def _window_within_reach(self, reach: Pair) -> Array:
        return _summed([part.window(reach) for part in self._parts])

    def spectra(self, torus: Pair, threads: int) -> Array:
        return _summed([part.spectra(torus, threads) for part in self._parts])


def _summed(values: Sequence[Array]) -> Array:
    total = functools.reduce(np.add, (v[:1] for v in values))
    return np.concatenate([total, *(v[1:] for v in values)])


def spectrum_on(window: Array, torus: Pair, threads: int) -> Array:
    """The spectra `[:, v, u]` of a `Lags.window` laid on a torus that it does not overlap on.

    A periodic window may cover the whole torus, and so meet itself in the middle column.
    """
    count, rows, width = window.shape
    reach = width // 2
    laid = np.zeros((count, rows, torus[1]))
    laid[..., torus[1] - reach :] = window[..., :reach]
    laid[..., : reach + 1] = window[..., reach:]
    half = scipy.fft.rfft(laid, axis=-1, workers=threads)
    return scipy.fft.hfft(half.swapaxes(-1, -2), torus[0], axis=-1, workers=threads)
