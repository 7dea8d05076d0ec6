"""Checks and conversions of arguments that several parts share."""

import math
import numbers
import os
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsgrid._util.limits import affordable_threads, usable_cores

Array: TypeAlias = NDArray[np.float64]
Labels: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | None

NO_VARIATION = (
    "y is constant, or is explained exactly by its regions and covariates, but a "
    "covariance can only be estimated from values that vary. Check the input."
)


def as_array(values: Any, name: str) -> NDArray[Any]:
    """An array of any type, which keeps the masks of masked arrays, in lists too."""
    if isinstance(values, str | os.PathLike):
        raise TypeError(
            f"{name} is {values!r}, but must be an array. Read a file with nsgrid.io.read first."
        )
    if hasattr(values, "origin") and hasattr(values, "values"):
        raise TypeError(
            f"{name} is a {type(values).__name__}, but must be an array. Pass its .values, and its "
            ".spacing as spacing=."
        )
    try:
        return _stacked(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def _stacked(values: Any) -> NDArray[Any]:
    if isinstance(values, list | tuple) and any(
        issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, values))
    ):
        parts = [_stacked(part) for part in values]
        return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.stack(parts)
    return np.asanyarray(values)


def as_real(values: ArrayLike, name: str) -> Array:
    """`values` as native float64, with NaN for masked entries. It may share their memory."""
    array = as_array(values, name)
    if array.dtype.kind == "c":
        raise ValueError(
            f"{name} is complex, but must be real. Pass its real part, imaginary part or modulus."
        )
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError
        if isinstance(array, np.ma.MaskedArray):
            array = np.ma.filled(array.astype(np.float64), np.nan)
        return np.require(array, np.float64, ["ALIGNED", "ENSUREARRAY"])
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} holds {array.dtype} values, but must hold real numbers. Pass a numeric array."
        ) from None


def as_finite(values: ArrayLike, name: str, remedy: str = "Replace it with a number.") -> Array:
    array = as_real(values, name)
    reject(~np.isfinite(array), array, name, f"must be finite. {remedy}")
    return array


def reject(bad: Mask, array: NDArray[Any], name: str, rule: str) -> None:
    """Raise for the first entry of `array` that is `bad`."""
    if bad.any():
        index = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        raise ValueError(f"{name}{list(index)} is {array[index]}, but {rule}")


def check_shape(array: NDArray[Any], shape: tuple[int, ...], name: str) -> None:
    if array.shape != shape:
        raise ValueError(
            f"{name} has shape {array.shape}, but must match the grid, {shape}. "
            "Pass one value per pixel, indexed as [row, column]."
        )


def as_number(value: Any, name: str, *, above: float = -math.inf, or_equal: bool = False) -> float:
    """A finite real number greater than `above`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}, but must be a real number.")
    number = float(value)
    if not (math.isfinite(number) and (number > above or (or_equal and number == above))):
        limit = f" and {'at least' if or_equal else 'above'} {above:g}" if above > -math.inf else ""
        raise ValueError(f"{name} is {value}, but must be finite{limit}.")
    return number


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}, but must be a whole number of at least {least}.")
    if int(value) < least:
        raise ValueError(f"{name} is {value}, but must be at least {least}.")
    return int(value)


def as_generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng is {rng!r}, but must be a whole number from 0 up, a numpy.random.Generator, or "
            "None for a fresh seed."
        ) from None


def check_choice(value: Any, name: str, choices: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(
            f"{name} is {value!r}, but must be one of {', '.join(map(repr, choices))}."
        )


def count_threads(threads: int | None) -> int:
    """`threads`, else OMP_NUM_THREADS, else the usable cores; fewer if `ulimit -v` is tight."""
    if threads is None:
        setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        threads = (setting.isdecimal() and int(setting)) or usable_cores()
    return affordable_threads(as_count(threads, "threads"))
