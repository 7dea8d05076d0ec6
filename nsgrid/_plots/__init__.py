"""The pictures. Each function draws on a Matplotlib figure that its caller made."""

from nsgrid._plots._analysis import draw_analysis, draw_labels, plot_fit
from nsgrid._plots._arguments import figure_for, grid_for
from nsgrid._plots._checks import draw_checks
from nsgrid._plots._exploration import draw_exploration
from nsgrid._plots._filling import draw_filling
from nsgrid._plots._panels import (
    LITERAL,
    colour_limits,
    draw_map,
    label,
    make_panels,
    region_colours,
    with_units,
)

__all__ = [
    "LITERAL",
    "colour_limits",
    "draw_analysis",
    "draw_checks",
    "draw_exploration",
    "draw_filling",
    "draw_labels",
    "draw_map",
    "figure_for",
    "grid_for",
    "label",
    "make_panels",
    "plot_fit",
    "region_colours",
    "with_units",
]
