"""From the user's image and covariates to layers that have no units or offsets."""

import numpy as np
from scipy import ndimage

from nsgrid._util.checks import Array, Mask
from nsgrid.partition._cells import Cells

_LARGEST = 1e7
# With a smaller share of their neighbours observed, pixels say too little about texture.
_LEAST_DENSITY = 0.25


def standardise(y: Array, covariates: list[Array]) -> tuple[Array, float]:
    """`[row, column, layer]` with y and then the covariates that vary, and the unit of y.

    A gap in one layer is a gap in all.
    """
    observed = ~np.logical_or.reduce([np.isnan(grid) for grid in (y, *covariates)])
    if not observed.any():
        raise ValueError(
            "No pixel has both y and every covariate, but some must. Check the covariates' gaps."
        )
    data, unit = _without_units(y, observed)
    if not data.any() and len(data) > 1:
        raise ValueError(
            f"y is {y[observed][0]} on every observed pixel, but must vary to have a texture. "
            "Check that this is the right layer."
        )
    others = (_without_units(grid, observed)[0] for grid in covariates)
    columns = [data, *(column for column in others if column.any())]
    layers = np.full((*y.shape, len(columns)), np.nan)
    layers[observed] = np.stack(columns, axis=1)
    return layers, unit


def _without_units(grid: Array, observed: Mask) -> tuple[Array, float]:
    """The observed values, centred on the median, in units of the typical step."""
    # Quartering keeps differences of the largest floats finite.
    grid = np.where(observed, grid / 4 - np.median(grid[observed] / 4), np.nan)
    values = grid[observed]
    if not values.any():
        return np.zeros_like(values), 1.0
    steps = np.abs(np.concatenate([np.diff(grid, axis=axis).ravel() for axis in (0, 1)]))
    if not (steps > 0).any():  # No two neighbours differ, as when no pixel has a neighbour.
        steps = np.abs(values)
    step = float(np.median(steps[steps > 0]))
    with np.errstate(over="ignore"):
        return (values / step).clip(-_LARGEST, _LARGEST), 4 * step


def hide_spikes(layers: Array) -> None:
    """Turn lone wild pixels into gaps, in place: each would pass for a rough region."""
    data = layers[..., 0]
    low, high = np.nanquantile(data, [0.01, 0.99])
    wild = np.abs(data - (low + high) / 2) > 2 * (high - low)
    if high > low and wild.any():
        company = ndimage.uniform_filter(wild.astype(np.float32), 5, mode="constant")
        layers[wild & (company < 0.3)] = np.nan


def condense(stack: list[Array]) -> tuple[list[Array], Cells]:
    """Sparse pixels on cells so large that they have neighbours, and those cells."""
    coarse, cells = stack, Cells(stack[0].shape[:2], 1)
    while max(_density(~np.isnan(layers[..., 0])) for layers in coarse) < _LEAST_DENSITY:
        cells = Cells(cells.pixels, cells.side + 1 + cells.side // 4)
        coarse = [_most_central(layers, cells) for layers in stack]
    return coarse, cells


def _most_central(layers: Array, cells: Cells) -> Array:
    """Each cell's pixel nearest its centre. A mean would be smoother where pixels are denser."""
    pixels = np.nonzero(~np.isnan(layers[..., 0]))
    places = cells.rows[pixels[0]], cells.columns[pixels[1]]
    distances = sum(
        (((2 * i + 1) * m - (2 * j.astype(int) + 1) * n) / m) ** 2
        for i, j, n, m in zip(pixels, places, cells.pixels, cells.shape, strict=True)
    )
    least = np.full(cells.shape, np.inf)
    np.minimum.at(least, places, distances)
    central = distances == least[places]
    places = places[0][central], places[1][central]
    sums, counts = np.zeros((*cells.shape, layers.shape[2])), np.zeros((*cells.shape, 1))
    np.add.at(sums, places, layers[pixels][central])
    np.add.at(counts, places, 1)
    return sums / np.where(counts > 0, counts, np.nan)


def _density(observed: Mask) -> float:
    """The observed share of the observed pixels' eight neighbours within the grid."""
    found, possible = (
        int((ndimage.correlate(grid, np.ones((3, 3)), mode="constant")[observed] - 1).sum())
        for grid in (observed.astype(np.int8), np.ones(observed.shape, np.int8))
    )
    return found / possible if possible else 1.0
