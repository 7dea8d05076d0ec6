"""Logarithms of the data, and the way back from a prediction of them.

Data with zeros get a started logarithm, which is the logarithm down to a *knee* and its tangent
below: Rocke and Durbin (2003), Bioinformatics 19, 966–972, call it the log-linear hybrid.
"""

import math
import warnings
from collections import Counter

import numpy as np
from scipy import special

from nsgrid._util.checks import Array

# The knee is found from counts in bins, which can be added over tiles. They are 9% wide.
_BINS_PER_OCTAVE = 8
# As many positive values lie below the knee as there are zeros, but at most this share of them. So
# a few zeros change next to nothing, and many are not far from the small values.
_MOST_BELOW_KNEE = 0.25


def count_sizes(values: Array) -> Counter[float]:
    """For `knee_of`: how many values lie in each bin, by its lower end; 0 has all those ≤ 0."""
    with np.errstate(divide="ignore"):
        bins = np.floor(_BINS_PER_OCTAVE * np.log2(np.maximum(values[np.isfinite(values)], 0)))
    found, counts = np.unique(bins, return_counts=True)
    return Counter(
        dict(zip((2 ** (found / _BINS_PER_OCTAVE)).tolist(), counts.tolist(), strict=True))
    )


def knee_of(sizes: Counter[float]) -> float:
    """0, for the plain logarithm, if every value is positive. 1 if none is."""
    if not sizes[0]:
        return 0.0
    if not (ends := sorted(end for end in sizes if end)):
        return 1.0
    below = np.cumsum([sizes[end] for end in ends])
    return ends[np.searchsorted(below, min(sizes[0], _MOST_BELOW_KNEE * below[-1]))]


def logarithm(values: Array, knee: float = 0) -> tuple[Array, int]:
    """With gaps for the values that have none, and how many those are.

    With a knee, every value has one: those below 0 count as 0.
    """
    if knee:
        return np.log(np.maximum(values, knee)) + np.clip(values, 0, knee) / knee - 1, 0
    logs = np.log(values, out=np.full(values.shape, np.nan), where=values > 0)
    return logs, int(np.count_nonzero(values <= 0))


def knees_of(sizes: list[Counter[float]], pooled: bool) -> Array:
    """For the layers of a stack: one for all if they are one quantity, and else each its own."""
    common = knee_of(sum(sizes, Counter[float]()))
    return np.array([knee_of(each) if each and not pooled else common for each in sizes])


def logarithms(stack: Array, knees: Array) -> Array:
    return np.array([logarithm(*each)[0] for each in zip(stack, knees, strict=True)])


def exponential(logs: Array, knee: float = 0) -> Array:
    """The inverse of `logarithm`, which is never below 0."""
    if not knee:
        return np.exp(logs)
    past = logs - math.log(knee)
    return np.where(past > 0, np.exp(logs), knee * np.maximum(1 + past, 0))


def describe_knee(knee: float) -> str:
    return f"Some values are not positive, so below {knee:.3g} the logarithm is a straight line."


def report_nonpositive(count: int, prefix: str = "") -> None:
    """Tell the user what `logarithm` lost."""
    if count:
        warnings.warn(f"{prefix}--log turns {count} values <= 0 into gaps.", stacklevel=3)


def lognormal_moments(mean: Array, std: Array, knee: float = 0) -> tuple[Array, Array]:
    """The mean and the std of exp(Z), where Z is normal with this mean and std.

    Below a knee the tangent stands in for exp, also where that is negative.
    """
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        centre = np.exp(mean + std**2 / 2)
        spread = centre * np.sqrt(np.expm1(std**2))
        if knee:
            line = 1 + mean - math.log(knee)
            t = np.clip(np.nan_to_num((1 - line) / std), -40, 40)
            share, density = special.ndtr(t), std * np.exp(-t * t / 2) / math.sqrt(2 * math.pi)
            first = centre / knee * special.ndtr(std - t) + line * share - density
            second = (np.hypot(centre, spread) / knee) ** 2 * special.ndtr(2 * std - t)
            second += (line**2 + std**2) * share - density * (2 * line + std * t)
            centre = knee * first
            spread = knee * np.sqrt(np.maximum(second - first**2, 0)) * (std > 0)
    if (overflows := ~np.isnan(mean) & ~np.isfinite(spread)).any():
        raise ValueError(
            f"A pixel's logarithm is predicted with a std of {std[overflows].max():.3g}, so its "
            "moments in the data's units are too large for floats. Fill the logarithms "
            "themselves, without --log."
        )
    return centre, spread
