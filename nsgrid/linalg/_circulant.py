"""The paper's preconditioners g1 to g4: sums of masked inverse circulants.

Muyskens, Guinness and Fuentes (2018), arXiv:1809.06904.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nsgrid._data.geometry import Geometry, Pair, embedded_length
from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid.kernels import (
    Coregional,
    Kernel,
    TorusLags,
    is_periodic,
    lags_on,
    periodic_spectrum,
    spectrum_on,
)
from nsgrid.linalg._convolution import convolution, torus_for
from nsgrid.linalg._layout import Layout

# Eigenvalues below this share of the largest are raised, to keep the inverse positive definite.
_LEAST_EIGENVALUE = 1e-14


def embedding_of(kernels: Sequence[Kernel | None], grid: Geometry) -> Pair:
    """The grid's own embedding, enlarged to at least 2n − 1 if any kernel is not periodic."""
    terms = (t for k in kernels if k is not None for t in k.terms)
    if all(is_periodic(t.kernel if isinstance(t, Coregional) else t) for t in terms):
        return grid.torus
    m1, m2 = (
        max(m, embedded_length(n, 2 - 1 / n)) for n, m in zip(grid.shape, grid.torus, strict=True)
    )
    return m1, m2


def _eigenvalues(kernel: Kernel, grid: Geometry, torus: Pair, threads: int) -> Array:
    total = np.zeros((torus[1] // 2 + 1, torus[0]))
    ry, rx = grid.shape[0] - 1, grid.shape[1] - 1
    for term in kernel.terms:
        if is_periodic(term):
            total += periodic_spectrum(term, grid, torus)
        else:
            # The exact embedding may be indefinite; under a triangular taper it never is.
            taper = np.outer(1 - np.arange(ry + 1) / (ry + 1), np.bartlett(2 * rx + 3)[1:-1])
            window = lags_on(term, grid, grid.shape).window((ry, rx))
            total += spectrum_on(window * taper, torus, threads)[0]
    return total


def circulant_preconditioner(name: str, layout: Layout, kernels: Sequence[Kernel | None]) -> Any:
    """g1 = C₀⁻¹, g2 = Σ Wₖ Cₖ⁻¹ Wₖ, g3 = g1 + g2 or g4 = (Σ (C₀ + Cₖ))⁻¹.

    Where the model lacks the process that one of them inverts, the processes it has stand in.
    """
    grid, threads = layout.grid, layout.threads
    torus = embedding_of(kernels, grid)
    spectra = {
        process: _eigenvalues(kernel, grid, torus, threads)
        for process, kernel in enumerate(kernels)
        if kernel is not None and layout.boxes[process]
    }
    spectra = {process: f for process, f in spectra.items() if f.max() > 0}
    if not spectra:
        spectra[0] = np.ones((torus[1] // 2 + 1, torus[0]))
    shared = spectra.pop(0, None)
    pooled = np.sum([f if shared is None else f + shared for f in spectra.values()], axis=0)
    overall = pooled if shared is None or (name == "g4" and spectra) else shared

    def inverse(process: int, spectrum: Array, weights: Array | None = None) -> Any:
        box = layout.boxes[process]
        assert box is not None
        raised = np.maximum(spectrum, _LEAST_EIGENVALUE * spectrum.max())
        table = TorusLags.tabulate(1 / raised[None], torus, threads)
        lags = TorusLags(table, torus, (box.rows - 1, box.columns - 1), torus)
        own = torus_for((lags, box))
        return convolution(layout, process, own, lags.spectra(own, threads), weights)

    terms = []
    if name in ("g1", "g4") or (name == "g3" and shared is not None):
        terms.append(inverse(0, overall))
    if name in ("g2", "g3"):
        cover = np.zeros(grid.shape)
        for process in spectra:
            cover += layout.weight(process) ** 2
        uncovered = layout.observed & (cover == 0)
        if not terms and uncovered.any():
            terms.append(inverse(0, overall, uncovered.astype(float)))
        for process, spectrum in spectra.items():
            weights = None
            if layout.observed_weights is not None:
                weights = layout.observed_weights[process - 1] / np.where(cover > 0, cover, 1)
            terms.append(inverse(process, spectrum, weights))
    return core.Product(terms, grid.size)
