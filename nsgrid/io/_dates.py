"""The times of layers, from CF coordinates and from names, and back to CF."""

import contextlib
import datetime
import importlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_REAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"
_YEAR = r"(?<![0-9])(?P<Y>(?:19|20|21)[0-9]{2})"
_CLOCK = r"(?:[T_ -]?(?P<H>[0-9]{2})(?P<by>[:.-]?)(?P<M>[0-9]{2})(?:(?P=by)(?P<S>[0-9]{2}))?)?"
# From the most explicit: 2024-05-17 or 20240517, perhaps with a time; MODIS's A2024138; 2024-05.
_PATTERNS = (
    rf"{_YEAR}(?P<sep>[-_./]?)(?P<m>[0-9]{{2}})(?P=sep)(?P<d>[0-9]{{2}}){_CLOCK}(?![0-9])",
    rf"(?:A|doy){_YEAR}(?P<j>[0-9]{{3}})(?:\.(?P<H>[0-9]{{2}})(?P<M>[0-9]{{2}})(?![0-9]))?",
    rf"{_YEAR}[-_.](?P<m>[0-9]{{2}})(?![0-9]|[-_.][0-9])",
)


def dates_in(names: Sequence[str]) -> NDArray[Any] | None:
    """The first date in each name, if all spell one in the same way and they are not all equal."""
    for pattern in _PATTERNS:
        found = [re.search(pattern, name) for name in names]
        if all(found):
            with contextlib.suppress(ValueError):
                dates = np.array([_date(each.groupdict()) for each in found if each], "M8[us]")
                return dates if len(dates) == 1 or len(set(dates)) > 1 else None
    return None


def _date(fields: Mapping[str, str | None]) -> datetime.datetime:
    year, month, day, in_year = (int(fields.get(key) or 1) for key in "Ymdj")
    hour, minute, second = (int(fields.get(key) or 0) for key in "HMS")
    start = datetime.datetime(year, month, day, hour, minute, second)
    return start + datetime.timedelta(in_year - 1)


def decoded(values: NDArray[Any], attributes: Mapping[Any, Any]) -> NDArray[Any]:
    """Dates where the units or the digits say that these are dates, and else the values."""
    units, calendar = str(attributes.get("units", "")), str(attributes.get("calendar", "standard"))
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return values
    if " since " in units:
        with contextlib.suppress(ImportError, ValueError, OverflowError):  # as for "months since"
            dates = importlib.import_module("cftime").num2date(values, units, calendar.lower())
            if calendar.lower() in _REAL_CALENDARS:
                return np.array([each.isoformat() for each in dates], "M8[us]")
            return np.asarray(dates)
    elif not units and ((values % 1 == 0) & (values >= 10**7) & (values < 10**8)).all():
        dates = dates_in([f"{n:.0f}" for n in values])
        return values if dates is None else dates
    return values


def encoded(times: NDArray[Any]) -> tuple[NDArray[Any], dict[str, Any]]:
    """The numbers and the attributes of a CF time coordinate."""
    if times.dtype.kind == "M":
        seconds = (times.astype("M8[us]") - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
        return seconds, {"units": "seconds since 1970-01-01", "standard_name": "time", "axis": "T"}
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s"), {"units": "seconds"}
    if times.dtype.kind == "O":
        units, calendar = "seconds since 1970-01-01", getattr(times[0], "calendar", "standard")
        numbers = importlib.import_module("cftime").date2num(list(times), units, calendar)
        return np.asarray(numbers, float), {"units": units, "calendar": calendar, "axis": "T"}
    return times, {}


def spelt(times: NDArray[Any]) -> list[str]:
    """Dates as ISO 8601 has them, without a time of day where that is always midnight."""
    if times.dtype.kind == "M":
        unit: Any = "D" if (times == times.astype("M8[D]")).all() else "s"
        return list(map(str, np.datetime_as_string(times, unit)))
    return [each.isoformat() if hasattr(each, "isoformat") else str(each) for each in times]
