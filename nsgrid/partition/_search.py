"""The search for the number of regions: split one, polish all, join what is alike, and repeat."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from nsgrid._checks import Mask
from nsgrid._progress import Report, silent
from nsgrid.partition._canvas import Canvas
from nsgrid.partition._moves import least_size, polish, reassign, refit
from nsgrid.partition._segmentation import Segmentation
from nsgrid.partition._splits import split_along_jumps, split_by_texture
from nsgrid.partition._texture import first_guess

#: Like `map`, and possibly on several threads.
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_WIDTHS = (4.0, 9.0)
_FOAMS = 2
_MOST_FOR_FOAM = 150_000
_LEAST_GAIN = 5.0
_HOPE = 60.0


def search(
    canvas: Canvas, most: int, rng: np.random.Generator, run: Mapper = map, report: Report = silent
) -> Iterator[Segmentation]:
    """Yield ever better segmentations with at most `most` regions, from one region onwards."""
    state = refit(canvas, canvas.blank, [first_guess(canvas)], [0], steps=25)
    yield state
    settled: list[Mask] = []
    for attempt in range(3 * most + 2):
        report("Finding regions", 1 - 0.8**attempt)
        label = _next_to_split(state, settled)
        if label is None:
            break
        trial = _best_split(state, label, rng, run)
        if trial is not None and _gain(state, trial) > -_HOPE:
            trial = _join_alike(_settle(trial, rng, run), most, rng, run)
        if trial is not None and len(trial) <= most and _gain(state, trial) > _LEAST_GAIN:
            state = refit(canvas, trial.labels, trial.textures, range(len(trial)), steps=4)
            yield state
        else:
            settled.append(state.labels == label)
    if len(state) > 1:
        yield _settle(state, rng, run)


def _gain(old: Segmentation, new: Segmentation) -> float:
    """The fall in energy. A missing boundary makes a segmentation uneven, so the evener judges."""
    unevenness = min(old.unevenness, new.unevenness)
    return old.energy(unevenness) - new.energy(unevenness)


def _best(states: Iterable[Segmentation]) -> Segmentation:
    states = list(states)
    unevenness = min(state.unevenness for state in states)
    return min(states, key=lambda state: state.energy(unevenness))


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
    size, unevenness = state.sizes[label], state.unevenness
    widths: list[float | None] = [width * max(size / 16_000, 1) ** 0.3 for width in _WIDTHS]
    if size <= _MOST_FOR_FOAM:
        widths += [None] * _FOAMS

    def attempt(job: tuple[float | None, np.random.Generator]) -> Segmentation | None:
        width, stream = job
        if width is None:
            cut = split_along_jumps(state, label, stream)
        else:
            cut = split_by_texture(state, label, width)
        return cut and polish(cut, [label, len(state)], math.sqrt(unevenness), stream)

    results = run(attempt, zip(widths, _streams(rng), strict=False))
    cuts = [cut for cut in results if cut is not None and len(cut) > len(state)]
    return _best(cuts) if cuts else None


def _settle(state: Segmentation, rng: np.random.Generator, run: Mapper) -> Segmentation:
    """Polish all boundaries, from where they are and from a fresh sharing out."""
    unevenness = state.unevenness

    def attempt(job: tuple[bool, np.random.Generator]) -> Segmentation:
        afresh, stream = job
        start = reassign(state, range(len(state)), max(3, state.canvas.cell)) if afresh else state
        return polish(start, range(len(start)), unevenness, stream, rounds=2)

    return _best(run(attempt, zip((False, True), _streams(rng), strict=False)))


def _join_alike(
    state: Segmentation, most: int, rng: np.random.Generator, run: Mapper
) -> Segmentation:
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


def _streams(rng: np.random.Generator) -> Iterator[np.random.Generator]:
    """A generator for each job, so that the order in which jobs run does not matter."""
    while True:
        yield np.random.default_rng(rng.integers(2**63))
