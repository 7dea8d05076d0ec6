"""From floats with gaps to the numbers that a file stores."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

DTYPES = "float64", "float32", "int32", "uint32", "int16", "uint16", "int8", "uint8"
# Rounding to whole numbers is harmless if they cut the values' range into this many steps.
_ENOUGH_STEPS = 100
# With fewer than this, rounding errs by more than 1% of the range.
_FEW_STEPS = 30


def as_dtype(dtype: DTypeLike | None) -> str | None:
    try:
        name = None if dtype is None else np.dtype(dtype).name
    except TypeError:
        name = ""
    if name is not None and name not in DTYPES:
        raise ValueError(f"dtype is {dtype!r}, but must be one of {', '.join(DTYPES)}.")
    return name


@dataclass(frozen=True)
class Encoding:
    """A value is `stored * scale + offset`, and `marker` stands for a gap among integers."""

    dtype: str = "float64"
    scale: float = 1.0
    offset: float = 0.0
    marker: float | None = None

    @property
    def is_float(self) -> bool:
        return np.dtype(self.dtype).kind == "f"

    @property
    def is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def is_coarse_for(self, extent: "Extent") -> bool:
        exact = self.is_float or (extent.whole and not self.is_packed)
        return not exact and 0 < extent.high - extent.low < _FEW_STEPS * abs(self.scale)

    def attributes(self) -> dict[str, Any]:
        """Those of CF."""
        marker = np.nan if self.is_float else self.marker
        found = {} if marker is None else {"_FillValue": np.dtype(self.dtype).type(marker)}
        return found | (
            {"scale_factor": self.scale, "add_offset": self.offset} if self.is_packed else {}
        )

    def encode(self, values: NDArray[Any]) -> tuple[NDArray[Any], int]:
        """The stored numbers, and how many of the values they cannot reach."""
        if self.is_float:
            with np.errstate(over="ignore"):
                stored = np.ascontiguousarray(values, self.dtype)
            return stored, int(np.count_nonzero(np.isinf(stored) & ~np.isinf(values)))
        exact = (values - self.offset) / self.scale
        limits, rounded = np.iinfo(self.dtype), np.rint(exact)
        low, high = (
            limits.min + (self.marker == limits.min),
            limits.max - (self.marker == limits.max),
        )
        stored = np.clip(rounded, low, high)
        if self.marker is not None:  # No value may turn into a gap.
            hit = stored == self.marker
            stored[hit] += np.where(exact[hit] < self.marker, -1, 1)
            stored[np.isnan(values)] = self.marker
        beyond = np.count_nonzero((rounded < low) | (rounded > high))
        return np.ascontiguousarray(stored, self.dtype), int(beyond)


@dataclass
class Extent:
    """What must be known of all the values before any is stored as an integer."""

    low: float = math.inf
    high: float = -math.inf
    whole: bool = True
    gaps: bool = False

    def add(self, values: NDArray[Any]) -> None:
        known = values[np.isfinite(values)].astype(float)
        self.low = float(known.min(initial=self.low))
        self.high = float(known.max(initial=self.high))
        self.whole &= not (known % 1).any()
        self.gaps |= bool(np.isnan(values).any())


def integer_encoding(dtype: str, extent: Extent, source: Encoding | None) -> Encoding:
    """That of the input if it can serve, so that observed pixels keep their stored numbers.

    Else whole numbers if they do the values justice, and else a scale and offset that span them.
    """
    limits = np.iinfo(dtype)
    spare = limits.min or limits.max
    if source and not source.is_float and np.can_cast(source.dtype, dtype) and source.scale:
        marker = source.marker
        if marker is None or marker % 1 or not limits.min <= marker <= limits.max:
            marker = spare if extent.gaps else None
        return replace(source, dtype=dtype, marker=marker)
    low, high = extent.low, extent.high
    if extent.whole and not extent.gaps and limits.min <= low and high <= limits.max:
        return Encoding(dtype, marker=None if spare in (low, high) else spare)
    first, last = limits.min + (spare == limits.min), limits.max - (spare == limits.max)
    if first <= low and high <= last and (extent.whole or high - low >= _ENOUGH_STEPS):
        return Encoding(dtype, marker=spare)
    scale = (high - low) / (last - first) or 1.0
    return Encoding(dtype, scale, low - first * scale, spare)
