"""From the user's image and covariates to layers that have no units, offsets or ties."""

import numpy as np
from scipy import ndimage

from nsgrid._native import core
from nsgrid._util.checks import Array, Mask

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
    data, unit = _without_units(y[observed])
    if not data.any() and len(data) > 1:
        raise ValueError(
            f"y is {y[observed][0]} on every observed pixel, but must vary to have a texture. "
            "Check that this is the right layer."
        )
    others = (_without_units(grid[observed])[0] for grid in covariates)
    columns = [data, *(column for column in others if column.any())]
    layers = np.full((*y.shape, len(columns)), np.nan)
    layers[observed] = np.stack(columns, axis=1)
    return layers, unit


def _without_units(values: Array) -> tuple[Array, float]:
    """Centred on the median, in units of the typical step between successive pixels."""
    # Quartering keeps differences of the largest floats finite.
    values = values / 4 - np.median(values / 4)
    steps = np.abs(np.diff(values))
    if not steps.any():
        return np.zeros_like(values), 1.0
    step = float(np.median(steps[steps > 0]))
    with np.errstate(over="ignore"):
        return (values / step).clip(-_LARGEST, _LARGEST), 4 * step


def hide_spikes(layers: Array) -> None:
    """Turn lone wild pixels into gaps, in place: each would spoil the level of hundreds more."""
    data = layers[..., 0]
    low, high = np.nanquantile(data, [0.01, 0.99])
    wild = np.abs(data - (low + high) / 2) > 2 * (high - low)
    if high > low and wild.any():
        company = ndimage.uniform_filter(wild.astype(np.float32), 5, mode="constant")
        layers[wild & (company < 0.3)] = np.nan


def dither(layers: Array, rng: np.random.Generator) -> None:
    """Undo the rounding of coarsely rounded data, in place: a density would collapse onto ties."""
    observed = ~np.isnan(layers[..., 0])
    values = layers[observed, 0]
    levels = np.unique(values)
    if 1 < len(levels) < len(values) / 4:
        gaps = np.diff(levels)
        widths = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
        noise = rng.uniform(-0.5, 0.5, len(values))
        layers[observed, 0] = values + widths[np.searchsorted(levels, values)] * noise


def condense(layers: Array) -> tuple[Array, int]:
    """Sparse pixels on a grid so much coarser that they have neighbours, and its step."""
    rows, columns = np.nonzero(~np.isnan(layers[..., 0]))
    coarse, step = layers, 1
    while _density(~np.isnan(coarse[..., 0])) < _LEAST_DENSITY:
        step += 1 + step // 4
        shape = -(-layers.shape[0] // step), -(-layers.shape[1] // step)
        cells, first = np.unique(rows // step * shape[1] + columns // step, return_index=True)
        coarse = np.full((*shape, layers.shape[2]), np.nan)
        coarse.reshape(-1, layers.shape[2])[cells] = layers[rows[first], columns[first]]
    return coarse, step


def _density(observed: Mask) -> float:
    """The observed share of the observed pixels' neighbours within the grid."""
    padded = np.pad(observed.astype(np.int8), 2, constant_values=-1)
    found = possible = 0
    for row, column in core.PATCH_NEIGHBOURS:
        others = np.roll(padded, (-row, -column), (0, 1))[padded == 1]
        found += int((others == 1).sum())
        possible += int((others >= 0).sum())
    return found / possible if possible else 1.0
