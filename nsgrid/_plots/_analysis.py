"""The data-analysis figure: three maps, regression lines, variograms and correlations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nsgrid._data.dataarrays import Frame
from nsgrid._data.lattice import TOLERANCE
from nsgrid._parts import Parts
from nsgrid._plots._panels import (
    colour_limits,
    distance_units,
    draw_dots,
    draw_image,
    draw_map,
    label,
    make_panels,
    region_colours,
    residual_style,
    with_units,
)
from nsgrid._plots._variograms import choose_lags, covariance_along, variogram
from nsgrid._util.checks import Array, Labels
from nsgrid._util.optional import require
from nsgrid.io import Grid, with_coordinates

_MOST_COVARIATES = 7
_MOST_IN_LEGEND = 12
_MOST_LAG = 400
# Semivariances that span more than this factor get logarithmic axes.
_WIDE_SPAN = 30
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

    @property
    def kind(self) -> str:
        return "Region" if self.fit.problem.layout.weights is None else "Weight"


def plot_fit(fit: Parts, like: Grid | None, figure: Any) -> Any:
    problem = fit.problem
    grid = _labelled(Grid(problem.y, problem.layout.grid.spacing), fit.frame)
    if like is not None:
        if not isinstance(like, Grid):
            raise TypeError(f"like is a {type(like).__name__}, but must come from nsgrid.io.read.")
        if (like.values.shape, tuple(like.spacing)) != (grid.values.shape, grid.spacing):
            raise ValueError(
                f"like has shape {like.values.shape} and spacing {like.spacing}, but the fit has "
                f"{grid.values.shape} and {grid.spacing}. Fit with spacing=like.spacing."
            )
        # After a transformation, such as a logarithm, the file's name and units are wrong.
        same = np.array_equal(like.values, problem.y, equal_nan=True)
        grid = like if same else replace(like, values=problem.y, name="", units="")
    if figure is None:
        figure = require("matplotlib.pyplot", "plot").figure()
    elif not isinstance(figure, require("matplotlib.figure", "plot").Figure):
        raise TypeError(
            f"figure has the type {type(figure).__name__}, but must be a whole Matplotlib Figure, "
            "as the plot has several panels. Pass plt.figure(), or leave it out."
        )
    elif figure.axes:
        raise ValueError(
            f"figure has {len(figure.axes)} axes, but must be empty. Call figure.clear() first, "
            "or leave it out."
        )
    draw_analysis(figure, fit, grid)
    return figure


def _labelled(grid: Grid, frame: Frame) -> Grid:
    """With a DataArray's names and, unless the fit had another spacing, its coordinates."""
    grid = replace(grid, name=str(frame.name or ""), units=str(frame.attrs.get("units", "")))
    placed = with_coordinates(grid, frame.axes())
    same = np.isclose(placed.spacing, grid.spacing, rtol=TOLERANCE, atol=0)
    single = np.equal(grid.values.shape, 1)
    return replace(placed, spacing=grid.spacing) if (same | single).all() else grid


def draw_analysis(figure: Any, fit: Parts, grid: Grid, covariate_prefix: str = "") -> None:
    """`grid` holds the data that were fitted, with the names and coordinates to show."""
    weights, covariates = fit.problem.layout.weights, fit.problem.regression.covariates
    labels = fit.regions if weights is None else np.abs(weights).argmax(axis=0).astype(np.int32)
    to_rgba = require("matplotlib.colors", "plot").to_rgba_array
    colours = to_rgba(region_colours(max(fit.problem.layout.n_local, 1)))
    view = _View(fit, replace(grid, name=grid.name or "Data"), fit.residuals, labels, colours)
    names = list(covariates)[:_MOST_COVARIATES]

    panels = make_panels(figure, grid, n_maps=3, n_charts=2 + max(len(names), 1), columns=3)
    title = with_units(view.grid.name, grid.units)
    draw_map(panels[0], grid, grid.values, title, **colour_limits(grid.values))
    draw_map(panels[1], grid, view.residuals, "Residuals", **residual_style(view.residuals))
    _draw_regions(panels[2], view)
    for axes, name in zip([panels[3], *panels[6:]], names, strict=False):
        _draw_regression(axes, view, name, covariate_prefix + name)
    if not names:
        _draw_distributions(panels[3], view)
    _draw_covariances(panels[4], panels[5], view)


def _draw_regions(axes: Any, view: _View) -> None:
    count, listed = len(view.colours), require("matplotlib.colors", "plot").ListedColormap
    style = {"cmap": listed(view.colours), "vmin": -0.5, "vmax": count - 0.5}
    title = "Regions" if view.kind == "Region" else "Largest weight"
    bar = draw_map(axes, view.grid, view.labels, title, **style)
    bar.set_ticks(range(0, count, count // _MOST_IN_LEGEND + 1))
    veil = np.where(np.isnan(view.residuals), 1.0, np.nan)
    draw_image(axes, view.grid, veil, cmap=listed(["white"]), alpha=0.45)


def _legend(axes: Any, view: _View) -> None:
    if len(view.colours) <= _MOST_IN_LEGEND and axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=7.5, edgecolor="none", framealpha=0.85, loc="best")


def _draw_regression(axes: Any, view: _View, name: str, shown_name: str) -> None:
    """Partial residuals: the data, with other covariates held at their means in each region."""
    parameters, covariates = view.fit.estimate.parameters, view.fit.problem.regression.covariates
    x, known = covariates[name], np.isfinite(view.residuals)
    partial = np.full(x.shape, np.nan)
    outline = [require("matplotlib.patheffects", "plot").withStroke(linewidth=4, foreground="w")]
    for k, colour in enumerate(view.colours):
        if not (inside := known & (view.labels == k)).any():
            continue
        estimate = parameters.get(f"mean[{k}].{name}") or parameters[f"mean.{name}"]
        slope = estimate.value
        shown = f"{slope:.3g}" if estimate.status == "ok" else estimate.status
        centre, level = x[inside].mean(), (view.grid.values - view.residuals)[inside].mean()
        partial[inside] = level + slope * (x[inside] - centre) + view.residuals[inside]
        ends = np.array([x[inside].min(), x[inside].max()])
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
    label(axes, "Regression lines", with_units(shown_name, ""), response + adjusted)
    _legend(axes, view)


def _draw_distributions(axes: Any, view: _View) -> None:
    """Without covariates, a region's regression is its mean."""
    y, known = view.grid.values, np.isfinite(view.residuals)
    low, high = colour_limits(y).values()
    bins = np.unique(np.linspace(low, high, 41)) if low < high else 1
    for k, colour in enumerate(view.colours):
        if (inside := known & (view.labels == k)).any():
            level = (y - view.residuals)[inside].mean()
            axes.hist(y[inside], bins, histtype="stepfilled", color=colour, alpha=0.4)
            axes.axvline(level, color=colour, lw=2, label=f"{view.kind} {k}: mean {level:.4g}")
    label(axes, "Values and fitted means", with_units(view.grid.name, view.grid.units), "Pixels")
    _legend(axes, view)


def _draw_covariances(left: Any, right: Any, view: _View) -> None:
    fit, layout = view.fit, view.fit.problem.layout
    shape, steps = layout.grid.shape, np.abs(layout.grid.spacing)
    kernels = fit.estimate.model
    reach = max(min(n / 3, _MOST_LAG) * step for n, step in zip(shape, steps, strict=True))
    if min(shape) > 8:
        reach = min(reach, 0.5 * min(shape * steps))
    longest = {a: int(np.clip(reach / steps[a], 1, shape[a] - 1)) for a in (0, 1) if shape[a] > 1}
    isotropic = all(getattr(t, "anisotropy", 0) == 1 for k in kernels if k for t in k.terms)
    alike = isotropic and len(longest) == 2 and abs(steps[0] / steps[1] - 1) < 0.01
    if alike:
        longest = dict.fromkeys(longest, min(longest.values()))

    curves, found = {}, {}
    for axis, most in longest.items():
        curves[axis] = [covariance_along(kernel, layout.grid, axis, most) for kernel in kernels]
        found[axis] = variogram(
            view.residuals, view.labels, layout.weights, curves[axis], axis, choose_lags(most)
        )
    if alike:
        found = {1: found[1].pooled_with(found[0])}

    drawn = [np.empty(0)]
    for axis, each in found.items():
        distances, line = choose_lags(longest[axis]) * steps[axis], _LINES[axis]
        for k, colour in enumerate(view.colours):
            shown = each.reliable[k]
            points = distances[shown], each.empirical[k, shown]
            left.plot(*points, _MARKERS[axis], color=colour, ms=3.5, alpha=0.8)
            left.plot(distances[shown], each.fitted[k, shown], line, color=colour)
            drawn += [each.fitted[k, shown], points[1][points[1] > 0]]
        shared = curves[axis][0]
        if layout.n_local and shared[0] > 0 and any(curve[0] > 0 for curve in curves[axis][1:]):
            lags = choose_lags(longest[axis])
            left.plot(distances, shared[0] - shared[lags], line, color="black", lw=1)
        _draw_correlations(right, view, curves[axis], steps[axis], axis, axis == max(found))

    values = np.concatenate(drawn)
    if values.size and 0 < _WIDE_SPAN * values.min() < values.max():
        left.set(xscale="log", yscale="log", ylim=(values.min() / 3, values.max() * 3))
    else:
        left.set(xlim=(0, None), ylim=(0, None))
    distance = with_units("Distance", distance_units(view.grid, 1).removesuffix("_east"))
    if len(found) == 2:
        distance += "\n● solid: {1:.12}    ▲ dashed: {0:.12}".format(*view.grid.axis_names)
    label(left, "Variograms: empirical (points) and fitted", distance, "Semivariance")
    label(right, "Correlation of each process", distance, "Correlation")
    right.set(xlim=(0, None), ylim=(min(0, right.dataLim.ymin) if found else 0, 1.02))
    _legend(right, view)


def _draw_correlations(
    axes: Any, view: _View, curves: list[Array], step: float, axis: int, named: bool
) -> None:
    alone = not any(curve[0] > 0 for curve in curves[1:])
    names = ["Shared", *(f"{view.kind} {k}" for k in range(len(curves) - 1))]
    colours = [view.colours[0] if alone else "black", *view.colours]
    for curve, name, colour in zip(curves, names, colours, strict=False):
        if curve[0] > 0:
            distances = step * np.arange(len(curve))
            axes.plot(
                distances,
                curve / curve[0],
                _LINES[axis],
                color=colour,
                label=name if named else None,
            )
