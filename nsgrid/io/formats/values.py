"""From stored numbers to floats with NaN in the gaps."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.packing import HUGE, decode
from nsgrid.io._request import Request

_NINES = re.compile(r"9{2,}(\.9+|\.25)?")
_INTEGER_LIMITS = {2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1}
# Any other value is suspect if it is in this many pixels, or if it is negative and this many times
# the others' range away from them.
_LEAST_REPEATS, _LONE_MARGIN = 5, 5
# With fewer distinct values, an image is a mask or a map of classes, and any spacing is natural.
_LEAST_LEVELS = 16
# Zeros within this many of the data's smallest steps may just be the lowest count.
_LEAST_STEPS = 4
_SAMPLE = 100_000


def check_real(request: Request, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise request.error(
            "it holds complex values, but the model is for real ones. "
            "Save the real part or the magnitude."
        )
    if dtype.kind not in "biuf":
        raise request.error(f"it holds values of type {dtype}, not numbers. Save a numeric array.")


def unpack(
    request: Request, stored: NDArray[Any], attributes: Mapping[str, Any] | None = None
) -> NDArray[np.float64]:
    """Apply the CF attributes for packing and missing values, and the request's nodata."""
    check_real(request, stored.dtype)
    return decode(stored, attributes or {}, request.nodata, request.warn)


def undeclared_nodata(
    values: NDArray[np.float64], *, zeros_are_data: bool = False
) -> Iterator[str]:
    """A message for each extreme value that looks like a marker and stands apart."""
    finite = np.isfinite(values)
    if not finite.any():
        return
    for extreme in sorted(set(_extremes(values, finite))):
        size = abs(extreme)
        others = finite & (values != extreme)
        if not others.any() or (zeros_are_data and not extreme):
            continue
        count = np.count_nonzero(values == extreme)
        low, high = _extremes(values, others)
        distance = max(low - extreme, extreme - high)
        # Data can be huge themselves, so a size that is no marker in itself must dwarf them.
        margin = 1e6 if size >= HUGE else 0.5 if count == 1 else 0.05
        if size >= HUGE or size in _INTEGER_LIMITS or _NINES.fullmatch(f"{size:.7g}"):
            apart = distance > margin * (high - low) or (extreme < 0 <= low and size < HUGE)
        else:
            apart = _is_far_from_all(extreme, int(count), distance, values, others)
        if apart:
            spelled = f"{extreme:.10g}" if size in _INTEGER_LIMITS else f"{extreme:.7g}"
            yield (
                f"the value {spelled}, in {count} of the pixels, lies far from the others "
                f"({low:.4g} to {high:.4g}). If it marks gaps, pass --nodata={spelled} "
                f"(in Python, nodata={spelled})."
            )


def _is_far_from_all(
    extreme: float,
    count: int,
    distance: float,
    values: NDArray[np.float64],
    others: NDArray[np.bool_],
) -> bool:
    """For a value that is no customary marker, and so needs more against it."""
    if count < _LEAST_REPEATS and extreme >= 0:
        return False  # More likely a hot or a dead pixel.
    # The others' shape shows in a regular sample, which costs nothing beside the reading.
    step = values.size // _SAMPLE | 1
    sample = np.sort(values.flat[::step][others.flat[::step]])
    if len(distinct := np.unique(sample)) < _LEAST_LEVELS:
        return False
    with np.errstate(over="ignore"):
        if count < _LEAST_REPEATS:
            return bool(distance > _LONE_MARGIN * (sample[-1] - sample[0]))
        if extreme == 0 < sample[0]:
            # Where zeros are real, as in counts and rain, other values come close to them.
            lower_half = sample[len(sample) // 2] - sample[0]
            return bool(distance > max(lower_half, _LEAST_STEPS * np.diff(distinct).min()))
        return bool(distance > sample[-1] - sample[0])


def _extremes(values: NDArray[np.float64], where: NDArray[np.bool_]) -> tuple[float, float]:
    return (
        float(values.min(where=where, initial=np.inf)),
        float(values.max(where=where, initial=-np.inf)),
    )
