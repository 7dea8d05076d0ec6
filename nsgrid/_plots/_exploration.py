"""The exploratory figure: what one least-squares fit over the whole image leaves unexplained."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsgrid._plots._panels import (
    colour_limits,
    draw_dots,
    draw_map,
    label,
    make_panels,
    residual_style,
    with_units,
)
from nsgrid._util.checks import Array
from nsgrid.io import Grid


def draw_exploration(figure: Any, grid: Grid, covariates: Mapping[str, Array]) -> None:
    """The first covariate, the data, the residuals of a line through the two, and that line."""
    name, x = next(iter(covariates.items()))
    y, x_name, y_name = grid.values, with_units(name, ""), with_units(grid.name, grid.units)
    known = np.isfinite(x) & np.isfinite(y)
    x_centred, y_centred = x - x[known].mean(), y - y[known].mean()
    slope = (x_centred * y_centred)[known].sum() / (np.square(x_centred[known]).sum() or 1)
    residuals = y_centred - slope * x_centred

    panels = make_panels(figure, grid, n_maps=3, n_charts=1, columns=2)
    draw_map(panels[0], grid, x, x_name, **colour_limits(x))
    draw_map(panels[1], grid, y, y_name, **colour_limits(y))
    draw_map(panels[2], grid, residuals, "Least-squares residuals", **residual_style(residuals))
    draw_dots(panels[3], x, y, "0.35", known)
    ends = np.array([x[known].min(), x[known].max()])
    panels[3].plot(ends, y[known].mean() + slope * (ends - x[known].mean()), color="black")
    label(panels[3], f"Least-squares line, slope {slope:.3g}", x_name, y_name)
