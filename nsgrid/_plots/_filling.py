"""The data, the filled image, and the standard deviation of what was filled in."""

from typing import Any

import numpy as np

from nsgrid._plots._panels import colour_limits, draw_map, make_panels, with_units
from nsgrid._util.checks import Array
from nsgrid.io import Grid


def draw_filling(figure: Any, grid: Grid, mean: Array, std: Array) -> None:
    panels = make_panels(figure, grid, n_maps=3, n_charts=0, columns=3)
    limits = colour_limits(grid.values)
    draw_map(panels[0], grid, grid.values, with_units(grid.name or "Data", grid.units), **limits)
    draw_map(panels[1], grid, mean, with_units("Filled", grid.units), **limits)
    largest = colour_limits(np.where(std > 0, std, np.nan))["vmax"]
    title = with_units("Standard deviation", grid.units)
    draw_map(panels[2], grid, std, title, cmap="magma", vmin=0, vmax=largest)
