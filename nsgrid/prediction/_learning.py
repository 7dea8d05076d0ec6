"""Small regressions on hidden pixels, shrunk by as much as the hidden parts disagree.

The shrinkage is ridge regression (Hoerl and Kennard 1970, Technometrics 12, 55–67), with the noise
from the cluster-robust estimate of Liang and Zeger (1986), Biometrika 73, 13–22.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array, Labels, Mask
from nsgrid.prediction._holdout import Z_95

# The calibration factor leans towards 1 as much as this many pixels would pull it: with fewer, not
# even one is expected beyond the 95% point.
_PRIOR_PIXELS = 20
# The heavy tails of ordinary images put the RMSE up to the first of these times a std that covers
# 95%. From the second on, that std misleads.
_SHORTFALLS = 2, 3
# Errors count as independent between blocks, of which there are at least this many, so that
# their scatter can be estimated. The side, in sample spacings, is above that of a small gap.
_BLOCK_SIDE, _LEAST_BLOCKS = 24, 40
# How far from 0 the power of each measure of roughness is expected to be. It is small, so that the
# model's own std stands unless the hidden pixels clearly say otherwise.
_SCALE_SPREAD = 0.2
# Local leave-one-out errors beyond this many times the image's own are no chance. The std then
# grows with them by half, whatever was learnt.
_LONE_ROUGHNESS = 2


@dataclass(frozen=True, eq=False)
class Calibration:
    """Scales a model's std.

    Its `logs` are rows: of that std, of the local leave-one-out errors, then of other measures of
    roughness.
    """

    powers: Array
    #: Of the logs at the hidden pixels, as columns.
    centre: Array
    low: Array
    high: Array
    factor: float

    @classmethod
    def learn(cls, logs: Array, errors: Array, blocks: Labels, n_hidden: int) -> Self:
        ratios = errors / np.exp(logs[0])
        powers = learn_log_scales(logs, ratios, blocks, np.full(len(logs), _SCALE_SPREAD))
        centre = logs.mean(axis=1, keepdims=True)
        local = np.exp(combine(powers, logs - centre))
        factor = calibration_factor(ratios / local, n_hidden)
        factor *= rare_error_factor(errors, factor * local * np.exp(logs[0]))
        return cls(powers, centre, logs.min(axis=1)[:, None], logs.max(axis=1)[:, None], factor)

    def factors(self, logs: Array) -> Array:
        # Nothing was learnt of gaps wider or rougher than the hidden ones.
        known = np.clip(logs, self.low, self.high)
        factors = self.factor * np.exp(combine(self.powers, known - self.centre))
        # A lone edge in a flat image is seldom hidden, so its own roughness has to speak for it.
        return np.maximum(factors, (np.exp(logs[1]) - _LONE_ROUGHNESS) / 2)


def combine(weights: Array, rows: Array) -> Array:
    return np.einsum("i,in->n", weights, rows)


def blocks_of(pixels: np.ndarray, observed: Mask, unit: float) -> np.ndarray:
    """For each flat index, the number of the square block that holds it."""
    side = math.ceil(unit * min(_BLOCK_SIDE, math.sqrt(observed.sum() / _LEAST_BLOCKS)))
    rows, columns = np.divmod(pixels, observed.shape[1])
    return rows // side * (observed.shape[1] // side + 1) + columns // side


def _products(a: Array, b: Array) -> Array:
    return core.gram(np.ascontiguousarray(a), np.ascontiguousarray(b), 1)


def _noise(scores: Array, blocks: Labels) -> Array:
    """The covariance of the rows' sums, where only pixels in different blocks are independent."""
    sums = np.array([np.bincount(blocks, row) for row in scores], float)
    # The second term keeps the estimate honest where the blocks are few.
    return _products(sums, sums) + _products(scores, scores)


def _shrunk(curvature: Array, score: Array, noise: Array, spreads: Array) -> Array:
    """The posterior mean of b ~ N(0, spreads²), given score ~ N(curvature · b, noise)."""
    seen = curvature * spreads
    total = seen @ seen.T + noise
    norms = np.sqrt(np.diag(total)) + 1e-150
    solved = np.linalg.lstsq(total / np.outer(norms, norms), score / norms, rcond=1e-10)[0]
    return spreads * (seen.T @ (solved / norms))


def learn_corrections(features: Array, errors: Array, blocks: Labels, spreads: Array) -> Array:
    """Weights on the rows of `features` that cancel `errors`, within about `spreads` of 0."""
    score = _products(features, errors[None])[:, 0]
    return _shrunk(_products(features, features), score, _noise(features * errors, blocks), spreads)


def learn_log_scales(features: Array, errors: Array, blocks: Labels, spreads: Array) -> Array:
    """Weights on the rows of `features` for the logarithm of the errors' size, up to a constant.

    The likelihood is Laplace's, which a few wild errors cannot rule.
    """
    centred = features - features.mean(axis=1, keepdims=True)
    curvature = _products(centred, centred)
    sizes = np.abs(errors) + 1e-12
    weights = np.zeros(len(features))
    for _ in range(20):
        ratios = sizes * np.exp(-np.einsum("i,in->n", weights, centred))
        scores = centred * (ratios / ratios.mean() - 1)
        score = scores.sum(axis=1) + curvature @ weights
        step = _shrunk(curvature, score, _noise(scores, blocks), spreads) - weights
        reach = np.einsum("i,in->n", step, centred).std()
        # Damped, since the noise changes with the weights; a change of 0.3% in the std is none.
        weights += step * min(0.7, 0.5 / max(reach, 1e-9))
        if reach < 0.003:
            break
    return weights


def calibration_factor(ratios: Array, n_pixels: int) -> float:
    """The factor on the std that puts 95% of the `ratios`, error to std, inside their interval.

    This is the normalised split-conformal quantile of Lei et al. (2018), JASA 113, 1094–1111.
    """
    found = max(float(np.quantile(np.abs(ratios), 0.95)) / Z_95, 1e-9)
    return found ** (n_pixels / (n_pixels + _PRIOR_PIXELS))


def rare_error_factor(errors: Array, std: Array) -> float:
    """A further factor, for errors that are too rare to show in the 95% point but rule the RMSE.

    Among sparse counts, 95% of the errors are next to nothing. The std then matches the RMSE.
    """
    shortfall = math.sqrt(np.mean(errors**2) / np.mean(std**2))
    return float(shortfall ** np.interp(shortfall, _SHORTFALLS, (0, 1)))


def line_offsets(errors: Array, lines: Labels) -> Array:
    """At each pixel, the mean error of its scan line; 0 where `lines` is negative."""
    numbers = lines + 1
    means = np.bincount(numbers, errors) / np.maximum(np.bincount(numbers), 1)
    return np.where(lines >= 0, means[numbers], 0)
