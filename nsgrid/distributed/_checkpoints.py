"""A folder of finished layers, each named by a hash of all that its result depends on."""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nsgrid._data.dataarrays import Frame
from nsgrid._fill import Filled
from nsgrid._result import Fit, parts_of
from nsgrid._saving import read_parts
from nsgrid._util.atomic import check_writable, replacing
from nsgrid._util.checks import count_threads
from nsgrid._util.version import version
from nsgrid.io import write_archive

_FIT, _FILL = ".nsgrid", ".npz"


def fingerprint(work: str, y: Any, options: Mapping[str, Any]) -> str:
    """The key of all resumed work. The number of threads changes no result, so it is left out."""
    settings = {name: options[name] for name in sorted(options) if name != "threads"}
    digest = hashlib.sha256()
    for part in _parts([version(), work, y, settings]):
        digest.update(hashlib.sha256(part).digest())
    return f"{work}-{digest.hexdigest()[:32]}"


def _parts(value: Any) -> Iterator[bytes]:
    if isinstance(value, Mapping):
        yield from _parts(list(value.items()))
    elif isinstance(value, list | tuple):
        yield f"list of {len(value)}".encode()
        for each in value:
            yield from _parts(each)
    elif isinstance(value, Fit):
        yield from _parts(parts_of(value).estimate.model)
    elif isinstance(value, np.random.Generator):
        yield from _parts(value.bit_generator.state)
    elif hasattr(value, "coords"):
        coordinates = {name: each.values for name, each in value.coords.items()}
        yield from _parts([value.values, value.dims, value.name, coordinates, value.attrs])
    elif hasattr(value, "labels"):
        yield from _parts(value.labels)
    elif hasattr(value, "__array__"):
        array = np.asanyarray(value)
        yield f"{array.dtype} {array.shape}".encode()
        yield repr(array.tolist()).encode() if array.dtype.hasobject else np.array(array).tobytes()
        yield np.ma.getmaskarray(array).tobytes()
    else:
        yield repr(value).encode()


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        check_writable(folder / f"fit{_FIT}")
        self._folder = folder

    def keys(self) -> frozenset[str]:
        return frozenset(path.stem for path in self._folder.glob("fi*-*.*"))

    def save(self, key: str, result: Fit | Filled) -> None:
        if isinstance(result, Fit):
            result.save(self._folder / f"{key}{_FIT}")
            return
        arrays = {"mean": result.mean, "std": result.std, "facts": json.dumps(vars(result))}
        with replacing(self._folder / f"{key}{_FILL}") as scratch:
            write_archive(scratch, {name: np.asarray(each) for name, each in arrays.items()})

    def load(self, key: str, frame: Frame) -> Fit | Filled | None:
        """None if the file cannot be read, for whatever reason: the layer is then done again."""
        with contextlib.suppress(Exception):
            if key.startswith("fit"):
                parts = read_parts(self._folder / f"{key}{_FIT}", count_threads(None))
                return Fit(parts.problem, parts.estimate, parts.frame)
            with np.load(self._folder / f"{key}{_FILL}", allow_pickle=False) as saved:
                mean, std = (saved[k].T if frame.transposed else saved[k] for k in ("mean", "std"))
                mean, std = frame.label(mean), frame.label(std, "differences", "std")
                return Filled(mean, std, **json.loads(str(saved["facts"])))
        return None
