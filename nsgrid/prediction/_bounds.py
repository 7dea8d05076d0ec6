"""Keep predictions within the values that are possible, such as rain that is not negative."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from nsgrid._data.transforms import lognormal_moments
from nsgrid._util.checks import Array, as_number
from nsgrid.prediction._holdout import Z_95

#: As users give them.
GivenBounds: TypeAlias = tuple[float | None, float | None] | None

# Where the scales of counts, shares, percentages, and 8, 12, 14 and 16 bits end.
_CUSTOMARY_TOPS = 1, 100, 255, 4095, 16383, 65535
# An extreme value that this share of the pixels have, and this many, is a limit and no accident.
_PILE_SHARE, _PILE_PIXELS = 0.02, 10
# Fills that pass a bound by less than this share of the data's range do so by rounding.
_ROUNDING = 1e-6
# Beyond this many standard deviations, a normal distribution has no mass in double precision.
_FAR = 40.0
# In standard deviations: clipping further off than the first moves no mean by 1e-7 of one; and
# draws are centred at most the second beyond a bound, so that 2% of them still leave it.
_NEAR, _DEEPEST = 5, 2
_BISECTIONS = 24


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf


#: Stands for no bounds having been given, whereas (None, None) says that there are none.
UNBOUNDED = Bounds()


@dataclass(frozen=True)
class Extremes:
    """Of some values, with how many there are in all and at each extreme. They add over tiles."""

    least: float = math.inf
    most: float = -math.inf
    count: int = 0
    at_least: int = 0
    at_most: int = 0

    @classmethod
    def of(cls, values: Array) -> "Extremes":
        if not (values := values[~np.isnan(values)]).size:
            return cls()
        least, most = float(values.min()), float(values.max())
        return cls(
            least, most, values.size, int((values == least).sum()), int((values == most).sum())
        )

    def __add__(self, other: "Extremes") -> "Extremes":
        least, most = min(self.least, other.least), max(self.most, other.most)
        return Extremes(
            least,
            most,
            self.count + other.count,
            sum(each.at_least for each in (self, other) if each.least == least),
            sum(each.at_most for each in (self, other) if each.most == most),
        )


def as_bounds(bounds: Any) -> Bounds:
    if bounds is None:
        return UNBOUNDED
    if isinstance(bounds, str) or np.shape(np.array(bounds, object)) != (2,):
        raise ValueError(
            f"bounds is {bounds!r}, but must be a pair (low, high). Use None for a side that has "
            "no bound, as in (0, None)."
        )
    low, high = (
        open_end if given is None or given == open_end else as_number(given, name)
        for given, open_end, name in zip(bounds, UNBOUNDED, ("bounds[0]", "bounds[1]"), strict=True)
    )
    if not low < high:
        raise ValueError(f"bounds is {bounds!r}, but the first must be below the second.")
    return Bounds(low, high)


def count_outside(values: Array, bounds: Bounds) -> int:
    return int(np.count_nonzero((values < bounds.low) | (values > bounds.high)))


def report_outside(count: int, bounds: Bounds, stacklevel: int = 3) -> None:
    """Tell the user of measured values that contradict the bounds."""
    if count:
        warnings.warn(
            f"{count:,} measured values lie outside the bounds, {bounds.low:g} to {bounds.high:g}. "
            "They stay as they are. If they are errors, mark them as gaps.",
            stacklevel=stacklevel,
        )


def report_evident_bounds(measured: Array, fills: Array, bounds: Bounds) -> None:
    """Warn if `fills` pass a limit that the `measured` values show, and no `bounds` were given."""
    report_evident_extremes(Extremes.of(measured), Extremes.of(fills), bounds)


def report_evident_extremes(measured: Extremes, fills: Extremes, bounds: Bounds) -> None:
    if bounds is not UNBOUNDED or measured.count < _PILE_PIXELS:
        return
    least, most = measured.least, measured.most
    low, high = UNBOUNDED
    if least >= 0:
        low = 0
    elif measured.at_least >= max(_PILE_SHARE * measured.count, _PILE_PIXELS):
        low = least
    if most in _CUSTOMARY_TOPS and measured.at_most >= _PILE_PIXELS:
        high = most
    slack = _ROUNDING * (most - least)
    if fills.least < low - slack or fills.most > high + slack:
        shown = ["" if math.isinf(end) else f"{end:g}" for end in (low, high)]
        warnings.warn(
            f"The filled values pass a limit that the measured ones keep to: they run from "
            f"{fills.least:.4g} to {fills.most:.4g}. If such values are impossible, pass "
            f"bounds=({shown[0] or None}, {shown[1] or None}), or --bounds={','.join(shown)}.",
            stacklevel=4,
        )


def bounded(mean: Array, std: Array, bounds: Bounds) -> tuple[Array, Array]:
    """The mean and std of a prediction of values that cannot pass the bounds. NaN stays NaN.

    The mean is clipped, which brings it nearer to every possible value. The std is the RMS error of
    that mean under the clipped normal distribution, raised where mean ± 1.96 std would hold less
    than 95% of it.
    """
    if bounds == UNBOUNDED:
        return mean, std
    clipped = np.clip(mean, *bounds)
    unit = np.where(std > 0, std, 1)
    low, high, centre = (np.clip((end - mean) / unit, -_FAR, _FAR) for end in (*bounds, clipped))
    first, second = _clipped_moments(low, high)
    rms = np.sqrt(np.maximum(second - 2 * centre * first + centre**2, 0))
    # An interval may miss 2.5% on both sides, or reach one bound and miss 5% on the other side.
    one_sided = special.ndtri(0.95)
    half_width = np.minimum.reduce(
        [
            np.abs(centre) + Z_95,
            np.maximum(centre - low, np.minimum(one_sided, high) - centre),
            np.maximum(high - centre, centre - np.maximum(-one_sided, low)),
        ]
    )
    return clipped, std * np.maximum(rms, half_width / Z_95)


def _clipped_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean and the mean square of a standard normal variable that is clipped."""
    below, above = special.ndtr(low), special.ndtr(-high)
    at_low, at_high = (np.exp(-end * end / 2) / math.sqrt(2 * math.pi) for end in (low, high))
    first = low * below + high * above + at_low - at_high
    inner = 1 - below - above + low * at_low - high * at_high
    return first, low**2 * below + high**2 * above + inner


def shifts_before_clipping(mean: Array, std: Array, bounds: Bounds) -> Array:
    """What to add to normal draws with this mean and std, so that clipping keeps the mean.

    Clipping alone would add rain wherever it may be dry.
    """
    shifts = np.zeros(mean.shape)
    near = (std > 0) & (np.minimum(mean - bounds.low, bounds.high - mean) < _NEAR * std)
    low, high = (np.clip((end - mean[near]) / std[near], -_FAR, _FAR) for end in bounds)
    # The clipped mean rises with the shift, so the shift can be found by bisection.
    least, most = np.minimum(low - _DEEPEST, 0), np.maximum(high + _DEEPEST, 0)
    for _ in range(_BISECTIONS):
        middle = (least + most) / 2
        above = middle + _clipped_moments(low - middle, high - middle)[0] > 0
        least, most = np.where(above, least, middle), np.where(above, middle, most)
    shifts[near] = std[near] * (least + most) / 2
    return shifts


def in_data_units(mean: Array, std: Array, knee: float, bounds: Bounds) -> tuple[Array, Array]:
    """The bounded mean and std of values whose logarithms, with this knee, were predicted."""
    if knee:
        bounds = Bounds(max(bounds.low, 0), bounds.high)
    return bounded(*lognormal_moments(mean, std, knee), bounds)
