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


def undeclared_nodata(values: NDArray[np.float64]) -> Iterator[str]:
    """A message for each extreme value that is a customary marker and stands apart."""
    finite = np.isfinite(values)
    if not finite.any():
        return
    for extreme in sorted(set(_extremes(values, finite))):
        size = abs(extreme)
        if not (size >= HUGE or size in _INTEGER_LIMITS or _NINES.fullmatch(f"{size:.7g}")):
            continue
        others = finite & (values != extreme)
        if not others.any():
            continue
        count = np.count_nonzero(values == extreme)
        low, high = _extremes(values, others)
        distance = max(low - extreme, extreme - high)
        # Data can be huge themselves, so a size that is no marker in itself must dwarf them.
        margin = 1e6 if size >= HUGE else 0.5 if count == 1 else 0.05
        if distance > margin * (high - low) or (extreme < 0 <= low and size < HUGE):
            spelled = f"{extreme:.10g}" if size in _INTEGER_LIMITS else f"{extreme:.7g}"
            yield (
                f"the value {spelled}, in {count} of the pixels, lies far from the others "
                f"({low:.4g} to {high:.4g}). If it marks gaps, pass --nodata={spelled} "
                f"(in Python, nodata={spelled})."
            )


def _extremes(values: NDArray[np.float64], where: NDArray[np.bool_]) -> tuple[float, float]:
    return (
        float(values.min(where=where, initial=np.inf)),
        float(values.max(where=where, initial=-np.inf)),
    )
