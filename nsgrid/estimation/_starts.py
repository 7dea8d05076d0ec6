"""Starting values, from each process's variance and short-lag differences."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid.estimation._parameters import Space
from nsgrid.estimation._problem import Problem
from nsgrid.kernels import parameters_of, unknowns, value_of
from nsgrid.linalg import Model

# A semivariance from fewer pairs errs by more than about 40%.
_LEAST_PAIRS = 12
# Where a fit starts from an earlier one, a term that is new begins with this share of its guess.
_NEWCOMER_SHARE = 0.3


@dataclass(frozen=True)
class Variogram:
    """Rough parameters, read from Matheron's (1963) empirical semivariances at short lags."""

    variance: float
    range: float
    smoothness: float
    nugget: float
    anisotropy: float = 0.9
    angle: float = 0.1


def _semivariance(field: Array, mask: Mask, dy: int, dx: int) -> float:
    """NaN where there are too few pairs."""
    rows, columns = field.shape
    if dy >= rows or abs(dx) >= columns:
        return math.nan
    first = np.s_[: rows - dy, max(-dx, 0) : columns - max(dx, 0)]
    second = np.s_[dy:, max(dx, 0) : columns - max(-dx, 0)]
    both = mask[first] & mask[second]
    if np.count_nonzero(both) < _LEAST_PAIRS:
        return math.nan
    return float(np.mean((field[first] - field[second]) ** 2, where=both)) / 2 + 1e-12


def _axis_semivariance(field: Array, mask: Mask, lag: int) -> float:
    known = [g for d in ((lag, 0), (0, lag)) if (g := _semivariance(field, mask, *d)) > 0]
    return sum(known) / len(known) if known else math.nan


def read_variogram(field: Array, mask: Mask, space: Space) -> Variogram:
    variance = max(float(np.mean(field**2, where=mask)), 1e-8)
    lag = 1
    while math.isnan(near := _axis_semivariance(field, mask, lag)):
        lag *= 2
        if lag > max(field.shape) / 4:
            return Variogram(0.8 * variance, space.extent / 20, 0.5, 0.2 * variance)
    growth = _axis_semivariance(field, mask, 2 * lag) / near
    smoothness = 0.5 if math.isnan(growth) else min(max(math.log2(growth) / 1.6, 0.4), 1.2)
    decay = -math.log1p(-min(near / variance, 0.7))
    spacing = space.layout.grid.spacing
    pixel = math.sqrt(abs(math.prod(spacing))) if min(field.shape) > 1 else space.pixel
    length = min(0.7 * lag * pixel * decay ** (-0.5 / min(smoothness, 0.85)), space.extent / 4)
    nugget = near * (0.3 if not growth > 1.6 else 0.1 if growth < 3 else 0.02)
    directions = (space.named("angle") | space.named("anisotropy")).any()
    direction = _direction(field, mask, lag, spacing) if directions else ()
    return Variogram(variance, length, smoothness, nugget, *direction)


def _direction(
    field: Array, mask: Mask, lag: int, spacing: tuple[float, float]
) -> tuple[float, ...]:
    """(anisotropy, angle), from the covariance of the field's gradient."""
    yy, xx, rising, falling = (
        _semivariance(field, mask, lag * dy, lag * dx)
        for dy, dx in ((1, 0), (0, 1), (1, 1), (1, -1))
    )
    cross = (rising - falling) / (rising + falling) * (xx + yy) / 2
    if math.isnan(cross):
        return ()
    steps = np.array([spacing[1], spacing[0]]) / abs(spacing[0])
    values, vectors = np.linalg.eigh(np.array([[xx, cross], [cross, yy]]) / np.outer(steps, steps))
    ratio = math.sqrt(min(max(values[0] / values[1], 0.04), 0.9))
    return ratio, math.atan2(vectors[1, 0], vectors[0, 0]) % math.pi


def measure_variograms(problem: Problem, space: Space, *, pooled: bool = False) -> list[Variogram]:
    """One for each process, as if it were alone. With `pooled`, all see the whole image."""
    layout = problem.layout
    field = problem.response().reshape(layout.grid.shape)
    variograms: list[Variogram] = []
    for process, box in enumerate(layout.boxes):
        if pooled and process:
            variograms.append(variograms[0])
            continue
        assert box is not None
        weight = np.abs(layout.weight(process)[box.slices]) * layout.observed[box.slices]
        variograms.append(read_variogram(field[box.slices], weight > 0.3 * weight.max(), space))
    return variograms


def _guess(
    space: Space,
    variograms: list[Variogram],
    shared: tuple[float, float],
    local: tuple[float, float],
) -> Array:
    """`shared` and `local` are the factors on those processes' variance and range."""
    calmest = min(t.variance for t in variograms)
    values = []
    lengths: Counter[tuple[int, int]] = Counter()
    for i, (process, term, _) in enumerate(space.slots):
        name = space.descriptions[i].role
        if name is None or space.descriptions[i].start is not None:
            values.append(space.own_start(i))
            continue
        variogram = variograms[process]
        share, stretch = local if process else shared
        # The terms of a sum start at scales a factor of 4 apart, the finest first.
        count = len(space.names[process])
        spread = 4.0 ** (term - (count - 1) * 0.75)
        value = getattr(variogram, name)
        if name == "variance":
            value = share * (value if process else calmest) / count * min(spread, 1) ** 0.5
        elif name == "range":
            # Two lengths of one term start apart too, or a symmetric formula would keep them equal.
            value = min(value * stretch * spread, space.extent / 2) / 2 ** lengths[process, term]
            lengths[process, term] += 1
        elif name == "anisotropy" and "angle" not in space.names[process][term]:
            value = 1.0
        values.append(value / space.strengths[process] if name in ("variance", "nugget") else value)
    return space.clip(space.encode(np.array(values)))


def guesses(space: Space, variograms: list[Variogram]) -> list[Array]:
    """Starts that give the shared process different roles, since each leads to its own maximum."""
    if len(space.pattern) == 1 or not any(space.names[0]):
        return [_guess(space, variograms, (1, 1), (1, 1))]
    return [
        _guess(space, variograms, (0.3, 2.5), (0.7, 0.8)),
        _guess(space, variograms, (0.8, 1), (0.1, 0.3)),
        _guess(space, variograms, (0.15, 0.3), (0.9, 1.5)),
    ]


def resume(space: Space, guess: Array, earlier: Model) -> Array:
    """`guess`, with the values of an earlier model wherever it has them."""
    values = space.decode(guess)
    for i, (process, term, name) in enumerate(space.slots):
        kernel = earlier[process] if process < len(earlier) else None
        terms = kernel.terms if kernel is not None else ()
        known = terms[term] if term < len(terms) else None
        if known is None or name not in parameters_of(known) or name in unknowns(known):
            values[i] *= _NEWCOMER_SHARE if space.descriptions[i].role == "variance" else 1
        # An isotropic kernel has no direction, and the likelihood no slope in the angle there.
        elif name not in ("anisotropy", "angle") or getattr(known, "anisotropy", 1) != 1:
            values[i] = value_of(known, name)
    return space.clip(space.encode(values))
