"""The options that every `plot` takes: `like` and `figure`."""

from dataclasses import replace
from typing import Any

import numpy as np

from nsgrid._data.dataarrays import Frame
from nsgrid._data.lattice import TOLERANCE
from nsgrid._parts import Parts
from nsgrid._util.optional import require
from nsgrid.io import Grid, with_coordinates


def grid_for(fit: Parts, like: Grid | None) -> Grid:
    """The data that were fitted, with the names and coordinates to show."""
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
    return grid


def figure_for(figure: Any) -> Any:
    """The user's empty figure, or else a new one."""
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
    return figure


def _labelled(grid: Grid, frame: Frame) -> Grid:
    """With a DataArray's names and, unless the fit had another spacing, its coordinates."""
    grid = replace(grid, name=str(frame.name or ""), units=str(frame.attrs.get("units", "")))
    placed = with_coordinates(grid, frame.axes())
    same = np.isclose(placed.spacing, grid.spacing, rtol=TOLERANCE, atol=0)
    single = np.equal(grid.values.shape, 1)
    return replace(placed, spacing=grid.spacing) if (same | single).all() else grid
