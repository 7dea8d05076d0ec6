"""The search for the number of regions: split one, polish all, join what is alike, and repeat."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from nsgrid._util.checks import Mask
from nsgrid._util.progress import Report, silent
from nsgrid.partition._canvas import Canvas
from nsgrid.partition._moves import least_size, polish, reassign, refit
from nsgrid.partition._segmentation import Segmentation, doubt_about_levels, unevenness_of_split
from nsgrid.partition._splits import (
    sides_of_curves,
    split_along_foam,
    split_by_level,
    split_by_texture,
    split_off,
)
from nsgrid.partition._texture import first_guess

#: Like `map`, and possibly on several threads.
Mapper: TypeAlias = Callable[..., Iterable[Any]]
_Proposal: TypeAlias = Callable[[np.random.Generator], Segmentation | None]

# The blurs from which splits by texture start, in pixels, for a region of up to _USUAL_SIZE.
_WIDTHS = (4.0, 10.0)
_USUAL_SIZE = 16_000
# In a larger region a foam doubles the time, and the boundary comes out no better.
_MOST_FOR_FOAM = 20_000
_FOAM_ROUNDS, _PATIENCE = 5, 2
# The smooth curves that are polished and judged.
_CURVES = 3
# A split leaves no doubt if it gains this much for each unit of its length.
_PLAIN = 2.0
# A split that loses less than this may yet pay once it is polished.
_HOPE = 8.0
# The least gain that counts as progress.
_LEAST_GAIN = 5.0
# Sweeps of annealing.
_QUICK, _SLOW = 20, 40


def search(
    canvas: Canvas, most: int, rng: np.random.Generator, run: Mapper = map, report: Report = silent
) -> Iterator[tuple[Segmentation, float]]:
    """Yield ever better segmentations with at most `most` regions, from one region onwards.

    With each comes its gain in penalised log-likelihood over the one before.
    """
    state = refit(canvas, canvas.blank, [first_guess(canvas)], [0], steps=20)
    yield state, 0.0
    settled: list[Mask] = []
    for attempt in range(3 * most + 2):
        report("Finding regions", 1 - 0.8**attempt)
        label = _next_to_split(state, settled)
        if label is None:
            break
        trial = _best_split(state, label, rng, run)
        if trial is not None and _gain(state, trial) > -_HOPE * state.unevenness**2:
            trial = _join_alike(_settle(trial, rng, run), most, run)
        grew = trial is not None and len(trial) > len(state)
        gain = _gain(state, trial) if trial and len(trial) <= most else 0
        if not (grew and gain > 0):
            settled.append(state.labels == label)
        if trial and gain > (0 if grew else _LEAST_GAIN):
            state = refit(canvas, trial.labels, trial.textures, range(len(trial)), steps=4)
            yield state, gain
    if len(state) > 1:
        final = _settle(state, rng, run)
        if (gain := _gain(state, final)) > 0:
            yield final, gain


def _gain(old: Segmentation, new: Segmentation) -> float:
    """The fall in energy. A missing boundary makes a segmentation uneven, so the evener judges."""
    if len(old) == len(new):
        unevenness = min(old.unevenness, new.unevenness)
        return old.shape_energy(unevenness) - new.shape_energy(unevenness)
    unevenness = unevenness_of_split(*sorted((old, new), key=len))
    doubt = doubt_about_levels(old, new) if len(old) == 1 else 0
    return old.energy(unevenness) - new.energy(unevenness) - doubt


def _best(states: Iterable[Segmentation]) -> Segmentation:
    states = list(states)
    unevenness = min(state.unevenness for state in states)
    return min(states, key=lambda state: state.shape_energy(unevenness))


def _next_to_split(state: Segmentation, settled: list[Mask]) -> int | None:
    """The largest region that is unlike all those that could not be split."""
    for label in np.argsort(-state.sizes, kind="stable"):
        inside = state.labels == label
        slack = 0.15 * np.count_nonzero(inside)
        if state.sizes[label] >= 2 * least_size(state.canvas.n_covariates) and all(
            np.count_nonzero(inside ^ old) > slack for old in settled
        ):
            return int(label)
    return None


def _best_split(
    state: Segmentation, label: int, rng: np.random.Generator, run: Mapper
) -> Segmentation | None:
    """Split by level and by texture. While some doubt is left, try curves, and then foams."""
    size, unevenness, new = state.sizes[label], state.unevenness, len(state)

    def polished(propose: _Proposal, stream: np.random.Generator) -> Segmentation | None:
        cut = propose(stream)
        cut = cut and polish(cut, [label, new], math.sqrt(unevenness), stream, _QUICK)
        return cut.measured() if cut and len(cut) > new else None

    def leader(best: Segmentation | None, *proposals: _Proposal) -> Segmentation | None:
        cuts = best, *run(polished, proposals, _streams(rng, len(proposals)))
        made = [cut for cut in cuts if cut]
        paying = [cut for cut in made if _gain(state, cut) > 0]
        return _best(paying) if paying else max(made, key=partial(_gain, state), default=None)

    def plain(cut: Segmentation) -> bool:
        return bool(_gain(state, cut) > _PLAIN * unevenness * cut.lengths[label, new])

    def steady(split: Callable[..., Segmentation | None], *arguments: Any) -> _Proposal:
        return lambda _: split(state, label, *arguments)

    stretch = max(size / _USUAL_SIZE, 1) ** 0.3
    by_texture = (steady(split_by_texture, width * stretch) for width in _WIDTHS)
    best = leader(None, steady(split_by_level), *by_texture)
    if not (best and plain(best)):
        sides = sides_of_curves(state, label, _CURVES)
        best = leader(best, *(steady(split_off, side) for side in sides))
    failures = 0
    for _ in range(_FOAM_ROUNDS if size <= _MOST_FOR_FOAM else 0):
        # A foam bends so freely that it would make a split pay in pure noise.
        if not best or _gain(state, best) <= 0 or plain(best):
            break
        foam = partial(split_along_foam, state, label, best.labels == new)
        before, best = best, leader(best, foam, foam) or best
        failures += _gain(before, best) < _LEAST_GAIN * unevenness
        if failures >= _PATIENCE / unevenness**2:
            break
    return best


def _settle(state: Segmentation, rng: np.random.Generator, run: Mapper) -> Segmentation:
    """Polish all boundaries, from where they are and from a fresh sharing out."""
    unevenness = state.unevenness

    def attempt(afresh: bool, stream: np.random.Generator) -> Segmentation:
        start = reassign(state, range(len(state)), max(3, state.canvas.cell)) if afresh else state
        return polish(start, range(len(start)), unevenness, stream, _QUICK, _SLOW).measured()

    return _best(run(attempt, (False, True), _streams(rng, 2)))


def _join_alike(state: Segmentation, most: int, run: Mapper) -> Segmentation:
    """Join pairs of regions while that lowers the energy, or there are too many."""
    while len(state) > 2:

        def join(pair: tuple[int, int], state: Segmentation = state) -> Segmentation:
            small, large = sorted(pair, key=lambda k: state.sizes[k])
            labels = np.where(state.labels == small, np.int16(large), state.labels)
            return refit(state.canvas, labels, state.textures, [large], steps=3)

        trials = run(join, _likeliest_pairs(state))
        joined = min(trials, key=lambda trial: trial.energy(state.unevenness))
        if len(state) <= most and _gain(state, joined) < 0:
            break
        state = joined
    return state


def _likeliest_pairs(state: Segmentation) -> list[tuple[int, int]]:
    """The pairs in which one region loses least by taking the other's texture."""
    losses = np.empty((len(state), len(state)))
    for a in range(len(state)):
        pixels = state.pixels(a)
        sample = np.ascontiguousarray(pixels[:: len(pixels) // 1000 + 1])
        costs = np.array([state.canvas.patches.costs(t, sample).mean() for t in state.textures])
        losses[a] = (costs - costs[a]) * len(pixels)
    losses = np.minimum(losses, losses.T) - 2 * state.unevenness * state.lengths
    return sorted(itertools.combinations(range(len(state)), 2), key=lambda pair: losses[pair])[:4]


def _streams(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """A generator for each job, so that the order in which jobs run does not matter."""
    return [np.random.default_rng(seed) for seed in rng.integers(2**63, size=count)]
