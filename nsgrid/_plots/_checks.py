"""The page of checks: residuals, their distribution, the outliers, and variograms by direction."""

import math
import textwrap
from typing import Any

import numpy as np
from scipy import special

from nsgrid._diagnostics import DIRECTIONS, Variograms, choose_lags, ranked_outliers
from nsgrid._parts import Parts
from nsgrid._plots._panels import LITERAL, draw_map, label, make_panels, region_colours
from nsgrid._plots._variograms import (
    distance_label,
    draw_variogram,
    finish_variograms,
    longest_lags,
)
from nsgrid._util.checks import Array, Mask
from nsgrid._util.text import printable
from nsgrid.io import Grid, coordinates

_COLUMNS = 3
_MOST_REGIONS, _MOST_LISTED, _MOST_CIRCLED = 9, 12, 100
# Of a QQ plot: this many points in the middle, and every one of this many in each tail.
_QUANTILES = 150
_LARGEST_RESIDUAL = 4
# Characters in a line of the text, and its height in inches.
_TEXT_WIDTH, _LINE_HEIGHT = 185, 0.16
# For `DIRECTIONS`. They are greys and reds, so as not to be taken for the colours of regions.
_STYLES = ("black", "^"), ("#B2182B", "o"), ("0.55", "D"), ("#EF8A62", "s")


def draw_checks(
    figure: Any, fit: Parts, grid: Grid, residuals: Array, outliers: Mask, problems: dict[str, str]
) -> None:
    variograms = Variograms(fit, outliers)
    count = min(variograms.count, _MOST_REGIONS)
    kind = "Region" if fit.problem.layout.weights is None else "Weight"
    panels = make_panels(figure, grid, n_maps=1, n_charts=2 + count, columns=_COLUMNS)
    ranked = ranked_outliers(grid.values, residuals, outliers)
    _draw_residuals(panels[0], grid, residuals, ranked)
    _draw_quantiles(panels[1], residuals, variograms, kind)
    _list_outliers(panels[2], ranked)
    _draw_directions(panels[3:], fit, grid, variograms, kind)

    texts = [f"{name}: {message}" for name, message in problems.items()] or [
        "No problem was found."
    ]
    lines = [
        line for t in texts for line in textwrap.wrap(t, _TEXT_WIDTH, subsequent_indent="    ")
    ]
    figure.supxlabel("\n".join(map(printable, lines)), x=0.01, ha="left", fontsize=8.5, **LITERAL)
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * len(lines))


def _draw_residuals(
    axes: Any, grid: Grid, residuals: Array, ranked: list[tuple[int, int, float, float]]
) -> None:
    style = {"cmap": "RdBu_r", "vmin": -_LARGEST_RESIDUAL, "vmax": _LARGEST_RESIDUAL}
    draw_map(axes, grid, residuals, "Leave-one-out residuals (std)", **style)
    y, x = (coordinates(grid, a)[[int(each[a]) for each in ranked[:_MOST_CIRCLED]]] for a in (0, 1))
    axes.plot(x, y, "o", mfc="none", mec="black", mew=0.6, ms=7, scalex=False, scaley=False)


def _draw_quantiles(axes: Any, residuals: Array, variograms: Variograms, kind: str) -> None:
    for k, colour in enumerate(region_colours(variograms.count)):
        values = np.sort(residuals[np.isfinite(residuals) & (variograms.labels == k)])
        if n := len(values):
            tail = np.arange(min(n, _QUANTILES))
            ranks = np.unique([*tail, *(n - 1 - tail), *np.linspace(0, n - 1, _QUANTILES)]).astype(
                int
            )
            name = f"{kind} {k}: RMS {math.sqrt(np.mean(values**2)):.2f}"
            normal = special.ndtri((ranks + 0.5) / n)
            axes.plot(normal, values[ranks], "o", ms=2, color=colour, label=name)
    axes.axline((0, 0), slope=1, color="black", lw=0.8)
    label(axes, "Normal QQ plot of those", "Normal quantile", "Residual (std)")
    if variograms.count <= _MOST_REGIONS:
        axes.legend(fontsize=7.5, frameon=False, loc="upper left", markerscale=2)


def _list_outliers(axes: Any, ranked: list[tuple[int, int, float, float]]) -> None:
    lines = [f"{'row':>6}{'column':>8}{'value':>12}{'residual':>10}"]
    lines += ["{:6d}{:8d}{:12.5g}{:10.1f}".format(*each) for each in ranked[:_MOST_LISTED]]
    if len(ranked) > _MOST_LISTED:
        lines.append(f"   and {len(ranked) - _MOST_LISTED:,} more")
    text = "\n".join(lines) if ranked else "None"
    axes.text(0, 0.97, text, va="top", family="monospace", fontsize=8.5, transform=axes.transAxes)
    which = f"the worst {_MOST_CIRCLED} " * (len(ranked) > _MOST_CIRCLED)
    label(axes, f"Outliers, {which}circled in (a)", "", "")
    axes.set_axis_off()


def _draw_directions(
    panels: list[Any], fit: Parts, grid: Grid, variograms: Variograms, kind: str
) -> None:
    geometry = fit.problem.layout.grid
    longest = longest_lags(geometry)
    if len(longest) == 2:
        longest |= dict.fromkeys((2, 3), math.ceil(min(longest.values()) / math.sqrt(2)))
    # Coordinates rise upwards and to the right, so a map may be flipped on either axis.
    flipped = grid.origin is not None and grid.spacing[0] * grid.spacing[1] > 0
    diagonals = ("diagonal ↘", "diagonal ↗")[:: -1 if flipped else 1]
    names = *(printable(f"along {name:.12}") for name in grid.axis_names), *diagonals
    for i, most in longest.items():
        lags = choose_lags(most)
        found = variograms.along([DIRECTIONS[i]], lags)
        distances = np.multiply(lags, math.hypot(*np.multiply(DIRECTIONS[i], geometry.spacing)))
        for k, axes in enumerate(panels):
            draw_variogram(axes, distances, found, k, *_STYLES[i], name=names[i], opacity=0.06)
    for k, axes in enumerate(panels):
        finish_variograms(axes)
        title = f"{kind} {k}: variograms" if variograms.count > 1 else "Variograms"
        label(
            axes, f"{title} and 95% bands", distance_label(grid), "Semivariance, without outliers"
        )
    if longest:
        for text in panels[0].legend(fontsize=7.5, frameon=False, loc="best").get_texts():
            text.set(**LITERAL)
