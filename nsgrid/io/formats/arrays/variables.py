"""A file's arrays, as every library's reader presents them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.attributes import text_of

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Variable:
    """An array's header. ``load`` reads stored values; ``axes`` names each axis's coordinates."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[Index], NDArray[Any]]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    axes: tuple[str | None, ...] = ()

    def text(self, attribute: str) -> str:
        return text_of(self.attributes.get(attribute))

    def load_all(self) -> NDArray[Any]:
        return self.load((slice(None),) * len(self.shape))


@dataclass(frozen=True)
class Contents:
    #: By their paths within the file.
    variables: Mapping[str, Variable]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    data_model: str = "NETCDF4"


def base(key: str) -> str:
    return key.rpartition("/")[2]


def sibling(key: str, name: str) -> str:
    """The key of ``name`` in the group that holds ``key``."""
    group, slash, _ = key.rpartition("/")
    return group + slash + name


def find(keys: Mapping[str, Any], key: str, name: str) -> str | None:
    """The key of ``name`` in the group of ``key`` or the nearest group above it."""
    while sibling(key, name.lstrip("/")) not in keys:
        if "/" not in key:
            return None
        key = key.rpartition("/")[0]
    return sibling(key, name.lstrip("/"))
