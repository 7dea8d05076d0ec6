"""A variogram as points, beside the model's curve and the band that it expects them in."""

from typing import Any

import numpy as np
from scipy import special

from nsgrid._data.geometry import Geometry
from nsgrid._diagnostics import Variogram
from nsgrid._plots._panels import distance_units, with_units
from nsgrid._util.checks import Array
from nsgrid._util.optional import require
from nsgrid.io import Grid

_MOST_LAG = 400
_Z = float(special.ndtri(0.975))


def longest_lags(grid: Geometry) -> dict[int, int]:
    """In pixels, for each axis that has more than one: about a third of the image."""
    shape, steps = grid.shape, np.abs(grid.spacing)
    reach = max(min(n / 3, _MOST_LAG) * step for n, step in zip(shape, steps, strict=True))
    if min(shape) > 8:
        reach = min(reach, 0.5 * min(shape * steps))
    return {a: int(np.clip(reach / steps[a], 1, shape[a] - 1)) for a in (0, 1) if shape[a] > 1}


def distance_label(grid: Grid) -> str:
    return with_units("Distance", distance_units(grid, 1).removesuffix("_east"))


def draw_variogram(
    axes: Any,
    distances: Array,
    found: Variogram,
    region: int,
    colour: Any,
    marker: str,
    line: str = "-",
    name: str | None = None,
    opacity: float = 0.13,
) -> None:
    shown = found.reliable[region] & (found.empirical[region] > 0)
    empirical, fitted, low, high = (
        each[region, shown]
        for each in (found.empirical, found.fitted, found.quantile(-_Z), found.quantile(_Z))
    )
    axes.plot(distances[shown], empirical, marker, color=colour, ms=3.5, zorder=3, label=name)
    axes.plot(distances[shown], fitted, line, color=colour, lw=1.2)
    axes.fill_between(distances[shown], low, high, color=colour, alpha=opacity, lw=0)


def finish_variograms(axes: Any) -> None:
    """Logarithmic axes, on which a misfit by a given factor looks the same everywhere."""
    if not any(len(line.get_xdata()) for line in axes.lines):
        return
    ticker = require("matplotlib.ticker", "plot")
    axes.set(xscale="log", yscale="log")
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        # Within a few decades, powers of ten alone would leave an axis all but bare.
        if high < 300 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
