"""The data-analysis figure: three maps, regression lines, variograms and correlations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nsgrid._diagnostics import DIRECTIONS, LeaveOneOut, Variograms, choose_lags
from nsgrid._parts import Parts
from nsgrid._plots._arguments import figure_for, grid_for
from nsgrid._plots._panels import (
    GAP_COLOUR,
    colour_limits,
    draw_dots,
    draw_hatching,
    draw_image,
    draw_map,
    label,
    make_panels,
    region_colours,
    residual_style,
    with_units,
)
from nsgrid._plots._seams import seamless_residuals
from nsgrid._plots._variograms import (
    distance_label,
    draw_variogram,
    finish_variograms,
    longest_lags,
)
from nsgrid._util.checks import Array, Labels, Mask
from nsgrid._util.optional import require
from nsgrid.io import Grid
from nsgrid.kernels import is_matern, lags_on, value_of
from nsgrid.partition import DOUBTFUL

_MOST_COVARIATES = 7
_MOST_IN_LEGEND = 12
_LEGEND_LINE = 0.15  # inches
# By axis: down the rows, and along the columns.
_LINES, _MARKERS = ("--", "-"), ("^", "o")


@dataclass(frozen=True, eq=False)
class _View:
    """A fit as the panels need it. With weights, a pixel's label is that of its largest one."""

    fit: Parts
    grid: Grid
    residuals: Array
    labels: Labels
    colours: Array
    variograms: Variograms

    @property
    def kind(self) -> str:
        return "Region" if self.fit.problem.layout.weights is None else "Weight"


def plot_fit(fit: Parts, like: Grid | None, figure: Any) -> Any:
    grid = grid_for(fit, like)
    draw_analysis(figure := figure_for(figure), fit, grid)
    return figure


def draw_analysis(figure: Any, fit: Parts, grid: Grid, covariate_prefix: str = "") -> None:
    """`grid` holds the data that were fitted, with the names and coordinates to show."""
    covariates, variograms = fit.problem.regression.covariates, Variograms(fit)
    to_rgba = require("matplotlib.colors", "plot").to_rgba_array
    colours = to_rgba(region_colours(max(fit.problem.layout.n_local, 1)))
    named = replace(grid, name=grid.name or "Data")
    view = _View(fit, named, fit.residuals, variograms.labels, colours, variograms)
    names = list(covariates)[:_MOST_COVARIATES]

    panels = make_panels(figure, grid, n_maps=3, n_charts=2 + max(len(names), 1), columns=3)
    if names and len(colours) <= _MOST_IN_LEGEND:
        figure.set_figheight(figure.get_figheight() + _LEGEND_LINE * len(colours))
    title = with_units(view.grid.name, grid.units)
    draw_map(panels[0], grid, grid.values, title, **colour_limits(grid.values))
    _draw_residuals(panels[1], view)
    gaps = np.isnan(view.residuals)
    draw_labels(panels[2], grid, view.labels, colours, view.kind, gaps, fit.confidence)
    for axes, name in zip([panels[3], *panels[6:]], names, strict=False):
        _draw_regression(axes, view, name, covariate_prefix + name)
    if not names:
        _draw_distributions(panels[3], view)
    _draw_covariances(panels[4], panels[5], view)


def _draw_residuals(axes: Any, view: _View) -> None:
    """Not y − Xβ itself, which has a cliff wherever two regions' intercepts differ."""
    regression = view.fit.problem.regression
    if regression.covariates:
        values = seamless_residuals(view.fit)
        title = (
            "Residuals, joined at boundaries" if regression.n_groups > 1 else "Residuals, centred"
        )
    else:
        # Without covariates, those would be the data again.
        values, title = LeaveOneOut(view.fit).residuals, "Leave-one-out residuals (std)"
    draw_map(axes, view.grid, values, title, **residual_style(values))


def draw_labels(
    axes: Any,
    grid: Grid,
    labels: Labels,
    colours: Any,
    kind: str,
    gaps: Mask,
    confidence: Array | None,
) -> None:
    """A map of the regions or, if `kind` is "Weight", of each pixel's largest weight."""
    count, listed = len(colours), require("matplotlib.colors", "plot").ListedColormap
    style = {"cmap": listed(colours), "vmin": -0.5, "vmax": count - 0.5}
    title = "Regions" if kind == "Region" else "Largest weight"
    doubtful = np.zeros_like(gaps) if confidence is None else (confidence < DOUBTFUL) & ~gaps
    if doubtful.any():
        title += f" (hatched: confidence < {DOUBTFUL})"
    bar = draw_map(axes, grid, labels, title, **style)
    bar.set_ticks(range(0, count, count // _MOST_IN_LEGEND + 1))
    draw_image(axes, grid, np.where(gaps, 1.0, np.nan), cmap=listed([GAP_COLOUR]), alpha=0.8)
    if doubtful.any():
        draw_hatching(axes, grid, doubtful)


def _legend(axes: Any, view: _View, below: bool = False) -> None:
    """A cloud of points may leave no room for it, so it can go `below` the axes."""
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17)} if below else {"loc": "best"}
    if len(view.colours) <= _MOST_IN_LEGEND and axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=7.5, edgecolor="none", framealpha=0.85, **place)


def _draw_regression(axes: Any, view: _View, name: str, shown_name: str) -> None:
    """Partial residuals: the data, with other covariates held at their means in each region.

    A line has the fitted slope, and passes through the mean of its region's points. The fitted
    intercept would not do: it leaves out the level that the processes happen to have there.
    """
    parameters, covariates = view.fit.estimate.parameters, view.fit.problem.regression.covariates
    x, known = covariates[name], np.isfinite(view.residuals)
    partial = np.full(x.shape, np.nan)
    outline = [require("matplotlib.patheffects", "plot").withStroke(linewidth=4, foreground="w")]
    for k, colour in enumerate(view.colours):
        if not (inside := known & (view.labels == k)).any():
            continue
        estimate = parameters.get(f"mean[{k}].{name}") or parameters[f"mean.{name}"]
        slope = estimate.value
        shown = estimate.status
        if estimate.status == "ok":
            shown = "{:.3g} ({:.3g} to {:.3g})".format(slope, *estimate.interval)
        centre, level = x[inside].mean(), view.grid.values[inside].mean()
        residuals = view.residuals[inside] - view.residuals[inside].mean()
        partial[inside] = level + slope * (x[inside] - centre) + residuals
        ends = np.quantile(x[inside], [0.025, 0.975])
        axes.plot(
            ends,
            level + slope * (ends - centre),
            color=colour,
            lw=2,
            path_effects=outline,
            label=f"{view.kind} {k}: slope {shown}",
        )
    draw_dots(axes, x, partial, lambda pixels: view.colours[view.labels.flat[pixels]], known)
    response = with_units(view.grid.name, view.grid.units)
    adjusted = ", other covariates held" if len(covariates) > 1 else ""
    label(
        axes, "Fitted slopes, with 95% intervals", with_units(shown_name, ""), response + adjusted
    )
    _legend(axes, view, below=True)


def _draw_distributions(axes: Any, view: _View) -> None:
    """Without covariates, a region's regression is its mean."""
    y, known = view.grid.values, np.isfinite(view.residuals)
    low, high = colour_limits(y).values()
    bins = np.unique(np.linspace(low, high, 41)) if low < high else 1
    for k, colour in enumerate(view.colours):
        if (inside := known & (view.labels == k)).any():
            level = y[inside].mean()
            axes.hist(y[inside], bins, histtype="stepfilled", color=colour, alpha=0.4)
            axes.axvline(level, color=colour, lw=2, label=f"{view.kind} {k}: mean {level:.4g}")
    label(
        axes,
        "Observed values and their means",
        with_units(view.grid.name, view.grid.units),
        "Pixels",
    )
    _legend(axes, view)


def _draw_covariances(left: Any, right: Any, view: _View) -> None:
    variograms, layout = view.variograms, view.fit.problem.layout
    longest, steps = longest_lags(layout.grid), np.abs(layout.grid.spacing)
    terms = [term for kernel in view.fit.estimate.model if kernel for term in kernel.terms]
    isotropic = all(is_matern(term) and value_of(term, "anisotropy") == 1 for term in terms)
    pooled = isotropic and len(longest) == 2 and abs(steps[0] / steps[1] - 1) < 0.01
    if pooled:
        longest = {1: min(longest.values())}

    for axis, most in longest.items():
        lags = choose_lags(most)
        found = variograms.along(DIRECTIONS[:2] if pooled else [DIRECTIONS[axis]], lags)
        for k, colour in enumerate(view.colours):
            draw_variogram(left, lags * steps[axis], found, k, colour, _MARKERS[axis], _LINES[axis])
        _draw_correlations(right, view, axis, most, named=axis == max(longest))

    finish_variograms(left)
    distance = distance_label(view.grid)
    if len(longest) == 2:
        distance += "\n● solid: {1:.12}    ▲ dashed: {0:.12}".format(*view.grid.axis_names)
    label(left, "Variograms, with the model's 95% bands", distance, "Semivariance of residuals")
    label(right, "Fitted correlation", distance, "Correlation")
    right.set(xlim=(0, None), ylim=(min(0, right.dataLim.ymin) if longest else 0, 1.02))
    _legend(right, view)


def _draw_correlations(axes: Any, view: _View, axis: int, longest: int, named: bool) -> None:
    """Of all the processes in each region together, and of the shared one alone."""
    layout, shared = view.fit.problem.layout, view.fit.estimate.model[0]
    dy, dx = np.outer(DIRECTIONS[axis], np.arange(longest + 1))
    curves = []
    if shared is not None and layout.n_local > 1:
        alone = lags_on(shared, layout.grid, (dy[-1] + 1, dx[-1] + 1)).at(dy, dx)[0]
        curves.append((alone, "Shared part alone", "0.6", 1.0))
    for k, colour in enumerate(view.colours):
        box, _ = view.variograms.regions[k]
        if box is not None:
            table = view.variograms.covariance(k)[box.rows - 1 :, box.columns - 1 :]
            curve = (table[0] if axis else table[:, 0])[: longest + 1]
            curves.append((curve, f"{view.kind} {k}", colour, 1.5))
    for curve, name, colour, width in curves:
        if curve[0] > 0:
            distances = abs(layout.grid.spacing[axis]) * np.arange(len(curve))
            style = {"color": colour, "lw": width, "label": name if named else None}
            axes.plot(distances, curve / curve[0], _LINES[axis], **style)
