"""Exact samples by circulant embedding, one process and one term at a time."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import special

from nsgrid._checks import Array
from nsgrid._grid import Grid, Pair, fast_length
from nsgrid.kernels import QuasiMatern, Term, spectrum_on
from nsgrid.linalg._layout import Box, Layout
from nsgrid.linalg._system import Model

# Negative eigenvalues that change no covariance by more than this share of the variance are
# rounding error.
_ROUNDING = 1e-11
_LARGEST_TORUS = 2**26


class Sampler:
    """Draws whole grids from a model, two from each complex transform."""

    def __init__(self, layout: Layout, model: Model) -> None:
        self._layout = layout
        self._parts = []
        for process, kernel in enumerate(model):
            weight = layout.weight(process)
            if kernel is None or (box := Box.around(weight != 0)) is None:
                continue
            # Quasi-Matérns are periodic on one embedding, so a sum of them needs one transform.
            periodic = [term for term in kernel.terms if isinstance(term, QuasiMatern)]
            embedded = [
                _embed(term, layout.grid, box.shape, layout.threads)
                for term in kernel.terms
                if not isinstance(term, QuasiMatern)
            ]
            if periodic:
                m1, m2 = np.max([t._torus_for(layout.grid, box.shape) for t in periodic], axis=0)
                torus = int(m1), int(m2)
                spectra = [term._spectrum(layout.grid, torus) for term in periodic]
                embedded.append((torus, np.sum(spectra, axis=0)))
            for torus, spectrum in embedded:
                self._parts.append((box, weight[box.slices], _amplitudes(spectrum, torus)))

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        threads = self._layout.threads
        for first in range(0, count, 2):
            pair = np.zeros(self._layout.grid.shape, complex)
            for box, weight, amplitudes in self._parts:
                waves = rng.standard_normal((*amplitudes.shape, 2)).view(complex)[..., 0]
                waves *= amplitudes
                waves = scipy.fft.fft(waves, axis=1, overwrite_x=True, workers=threads)
                waves = scipy.fft.fft(waves[:, : box.columns], axis=0, workers=threads)
                pair[box.slices] += weight * waves[: box.rows]
            yield pair.real
            if first + 1 < count:
                yield pair.imag


def _amplitudes(spectrum: Array, torus: Pair) -> Array:
    """The standard deviation `[u, v]` of every wave, from the half spectrum `[v, u]`."""
    m1, m2 = torus
    half = np.sqrt(np.maximum(spectrum.T, 0) / (m1 * m2))
    mirrored = half[-np.arange(m1) % m1][:, (m2 - 1) // 2 : 0 : -1]
    return np.concatenate([half, mirrored], axis=1)


def _embed(term: Term, grid: Grid, box: Pair, threads: int) -> tuple[Pair, Array]:
    """A torus on which a kernel that is not periodic has no negative eigenvalue, and those.

    The lags that the box does not hold are free. They are tried as zeros, then as the kernel's own
    values under ever wider smooth tapers.
    """
    margin = 0
    while True:
        lags = term._lags(grid, (box[0] + margin * (box[0] > 1), box[1] + margin * (box[1] > 1)))
        ry, rx = lags.reach
        torus = fast_length(max(box[0], ry + 1) + ry), fast_length(max(box[1], rx + 1) + rx)
        window = lags.window(lags.reach)
        if margin:
            window *= _taper(np.arange(ry + 1)[:, None], box[0], margin)
            window *= _taper(np.abs(np.arange(-rx, rx + 1)), box[1], margin)
        spectrum = spectrum_on(window, torus, threads)[0]
        deficit = -2 * spectrum[spectrum < 0].sum() / math.prod(torus)
        if deficit <= _ROUNDING * window[0, 0, rx]:
            return torus, spectrum
        if 3 * math.prod(torus) > _LARGEST_TORUS or margin > 4096 * max(box):
            raise ValueError(
                f"{term} cannot be sampled exactly on this grid: its embedding is not positive "
                f"definite even at {torus[0]}×{torus[1]}. Shorten its range, add a nugget or use "
                "QuasiMatern; if it is your own function, check that it is a valid covariance."
            )
        margin = 2 * margin or max(max(box) // 2, 8)


def _taper(lag: NDArray[np.intp], length: int, margin: int) -> Array:
    """1 up to the lag length − 1, then an infinitely smooth fall to 0 over the margin."""
    share = np.clip((lag - (length - 1)) / (margin + 1), 1e-9, 1 - 1e-9)
    return special.expit(2 / share - 2 / (1 - share))
