"""Gaps and packing by the CF conventions (sections 2.5.1 and 8.1), for files and DataArrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MARKERS = "_FillValue", "missing_value"
#: All the attributes that `decode` reads.
ATTRIBUTES = (
    *_MARKERS,
    *("valid_range", "valid_min", "valid_max", "scale_factor", "add_offset", "_Unsigned"),
)
#: Customary markers of gaps, such as 1e20 and the largest float32, are at least this large.
HUGE = 9.9e19


def gap_markers(attributes: Mapping[str, Any]) -> list[Any]:
    return [marker for key in _MARKERS for marker in _numbers(attributes.get(key))]


@np.errstate(all="ignore")
def marked_gaps(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.bool_]:
    gaps = np.zeros(stored.shape, dtype=bool)
    for marker in gap_markers(attributes):
        gaps |= _equals(stored, marker)
    return gaps


@np.errstate(all="ignore")
def decode(
    stored: NDArray[Any],
    attributes: Mapping[str, Any],
    nodata: float | None,
    warn: Callable[[str], None],
) -> NDArray[np.float64]:
    """Unpacked floats with NaN in the gaps. `nodata` marks further gaps, packed or unpacked."""
    gaps = marked_gaps(stored, attributes)
    if stored.dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
        stored = stored.astype(f"u{stored.dtype.itemsize}")
    else:
        outside = _outside_valid_range(stored, attributes)
        if count := np.count_nonzero(outside & ~gaps):
            warn(f"{count} values lie outside the declared valid range and are read as gaps.")
        gaps |= outside
    values = _rescale(stored, attributes)
    if nodata is not None:
        gaps |= _equals(stored, nodata) | _equals(values, nodata)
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
    if abs(float(marker)) >= HUGE:  # such markers are seldom quoted to every digit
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


def _outside_valid_range(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.bool_]:
    both = _numbers(attributes.get("valid_range"))
    low = both[:1] if both.size == 2 else _numbers(attributes.get("valid_min"))[:1]
    high = both[1:] if both.size == 2 else _numbers(attributes.get("valid_max"))[:1]
    outside = np.zeros(stored.shape, dtype=bool)
    for bound, beyond in ((low, np.less), (high, np.greater)):
        if bound.size:
            # A float bound on packed integers can only be meant in unpacked units.
            unpacked = bound.dtype.kind == "f" and stored.dtype.kind != "f"
            outside |= beyond(_rescale(stored, attributes) if unpacked else stored, bound[0])
    return outside
