"""What all pictures share: layout, maps in the data's units, colours, and names kept as text."""

import math
import string
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.checks import Array, Mask
from nsgrid._util.optional import require
from nsgrid._util.text import printable
from nsgrid.io import Grid, coordinates

# Dollar signs and backslashes in a user's names are not markup.
LITERAL = {"parse_math": False, "usetex": False}
GAP_COLOUR = "0.82"
# Okabe and Ito's colours, which colour-blind readers can tell apart, and a purple. Their sky blue
# comes late, since it is also how the first colour looks in a gap.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#6B4C9A", "#D55E00", "#F0E442", "#56B4E9")
_PANEL_WIDTH = 4.3
_MOST_DOTS = 6000
_MOST_MAP_PIXELS = 2000


def region_colours(count: int) -> list[Any]:
    if count <= len(_COLOURS):
        return list(_COLOURS[:count])
    wheel = require("matplotlib", "plot").colormaps["turbo"]
    return [wheel(k * 0.618034 % 1) for k in range(count)]


def make_panels(figure: Any, grid: Grid, n_maps: int, n_charts: int, columns: int) -> list[Any]:
    """Lettered axes in reading order, the maps first."""
    map_height = 0.85 + 3 * float(np.clip(_aspect(grid), 0.35, 1.3))
    count = n_maps + n_charts
    heights = [
        map_height if (row + 1) * columns <= n_maps else 3.3
        for row in range(math.ceil(count / columns))
    ]
    figure.set_size_inches(_PANEL_WIDTH * columns, sum(heights))
    figure.set_layout_engine("constrained")
    cells = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    panels = [figure.add_subplot(cells[divmod(i, columns)]) for i in range(count)]
    for i, axes in enumerate(panels):
        axes.set_label(string.ascii_lowercase[i])
        axes.tick_params(labelsize=8)
        if i >= n_maps:
            axes.spines[["top", "right"]].set_visible(False)
    return panels


def label(axes: Any, title: str, x: str, y: str) -> None:
    title, x, y = map(printable, (title, x, y))
    axes.set_title(f"({axes.get_label()}) {title}", loc="left", fontsize=10, **LITERAL)
    axes.set_xlabel(x, fontsize=9, **LITERAL)
    axes.set_ylabel(y, fontsize=9, **LITERAL)


def with_units(name: str, units: str) -> str:
    name, units = printable(name), printable(units)
    name = name if len(name) <= 40 else f"{name[:39]}…"
    return f"{name} ({units[:30]})" if units else name


def distance_units(grid: Grid, axis: int) -> str:
    in_pixels = grid.origin is None and grid.spacing == (1, 1)
    return "pixels" if in_pixels else grid.axis_units[axis]


def colour_limits(values: Array) -> dict[str, float]:
    """Limits that a few extreme pixels do not set."""
    known = values[np.isfinite(values)]
    if not known.size:
        return {"vmin": 0, "vmax": 1}
    low, high = np.quantile(known, [0.002, 0.998])
    return {"vmin": low, "vmax": high} if low < high else {"vmin": known.min(), "vmax": known.max()}


def residual_style(values: Array) -> dict[str, Any]:
    size = colour_limits(np.abs(values))["vmax"]
    return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}


def draw_map(axes: Any, grid: Grid, values: NDArray[Any], title: str, **style: Any) -> Any:
    """An image with its colour bar, which is returned."""
    image = draw_image(axes, grid, values, **style)
    y_label, x_label = (with_units(grid.axis_names[i], distance_units(grid, i)) for i in (0, 1))
    label(axes, title, x_label, y_label)
    axes.set_facecolor(GAP_COLOUR)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize=8)
    return bar


def draw_image(axes: Any, grid: Grid, values: NDArray[Any], **style: Any) -> Any:
    """Coordinates rise upwards and to the right; an image without any has row 0 on top."""
    (top, bottom), (left, right) = (
        coordinates(grid, axis)[[0, -1]] + np.array([-0.5, 0.5]) * grid.spacing[axis]
        for axis in (0, 1)
    )
    rows, columns = (slice(None, None, math.ceil(n / _MOST_MAP_PIXELS)) for n in values.shape)
    image = axes.imshow(
        values[rows, columns],
        extent=(left, right, bottom, top),
        origin="upper",
        aspect="equal" if 1 / 8 < _aspect(grid) < 8 else "auto",
        interpolation="nearest",
        **style,
    )
    if grid.origin is not None:
        axes.set(xlim=sorted((left, right)), ylim=sorted((bottom, top)))
    return image


def draw_hatching(axes: Any, grid: Grid, pixels: Mask) -> None:
    """Over a map. A shade in its place would look like one more colour."""
    thinned = [slice(None, None, math.ceil(n / _MOST_MAP_PIXELS)) for n in pixels.shape]
    # With a border of False, the outlines run along the pixels' edges at the image's edge too.
    y, x = (coordinates(grid, axis)[each] for axis, each in enumerate(thinned))
    y, x = (np.r_[c[0] - d, c, c[-1] + d] for c, d in zip((y, x), grid.spacing, strict=True))
    values, limits = np.pad(pixels[tuple(thinned)], 1).astype(float), axes.axis()
    with require("matplotlib", "plot").rc_context({"hatch.linewidth": 0.4}):
        axes.contourf(x, y, values, [0.5, 1.5], colors="none", hatches=["//////"])
    axes.axis(limits)


def _aspect(grid: Grid) -> float:
    (rows, columns), (dy, dx) = grid.values.shape, grid.spacing
    return abs(rows * dy / (columns * dx))


def draw_dots(axes: Any, x: Array, y: Array, colours: Any, shown: Mask) -> None:
    """A scatter plot of a fixed random sample of the pixels, with a colour for all or for each."""
    pixels = np.flatnonzero(shown)
    pixels = np.random.default_rng(0).choice(pixels, min(len(pixels), _MOST_DOTS), replace=False)
    colour = colours if isinstance(colours, str) else colours(pixels)
    axes.scatter(x.flat[pixels], y.flat[pixels], 4, colour, alpha=0.3, lw=0, rasterized=True)
