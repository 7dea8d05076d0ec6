"""The times of a stack's layers, as plain numbers."""

import datetime
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from nsgrid._util.checks import Array, as_array, as_finite

_TIME = re.compile(r"t|(\w*_)?(time|date|datetime|year|month|week|day|doy|hour)s?", re.IGNORECASE)
_DAY = datetime.timedelta(days=1)


def is_time(name: Hashable, values: np.ndarray, attributes: Mapping[Any, Any]) -> bool:
    """Whether a coordinate holds times, by its type, its CF attributes or its name."""
    if values.dtype.kind in "Mm" or (values.size and hasattr(values.flat[0], "timetuple")):
        return True
    declared = attributes.get("axis") == "T" or " since " in str(attributes.get("units"))
    return values.dtype.kind in "iuf" and (declared or bool(_TIME.fullmatch(str(name))))


def as_times(times: Any, count: int) -> Array:
    """Numbers as they are; dates and durations as days after the first layer's."""
    if isinstance(times, str) or (values := as_array(times, "times")).shape != (count,):
        raise ValueError(
            f"times has shape {np.shape(times)}, but must hold one time for each of the {count} "
            "layers, in their order."
        )
    try:
        if values.dtype.kind in "US" or isinstance(values[0], str):
            values = values.astype("datetime64")
        if values.dtype.kind in "Mm":
            values = values.astype(f"{values.dtype.kind}8[us]")
            values = (values - values[0]) / np.timedelta64(1, "D")
        elif hasattr(values[0], "timetuple") or isinstance(values[0], datetime.timedelta):
            values = np.array([(each - values[0]) / _DAY for each in values])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"times must be all numbers, or all dates such as '2024-05-17': {error}"
        ) from None
    return np.array(as_finite(values, "times", "Give every layer a time."))
