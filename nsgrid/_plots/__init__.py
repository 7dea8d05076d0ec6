"""The pictures. Each function draws on a Matplotlib figure that its caller made."""

from nsgrid._plots._analysis import draw_analysis, plot_fit
from nsgrid._plots._arguments import figure_for, grid_for
from nsgrid._plots._checks import draw_checks
from nsgrid._plots._exploration import draw_exploration
from nsgrid._plots._filling import draw_filling

__all__ = [
    "draw_analysis",
    "draw_checks",
    "draw_exploration",
    "draw_filling",
    "figure_for",
    "grid_for",
    "plot_fit",
]
