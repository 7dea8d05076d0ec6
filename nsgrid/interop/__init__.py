"""Adapters for GSTools, scikit-learn and Verde. Each imports its library on first use."""

import importlib
from typing import TYPE_CHECKING, Any

from nsgrid.interop._gstools import from_gstools, to_gstools

if TYPE_CHECKING:
    from nsgrid.interop._generator import GridGenerator
    from nsgrid.interop._sklearn import GridRegressor
    from nsgrid.interop._verde import Gridder

__all__ = ["GridGenerator", "GridRegressor", "Gridder", "from_gstools", "to_gstools"]

# These inherit from the other libraries' classes, so they cannot exist without them.
_CLASSES = {"GridGenerator": "_generator", "GridRegressor": "_sklearn", "Gridder": "_verde"}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _CLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_CLASSES[name]}"), name)
