"""Exact samples by circulant embedding, one process at a time.

Wood and Chan (1994), J. Comput. Graph. Stat. 3, 409–432; Dietrich and Newsam (1997), SIAM J. Sci.
Comput. 18, 1088–1107.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import special

from nsgrid._data.geometry import Geometry, Pair, fast_length
from nsgrid._util.checks import Array
from nsgrid.kernels import (
    Kernel,
    add_terms,
    is_periodic,
    is_stripes,
    lags_on,
    periodic_spectrum,
    periodic_torus,
    spectrum_on,
    stripes_spectrum,
)
from nsgrid.linalg._layout import Box, Layout
from nsgrid.linalg._roots import Root
from nsgrid.linalg._system import Model

# Negative eigenvalues that change no covariance by more than this share of the variance are
# rounding error.
_ROUNDING = 1e-11
# A torus with more cells than both this and this many boxes is slower than a `Root`.
_SMALL_TORUS, _MOST_BOXES = 2**14, 6
# One complex grid of this many cells takes 1 GiB.
_LARGEST_TORUS = 2**26
# Far below what any feasible number of draws could detect, and well above rounding.
_ROOT_TOLERANCE = 1e-7


class Sampler:
    """Draws whole grids from a model, two from each complex transform.

    `tolerance` is for the kernels that need a `Root`.
    """

    def __init__(self, layout: Layout, model: Model, tolerance: float = _ROOT_TOLERANCE) -> None:
        self._layout = layout
        self._waves = []
        self._roots = []
        grid, threads = layout.grid, layout.threads
        for process, kernel in enumerate(model):
            weight = layout.weight(process)
            if kernel is None or (box := Box.around(weight != 0)) is None:
                continue
            weight = weight[box.slices]
            # One cell stands for a whole line, and is broadcast along it.
            embedded = [stripes_spectrum(t, box.shape) for t in kernel.terms if is_stripes(t)]
            if others := [t for t in kernel.terms if not (is_periodic(t) or is_stripes(t))]:
                rest, small = add_terms(others), max(_SMALL_TORUS, _MOST_BOXES * weight.size)
                if (found := _embed(rest, grid, box.shape, small, threads)) is None:
                    whole = add_terms([t for t in kernel.terms if not is_stripes(t)])
                    root = Root(replace(grid, shape=box.shape), whole, tolerance, threads)
                    # Roots are slow for the smoothest kernels, but those die away within a torus.
                    if not root.is_quick():
                        found = _embed(rest, grid, box.shape, _LARGEST_TORUS // 3, threads)
                    if found is None:
                        self._roots.append((box, weight, root))
                        self._waves += [(box, weight, _amplitudes(s, t)) for t, s in embedded]
                        continue
                embedded.append(found)
            # Quasi-Matérns are periodic on one embedding, so a sum of them needs one transform.
            if periodic := [term for term in kernel.terms if is_periodic(term)]:
                # A short term may prefer a torus larger than the embedding, but a long one cannot.
                tori = [periodic_torus(term, grid, box.shape) for term in periodic]
                m1, m2 = tori[0] if len(tori) == 1 else np.minimum(np.max(tori, axis=0), grid.torus)
                torus = int(m1), int(m2)
                spectra = [periodic_spectrum(term, grid, torus) for term in periodic]
                embedded.append((torus, np.sum(spectra, axis=0)))
            for torus, spectrum in embedded:
                self._waves.append((box, weight, _amplitudes(spectrum, torus)))

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        threads = self._layout.threads
        for first in range(0, count, 2):
            pair = np.zeros(self._layout.grid.shape, complex)
            for box, weight, amplitudes in self._waves:
                waves = rng.standard_normal((*amplitudes.shape, 2)).view(complex)[..., 0]
                waves *= amplitudes
                waves = scipy.fft.fft(waves, axis=1, overwrite_x=True, workers=threads)
                waves = scipy.fft.fft(waves[:, : box.columns], axis=0, workers=threads)
                pair[box.slices] += weight * waves[: box.rows]
            for box, weight, root in self._roots:
                real, imaginary = root.draw(2, rng)
                pair.real[box.slices] += weight * real
                pair.imag[box.slices] += weight * imaginary
            yield pair.real
            if first + 1 < count:
                yield pair.imag


def _amplitudes(spectrum: Array, torus: Pair) -> Array:
    """The standard deviation `[u, v]` of every wave, from the half spectrum `[v, u]`."""
    m1, m2 = torus
    half = np.sqrt(np.maximum(spectrum.T, 0) / (m1 * m2))
    mirrored = half[-np.arange(m1) % m1][:, (m2 - 1) // 2 : 0 : -1]
    return np.concatenate([half, mirrored], axis=1)


def _embed(
    kernel: Kernel, grid: Geometry, box: Pair, most_cells: int, threads: int
) -> tuple[Pair, Array] | None:
    """A torus on which a kernel that is not periodic has no negative eigenvalue, and those.

    The lags that the box does not hold are free. They are tried as zeros, then as the kernel's own
    values under ever wider smooth tapers, after Helgason, Pipiras and Abry (2014), J. Comput.
    Graph. Stat. 23, 616–635. An axis that wraps has no free lags, and is its own torus.
    """
    margin, periods = 0, grid.periods
    while margin < most_cells:
        rows, columns = (
            m // 2 + 1 if m else n + margin * (n > 1) for n, m in zip(box, periods, strict=True)
        )
        lags = lags_on(kernel, grid, (rows, columns))
        ry, rx = lags.reach
        torus = (
            periods[0] or fast_length(max(box[0], ry + 1) + ry),
            periods[1] or fast_length(max(box[1], rx + 1) + rx),
        )
        if math.prod(torus) > most_cells:
            break
        window = lags.window(lags.reach)
        if margin:
            window *= _taper(np.arange(ry + 1)[:, None], periods[0] or box[0], margin)
            window *= _taper(np.abs(np.arange(-rx, rx + 1)), periods[1] or box[1], margin)
        spectrum = spectrum_on(window, torus, threads)[0]
        deficit = -2 * spectrum[spectrum < 0].sum() / math.prod(torus)
        if deficit <= _ROUNDING * window[0, 0, rx]:
            return torus, spectrum
        margin = 2 * margin or max(max(box) // 2, 8)
    return None


def _taper(lag: NDArray[np.intp], length: int, margin: int) -> Array:
    """1 up to the lag length − 1, then an infinitely smooth fall to 0 over the margin."""
    share = np.clip((lag - (length - 1)) / (margin + 1), 1e-9, 1 - 1e-9)
    return special.expit(2 / share - 2 / (1 - share))
