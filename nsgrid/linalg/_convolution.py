"""A process's masked convolution, on the smallest torus that gives the exact product."""

from typing import Any

import numpy as np

from nsgrid._checks import Array
from nsgrid._grid import Pair, fast_length
from nsgrid._native import core
from nsgrid.kernels import Lags, spectrum_on
from nsgrid.linalg._layout import Box, Layout


def box_spectra(lags: Lags, box: Box, threads: int) -> tuple[Pair, Array]:
    """A torus, and the spectra on it that reproduce `lags` between any two pixels of the box."""
    periods = lags.period or (None, None)
    m1, m2 = (
        fast_length(length + reach, period)
        for length, reach, period in zip(box.shape, lags.reach, periods, strict=True)
    )
    window = lags.window((min(lags.reach[0], m1 // 2), min(lags.reach[1], m2 // 2)))
    return (m1, m2), spectrum_on(window / (m1 * m2), (m1, m2), threads)


def convolution(
    layout: Layout, process: int, torus: Pair, spectra: Array, weights: Array | None = None
) -> Any:
    """The compiled W C W. W is the process's own, unless `weights` is given."""
    from nsgrid._native.plans import plans_for  # Late, for the same reason as `core`.

    if weights is None and process and layout.observed_weights is not None:
        weights = layout.observed_weights[process - 1]
    return core.Convolution(
        layout.boxes[process],
        torus,
        plans_for(torus),
        np.ascontiguousarray(spectra),
        layout.labels,
        process - 1,
        weights,
    )
