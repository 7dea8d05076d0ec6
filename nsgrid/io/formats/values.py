"""From stored numbers to floats with NaN in the gaps."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid.io._request import Request

_NINES = re.compile(r"9{2,}(\.9+|\.25)?")
_INTEGER_LIMITS = {2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1}
_HUGE = 9.9e19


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
    attributes = attributes or {}
    gaps = np.zeros(stored.shape, dtype=bool)
    with np.errstate(all="ignore"):
        for key in ("_FillValue", "missing_value"):
            for marker in _numbers(attributes.get(key)):
                gaps |= _equals(stored, marker)
        signed = stored.dtype
        if signed.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
            stored = stored.astype(f"u{signed.itemsize}")
        else:
            gaps |= _outside_valid_range(request, stored, attributes, gaps)
        values = _rescale(stored, attributes)
        if request.nodata is not None:
            gaps |= _equals(stored, request.nodata) | _equals(values, request.nodata)
        result = np.array(values, dtype=np.float64, order="C")
    result[gaps] = np.nan
    return result


def _numbers(attribute: Any) -> NDArray[Any]:
    """An attribute as a vector of numbers, which is empty if it holds none."""
    array = np.ravel(attribute)
    if array.dtype.kind in "SU":
        try:
            return array.astype(float)
        except ValueError:
            return np.empty(0)
    return array if array.dtype.kind in "iuf" else np.empty(0)


def _equals(values: NDArray[Any], marker: float) -> NDArray[np.bool_]:
    if np.isinf(marker):
        return np.isinf(values)
    if abs(float(marker)) >= _HUGE:  # such markers are seldom quoted to every digit
        return np.abs(values.astype(float) / float(marker) - 1) < 1e-5
    return values == (values.dtype.type(marker) if values.dtype.kind == "f" else marker)


def _rescale(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    scale, offset = (_numbers(attributes.get(key))[:1] for key in ("scale_factor", "add_offset"))
    given = [factor.dtype for factor in (scale, offset) if factor.size]
    if not given:
        return stored
    # CF: unpacked values have the type of the attributes, if that can hold the stored ones.
    values = stored.astype(np.result_type(np.float32, stored.dtype, *given))
    if scale.size:
        values *= scale[0]
    if offset.size:
        values += offset[0]
    return values


def _outside_valid_range(
    request: Request, stored: NDArray[Any], attributes: Mapping[str, Any], gaps: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    both = _numbers(attributes.get("valid_range"))
    low = both[:1] if both.size == 2 else _numbers(attributes.get("valid_min"))[:1]
    high = both[1:] if both.size == 2 else _numbers(attributes.get("valid_max"))[:1]
    outside = np.zeros(stored.shape, dtype=bool)
    for bound, beyond in ((low, np.less), (high, np.greater)):
        if bound.size:
            # A float bound on packed integers can only be meant in unpacked units.
            unpacked = bound.dtype.kind == "f" and stored.dtype.kind != "f"
            outside |= beyond(_rescale(stored, attributes) if unpacked else stored, bound[0])
    if count := np.count_nonzero(outside & ~gaps):
        request.warn(f"{count} values lie outside the declared valid range and are read as gaps.")
    return outside


def undeclared_nodata(values: NDArray[np.float64]) -> Iterator[str]:
    """A message for each extreme value that is a customary marker and stands apart."""
    finite = np.isfinite(values)
    if not finite.any():
        return
    for extreme in sorted(set(_extremes(values, finite))):
        size = abs(extreme)
        if not (size >= _HUGE or size in _INTEGER_LIMITS or _NINES.fullmatch(f"{size:.7g}")):
            continue
        others = finite & (values != extreme)
        if not others.any():
            continue
        count = np.count_nonzero(values == extreme)
        low, high = _extremes(values, others)
        distance = max(low - extreme, extreme - high)
        # Data can be huge themselves, so a size that is no marker in itself must dwarf them.
        margin = 1e6 if size >= _HUGE else 0.5 if count == 1 else 0.05
        if distance > margin * (high - low) or (extreme < 0 <= low and size < _HUGE):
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
