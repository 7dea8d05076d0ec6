"""Layers with next to no pixels, interpolated in time from the others.

A layer's level, which is its mean, and its pattern about that are each kriged in time. The
correlation is the one that best predicts each of the other layers from the rest, and those
errors give the std.
"""

import itertools
import math

import numpy as np
import scipy.special

from nsgrid._util.checks import Array, Mask
from nsgrid.prediction._holdout import Z_95
from nsgrid.prediction._learning import combine
from nsgrid.prediction._maps import blur
from nsgrid.prediction.stacks._ridge import products

# The correlations to choose from: ranges in usual time steps, and nuggets for a variance of 1.
_RANGES, _NUGGETS = (1, 3, 10, 30), (1e-5, 1e-3, 0.03, 0.3, 3, 100)
# A pixel's errors in a few layers say little, so they are pooled over this many pixels, and with
# this share of the whole image's.
_ERROR_WIDTH, _POOLED = 1.5, 0.2
# From this many pixels on, a spread this many times wider or narrower shows other units.
_LEAST_TO_COMPARE, _OTHER_UNITS = 4, 5


def interpolate(
    layers: Array, variances: Array, times: Array, time: float, image: Array, known: Mask
) -> tuple[Array, Array]:
    """The mean and std at `time`, as grids that hold at the `known` pixels.

    There the `layers` have values, with these error `variances`. `image` has the few pixels that
    were observed at that time.
    """
    layers, variances = _in_units_of(image, layers, variances)
    rows = layers[:, known]
    levels = rows.mean(axis=1, keepdims=True)
    patterns = rows - levels
    if len(layers) > 1:
        level_weights, level_errors = _krige(levels, times, time)
        weights, errors = _krige(patterns, times, time)
    else:
        # One layer tells nothing of how layers differ, so they may differ as its pixels do.
        level_weights = weights = np.ones(1)
        level_errors, errors = np.full((1, 1), rows.std()), patterns
    mean = combine(level_weights, levels) + combine(weights, patterns)

    squares = np.zeros(known.shape)
    squares[known] = (errors**2).mean(axis=0)
    local = blur(squares, _ERROR_WIDTH)[known] / blur(known.astype(float), _ERROR_WIDTH)[known]
    local = (
        (1 - _POOLED) * local + _POOLED * local.mean() + combine(weights**2, variances[:, known])
    )
    # The errors' size is itself estimated, from few layers.
    widening = float(scipy.special.stdtrit(max(len(layers) - 1, 2), 0.975) / Z_95) ** 2
    level_variance = widening * float((level_errors**2).mean())
    variance = level_variance + local

    if (seen := ~np.isnan(image[known])).any():
        misses = image[known][seen] - mean[seen]
        # Half of a pattern's error is taken to be like those of the other layers.
        level = math.sqrt(max(level_variance, misses.mean() ** 2))
        modes = np.vstack([np.full(len(mean), level), errors / math.sqrt(2 * len(errors))])
        cross = products(modes.T, modes[:, seen].T)
        floor = 1e-9 * (level**2 + misses.var()) + 1e-300
        precision = np.linalg.inv(cross[seen] + np.diag(local[seen] / 2 + floor))
        gains = products(cross, precision)
        mean = mean + combine(misses, gains.T)
        variance = (modes**2).sum(axis=0) - (gains * cross).sum(axis=1)
        variance = np.maximum(variance, 0) + np.maximum(local / 2, local - (modes[1:] ** 2).sum(0))
        variance *= max(float(misses @ precision @ misses) / len(misses), 1)
    grids = np.full((2, *known.shape), np.nan)
    grids[:, known] = mean, np.sqrt(variance)
    return grids[0], grids[1]


def _in_units_of(image: Array, layers: Array, variances: Array) -> tuple[Array, Array]:
    """The layers as they are or, if some are in other units, matched to the image's few pixels."""
    seen = ~np.isnan(image)
    if np.count_nonzero(seen) < _LEAST_TO_COMPARE:
        return layers, variances
    own, theirs = image[seen], layers[:, seen]
    spreads = theirs.std(axis=1)
    if not (own.std() and spreads.all()):
        return layers, variances
    gains = own.std() / spreads
    if np.mean(np.abs(np.log(gains)) > math.log(_OTHER_UNITS)) < 1 / 4:
        return layers, variances
    gains[((own - own.mean()) * theirs).sum(axis=1) < 0] *= -1
    gains, centres = gains[:, None, None], theirs.mean(axis=1)[:, None, None]
    return own.mean() + gains * (layers - centres), gains**2 * variances


def _krige(rows: Array, times: Array, time: float) -> tuple[Array, Array]:
    """The rows' weights at `time`; and their leave-one-out errors, scaled to be like its error."""
    steps = np.diff(np.unique(np.r_[times, time]))
    lags = np.abs(np.r_[times, time][:, None] - times) / (np.median(steps) if len(steps) else 1)
    centred, count = rows - rows.mean(axis=0), len(rows)
    gram, best = products(centred, centred), None
    for length, nugget, smooth in itertools.product(_RANGES, _NUGGETS, (0, 1)):
        correlations = (1 + smooth * lags / length) * np.exp(-lags / length)
        system = np.ones((count + 1, count + 1))
        system[:-1, :-1], system[-1, -1] = correlations[:-1] + nugget * np.eye(count), 0
        inverse = np.linalg.inv(system)
        # Leave-one-out errors come from the inverse, as in Dubrule (1983), Math. Geol. 15, 687–699.
        precisions = np.diag(inverse)[:-1]
        operator = inverse[:-1, :-1] / np.sqrt(precisions)[:, None]
        squares = float(np.einsum("ij,jk,ik->", operator, gram, operator))
        loss = count * math.log(max(squares, 1e-300)) - np.log(precisions).sum()
        if best is None or loss < best[0] - 1e-6:
            right = np.r_[correlations[-1], 1]
            solution = np.einsum("ij,j->i", inverse, right)
            variance = max(1 + nugget - (solution * right).sum(), nugget)
            best = loss, solution[:-1], operator * math.sqrt(variance)
    assert best is not None
    return best[1], products(best[2], centred.T)
