"""The fourth step: weigh the members and scale the std, by their errors on hidden pixels.

All layers learn together first. Then each departs from that as far as its own errors demand.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array, Labels
from nsgrid.prediction._learning import Calibration, calibration_factor, combine, learn_corrections
from nsgrid.prediction.stacks._regression import Candidates

# The members' weights before anything is learnt, and how far from those they are expected to be:
# in the stack, and then in a layer.
_PRIOR = np.array([0, 0.05, 0.07, 0.48, 0.4])
_STACK_SPREAD, _LAYER_SPREAD = 0.2, 0.1
# Errors at about this many neighbouring pixels tell as much of a layer's scale as one does alone.
_PIXELS_PER_ERROR = 30
# A layer's hidden pixels may all be easy ones, so they can narrow its intervals only this far.
_LEAST_FACTOR = 0.7


@dataclass(frozen=True, eq=False)
class Trial:
    """A layer's candidates at hidden pixels, with the values there and their `blocks_of`."""

    candidates: Candidates
    truth: Array
    blocks: Labels


@dataclass(frozen=True, eq=False)
class Blend:
    """For one layer."""

    weights: Array
    calibration: Calibration | None = None
    #: The logarithm of the layer's usual std, and its factor beside that of the calibration.
    level: float = 0.0
    factor: float = 1.0
    #: On the hidden pixels, the RMSE over that of kriging alone.
    gain: float = np.nan

    def __call__(self, candidates: Candidates) -> tuple[Array, Array]:
        std = np.exp(candidates.log_scales[0])
        if self.calibration:
            std *= self.factor * self.calibration.factors(_relative(candidates, self.level))
        return combine(self.weights, candidates.means), std


UNTRIED = Blend(_PRIOR)


def learn_blends(trials: Mapping[int, Trial]) -> dict[int, Blend]:
    if not trials:
        return {}
    levels = {i: float(each.candidates.log_scales[0].mean()) for i, each in trials.items()}
    changes, errors = {}, {}
    for i, trial in trials.items():
        prior, unit = combine(_PRIOR, trial.candidates.means), np.exp(levels[i])
        changes[i], errors[i] = (
            (trial.candidates.means - prior) / unit,
            (trial.truth - prior) / unit,
        )
    stride = 1 + max(int(each.blocks.max()) for each in trials.values())
    blocks = np.concatenate([n * stride + each.blocks for n, each in enumerate(trials.values())])

    spreads = np.ones(len(_PRIOR))
    common = learn_corrections(_joined(changes), _joined(errors), blocks, _STACK_SPREAD * spreads)
    weights = {}
    for i, trial in trials.items():
        left = errors[i] - combine(common, changes[i])
        own = learn_corrections(changes[i], left, trial.blocks, _LAYER_SPREAD * spreads)
        errors[i] = left - combine(own, changes[i])
        weights[i] = _PRIOR * (1 - (common + own).sum()) + common + own

    logs = {i: _relative(trial.candidates, levels[i]) for i, trial in trials.items()}
    calibration = Calibration.learn(_joined(logs), _joined(errors), blocks, len(blocks))
    blends = {}
    for i, trial in trials.items():
        ratios = errors[i] / (np.exp(logs[i][0]) * calibration.factors(logs[i]))
        factor = calibration_factor(ratios, len(ratios) // _PIXELS_PER_ERROR)
        factor = max(factor, _LEAST_FACTOR)
        alone = (trial.truth - trial.candidates.means[0]) / np.exp(levels[i])
        gain = float(np.sqrt((errors[i] ** 2).sum() / ((alone**2).sum() + 1e-300)))
        blends[i] = Blend(weights[i], calibration, levels[i], factor, gain)
    return blends


def _joined(parts: dict[int, Array]) -> Array:
    return np.concatenate(list(parts.values()), axis=-1)


def _relative(candidates: Candidates, level: float) -> Array:
    logs = candidates.log_scales.copy()
    logs[0] -= level
    return logs
