"""A process's masked convolution, on the smallest torus that gives the exact product.

This is circulant embedding: Chan and Ng (1996), SIAM Review 38, 427–482.
"""

from typing import Any

import numpy as np

from nsgrid._data.geometry import Pair, fast_length, fft_cost
from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid.kernels import Lags
from nsgrid.linalg._layout import Box, Layout

# Folding saves transforms, and adds some work between them.
_FOLDING_COST = 1.05


def torus_for(*processes: tuple[Lags, Box]) -> Pair:
    """The quickest torus that reproduces each one's lags between any two pixels of its box."""

    def along(axis: int) -> int:
        needs = [
            (box.shape[axis] + lags.reach[axis], lags.period and lags.period[axis])
            for lags, box in processes
        ]
        lengths = [period for _, period in needs if period]
        lengths.append(fast_length(max(least for least, _ in needs)))
        exact = (m for m in lengths if all(m >= least or m == period for least, period in needs))
        return min(exact, key=fft_cost)

    return along(0), along(1)


def folded_torus(shared: tuple[Lags, Box], *local: tuple[Lags, Box]) -> Pair | None:
    """One torus for all, if the regions' transforms on it are quicker than each process's own."""
    torus = torus_for(shared, *local)
    apart = sum(_cost(box, torus_for((lags, box))) for lags, box in (shared, *local))
    return torus if _FOLDING_COST * sum(_cost(box, torus) for _, box in local) < apart else None


def _cost(box: Box, torus: Pair) -> float:
    return box.rows * fft_cost(torus[1]) + torus[1] * fft_cost(torus[0])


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
