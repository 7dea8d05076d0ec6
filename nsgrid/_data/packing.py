"""Gaps and packing by the CF conventions (sections 2.5.1 and 8.1), for files and DataArrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.attributes import numbers_of, text_of

_MARKERS = "_FillValue", "missing_value"
# What rioxarray and others go by where CF's attributes are absent.
_OTHER_MARKERS = (
    *("fill_value", "nodata", "nodatavals", "NoData", "nodata_value", "NODATA_value"),
    *("NoDataValue", "FillValue", "_Fillvalue", "MissingValue", "CodeMissingValue"),
)
#: Not in any file: a reader's key for what its library puts where nothing was written.
DEFAULT_FILL = "default fill"
#: All the attributes that `decode` reads.
ATTRIBUTES = (
    *(*_MARKERS, *_OTHER_MARKERS, DEFAULT_FILL),
    *("valid_range", "valid_min", "valid_max", "scale_factor", "add_offset", "_Unsigned"),
)
#: Customary markers of gaps, such as 1e20 and the largest float32, are at least this large.
HUGE = 9.9e19


def gap_markers(attributes: Mapping[str, Any]) -> list[Any]:
    """The values, other than NaN, that stand for gaps."""

    def under(*keys: str) -> list[Any]:
        return [each for key in keys for each in numbers_of(attributes.get(key)) if each == each]

    return (under(*_MARKERS) or under(*_OTHER_MARKERS)[:1]) + under(DEFAULT_FILL)


def scale_and_offset(attributes: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = (numbers_of(attributes.get(key)) for key in ("scale_factor", "add_offset"))
    return float(scale[0]) if scale.size else 1.0, float(offset[0]) if offset.size else 0.0


def meant_type(dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> np.dtype[Any]:
    """`_Unsigned` says that integers are stored in a type of the other signedness."""
    kind = {"true": "u", "false": "i"}.get(text_of(attributes.get("_Unsigned")).lower())
    return np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype


@np.errstate(all="ignore")
def marked_gaps(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.bool_]:
    gaps = np.zeros(stored.shape, dtype=bool)
    meant = stored.astype(meant_type(stored.dtype, attributes), copy=False)
    for marker in gap_markers(attributes):
        gaps |= _equals(stored, marker)
        if meant is not stored:
            gaps |= _equals(meant, marker)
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
    meant = stored.astype(meant_type(stored.dtype, attributes), copy=False)
    values = _rescale(meant, attributes)
    outside = _outside_valid_range(stored.dtype, meant, values, attributes)
    if count := np.count_nonzero(outside & ~gaps):
        warn(f"{count} values lie outside the declared valid range and are read as gaps.")
    gaps |= outside
    if nodata is not None:
        gaps |= _equals(meant, nodata) | _equals(values, nodata)
    result = np.array(values, dtype=np.float64, order="C")
    result[gaps] = np.nan
    return result


def _equals(values: NDArray[Any], marker: float) -> NDArray[np.bool_]:
    if np.isinf(marker):
        return np.isinf(values)
    if abs(float(marker)) >= HUGE:  # such markers are seldom quoted to every digit
        return np.abs(values.astype(float) / float(marker) - 1) < 1e-5
    return values == (values.dtype.type(marker) if values.dtype.kind == "f" else marker)


def _rescale(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[Any]:
    scale, offset = (numbers_of(attributes.get(key))[:1] for key in ("scale_factor", "add_offset"))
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
    stored_type: np.dtype[Any],
    packed: NDArray[Any],
    values: NDArray[Any],
    attributes: Mapping[str, Any],
) -> NDArray[np.bool_]:
    both = numbers_of(attributes.get("valid_range"))
    low = both[:1] if both.size == 2 else numbers_of(attributes.get("valid_min"))[:1]
    high = both[1:] if both.size == 2 else numbers_of(attributes.get("valid_max"))[:1]
    unpacked = _are_unpacked([*low, *high], packed.dtype, attributes)
    outside = np.zeros(packed.shape, dtype=bool)
    for bound, beyond in ((low, np.less), (high, np.greater)):
        if not bound.size:
            continue
        if not unpacked and (stored_type.kind == "f" or bound.astype(stored_type) == bound):
            bound = bound.astype(stored_type).astype(packed.dtype)
        outside |= beyond(values if unpacked else packed, bound[0])
    return outside


def _are_unpacked(bounds: list[Any], dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> bool:
    """CF wants bounds in packed units, but some files give floats that bound the unpacked values.

    Floats are taken so unless they are whole, and far beyond all that the type can unpack to.
    """
    if dtype.kind not in "iu" or not any(isinstance(each, np.floating) for each in bounds):
        return False
    scale, offset = scale_and_offset(attributes)
    reach = abs(scale) * 2.0 ** (8 * dtype.itemsize)
    return any(each % 1 for each in bounds) or all(abs(each - offset) <= reach for each in bounds)
