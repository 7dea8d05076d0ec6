"""An attribute's value, whether a library gives it as text, bytes, a number or an array."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray


def text_of(attribute: Any) -> str:
    """The items of an array are joined by spaces, and None is empty."""
    if isinstance(attribute, bytes):
        try:
            attribute = attribute.decode()
        except UnicodeDecodeError:
            attribute = attribute.decode("latin-1")
    if isinstance(attribute, np.ndarray):
        joiner = "" if attribute.dtype == "S1" else " "
        return joiner.join(map(text_of, attribute.flat))
    if isinstance(attribute, list | tuple):
        return " ".join(map(text_of, attribute))
    return "" if attribute is None else str(attribute).rstrip("\0")


def numbers_of(attribute: Any) -> NDArray[Any]:
    """A vector, which is empty if the attribute holds anything but numbers."""
    try:
        array = np.ravel(attribute)
        if array.dtype.kind in "iuf":
            return array
        # CDL, from which such text is often copied, ends a float with f.
        text = re.sub(r"(?<=[\d.])f\b", "", text_of(attribute))
        return np.array(text.replace(",", " ").split(), float)
    except ValueError:
        return np.empty(0)
