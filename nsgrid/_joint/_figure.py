"""The figure of a joint fit: its layers, its regions, and the correlations in each region."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from nsgrid._joint._parts import DETAIL_LAG, JointParts
from nsgrid._plots import (
    LITERAL,
    colour_limits,
    draw_labels,
    draw_map,
    figure_for,
    grid_for,
    label,
    make_panels,
    region_colours,
    with_units,
)
from nsgrid._util.text import printable
from nsgrid.io import Grid

# Panels are lettered from a to z, and 12 layers, the labels and the intervals take 15 of those.
_MOST_REGIONS = 11
# More intervals than this cannot be told apart in one panel.
_MOST_INTERVALS = 40
_LONGEST_NAME = 10


def plot_joint(fit: JointParts, like: Grid | None, figure: Any) -> Any:
    grid = grid_for(fit.layer(0), like)
    draw_joint(figure := figure_for(figure), fit, grid)
    return figure


def draw_joint(figure: Any, fit: JointParts, grid: Grid, prefix: str = "") -> None:
    """`grid` has the coordinates to show, and `prefix` goes before each layer's name."""
    layout, count = fit.layout, len(fit.names)
    n_regions = max(layout.n_local, 1)
    shown = min(n_regions, _MOST_REGIONS) * (count > 1)
    titles = {
        "correlation": "At one pixel",
        f"correlation_{DETAIL_LAG}": f"Of differences {DETAIL_LAG} pixels apart",
    }
    found = {key.partition(".")[2].partition("[")[0] for key in fit.of_covariance}
    titles = {quantity: title for quantity, title in titles.items() if quantity in found}
    total = count + 1 + shown + len(titles)
    columns = min((4, 3), key=lambda n: -total % n) if total <= 12 else 4
    panels = make_panels(figure, grid, count + 1, shown + len(titles), columns)
    units = str(fit.frame.stack.frame.attrs.get("units", ""))
    for axes, name, layer in zip(
        panels, fit.names, fit.problem.y.reshape(layout.shape), strict=False
    ):
        title = with_units(prefix + (f"Layer {name}" if name.isdigit() else name), units)
        draw_map(axes, replace(grid, values=layer), layer, title, **colour_limits(layer))

    kind, labels, colours = "Region", fit.regions, region_colours(n_regions)
    if layout.plane.weights is not None:
        kind, labels = "Weight", np.abs(layout.plane.weights).argmax(axis=0).astype(np.int32)
    draw_labels(panels[count], grid, labels, colours, kind, ~layout.plane.observed, fit.confidence)
    names = [
        printable(name if len(name) <= _LONGEST_NAME else f"{name[:9]}…") for name in fit.names
    ]
    for k in range(shown):
        _draw_matrix(panels[count + 1 + k], fit, k, names, f"{kind} {k}", colours[k])
    for axes, (quantity, title) in zip(panels[count + 1 + shown :], titles.items(), strict=True):
        _draw_intervals(axes, fit, quantity, names, title, kind, colours[:shown])


def _draw_matrix(
    axes: Any, fit: JointParts, region: int, names: list[str], title: str, colour: Any
) -> None:
    """The lower triangle, in colour and in numbers."""
    values, errors = (each[region, 1:, :-1] for each in fit.correlations)
    size = len(values)
    axes.imshow(
        np.where(np.tri(size), values, np.nan), cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto"
    )
    for i, j in zip(*np.tril_indices(size), strict=True):
        error = f"\n± {errors[i, j]:.2f}" if errors[i, j] < 1 else "\n± ?"
        axes.text(
            j,
            i,
            f"{values[i, j]:.2f}{error if size < 8 else ''}".replace("-", "−"),
            ha="center",
            va="center",
            fontsize=min(10, 48 / size),
            color="white" if abs(values[i, j]) > 0.6 else "black",
        )
    tilt = {"rotation": 45, "ha": "right"} if size * max(map(len, names)) > 40 else {}
    axes.set_xticks(range(size), names[:-1], **LITERAL, **tilt)
    axes.set_yticks(range(size), names[1:], **LITERAL)
    for side in ("left", "bottom"):
        axes.spines[side].set(color=colour, linewidth=4)
    label(axes, f"{title}: correlation ± standard error", "", "")


def _draw_intervals(
    axes: Any, fit: JointParts, quantity: str, names: list[str], title: str, kind: str, colours: Any
) -> None:
    """For the pairs of layers that are most clearly correlated in some region."""
    values, errors = fit.correlations
    clarity = (np.abs(values) - 2 * errors).max(axis=0)
    every = list(itertools.combinations(range(len(names)), 2))
    pairs = sorted(
        sorted(every, key=lambda p: -clarity[p])[: _MOST_INTERVALS // (len(colours) + 1)]
    )
    for k, colour in enumerate(colours):
        keys = (f"region[{k}].{quantity}[{fit.names[a]},{fit.names[b]}]" for a, b in pairs)
        found = [fit.of_covariance[key] for key in keys]
        rows = np.arange(len(pairs)) + 0.7 * ((k + 0.5) / len(colours) - 0.5)
        axes.hlines(rows, *np.transpose([p.interval for p in found]), color=colour, lw=1.5)
        axes.plot([p.value for p in found], rows, "o", color=colour, ms=4, label=f"{kind} {k}")
    axes.axvline(0, color="0.6", lw=0.8, zorder=0)
    axes.set_yticks(range(len(pairs)), [f"{names[a]}, {names[b]}" for a, b in pairs], **LITERAL)
    axes.set(xlim=(-1.03, 1.03), ylim=(len(pairs) - 0.5, -0.5))
    axes.legend(fontsize=7.5, edgecolor="none", framealpha=0.85, loc="best")
    title += ": the strongest pairs" * (len(pairs) < len(every))
    label(axes, title, "Correlation without noise, and its 95% interval", "")
