"""Parts of a stack to hide, which share their place among layers as the real gaps do."""

from collections.abc import Iterator

import numpy as np

from nsgrid._util.checks import Mask
from nsgrid.prediction._holdout import hold_outs

# Layers whose gaps are at least this correlated cannot stand in for each other.
_ALIKE = 0.6
# Gaps are compared with those of this many earlier layers.
_LOOK_BACK = 32


def gap_groups(observed: Mask, wanted: Mask) -> list[int]:
    """For each layer, the first of the layers that have much the same gaps as it has."""
    gaps = ~observed[:, wanted.any(axis=0)]
    shares = gaps.sum(axis=1) / max(gaps.shape[1], 1)
    spreads = np.sqrt(shares * (1 - shares))
    groups = list(range(len(gaps)))
    for i in np.flatnonzero(spreads)[1:].tolist():
        earlier = slice(max(i - _LOOK_BACK, 0), i)
        covariances = (gaps[earlier] & gaps[i]).mean(axis=1) - shares[earlier] * shares[i]
        correlations = covariances / (spreads[earlier] * spreads[i] + 1e-12)
        if correlations.max() >= _ALIKE:
            groups[i] = groups[earlier.start + int(correlations.argmax())]
    return groups


def stack_hold_outs(
    observed: Mask, rng: np.random.Generator, wanted: Mask, groups: list[int]
) -> Iterator[Mask]:
    """Endless masks within `observed`: each layer's `hold_outs`, moved alike within a group."""
    anywhere = np.logical_or.reduce(wanted)
    while True:
        seeds, hidden = rng.integers(2**63, size=len(observed)), np.zeros_like(observed)
        for i, group in enumerate(groups):
            if np.count_nonzero(observed[i]) >= 2:
                layer_rng = np.random.default_rng(seeds[group])
                own = wanted[i] if (wanted[i] & ~observed[i]).any() else anywhere
                hidden[i] = next(hold_outs(observed[i], layer_rng, own))
        yield hidden


def hold_outs_in_turn(
    observed: Mask, rng: np.random.Generator, wanted: Mask, folds: int
) -> Iterator[Mask]:
    """Endless masks, of which each hides some of the groups, and any `folds` in a row hide all."""
    groups = gap_groups(observed, wanted)
    able = np.flatnonzero(observed.sum(axis=(1, 2)) >= 2)
    numbers = np.unique(np.array(groups)[able], return_inverse=True)[1]
    cycle = min(folds, numbers.max() + 1)
    for hidden in stack_hold_outs(observed, rng, wanted, groups):
        for turn in range(cycle):
            mask, chosen = np.zeros_like(hidden), able[numbers % cycle == turn]
            mask[chosen] = hidden[chosen]
            yield mask
