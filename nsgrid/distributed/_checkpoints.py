"""A folder of finished layers, each named by a hash of all that its result depends on."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nsgrid._data.dataarrays import Frame
from nsgrid._fill import Filled
from nsgrid._result import Fit
from nsgrid._saving import read_parts
from nsgrid._util.atomic import check_writable, replacing, write_text
from nsgrid._util.checks import count_threads
from nsgrid.distributed._warnings import from_plain, to_plain
from nsgrid.io import write_archive

_FIT, _FILL = ".nsgrid", ".npz"
# The folder of the warnings of the layers that gave any.
_WARNINGS = ".warnings"


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        check_writable(folder / f"fit{_FIT}")
        self._folder = folder

    def keys(self) -> frozenset[str]:
        return frozenset(path.stem for path in self._folder.glob("fi*-*.*"))

    def save(self, key: str, result: Fit | Filled, said: Sequence[Warning]) -> None:
        # The warnings go first, so that a run that is stopped leaves no result without them.
        if said:
            write_text(self._folder / _WARNINGS / key, json.dumps(to_plain(said)))
        if isinstance(result, Fit):
            result.save(self._folder / f"{key}{_FIT}")
            return
        arrays = {"mean": result.mean, "std": result.std, "facts": json.dumps(vars(result))}
        with replacing(self._folder / f"{key}{_FILL}") as scratch:
            write_archive(scratch, {name: np.asarray(each) for name, each in arrays.items()})

    def warnings(self, key: str) -> list[Warning] | None:
        """None if they cannot be read."""
        with contextlib.suppress(OSError, ValueError, TypeError):
            path = self._folder / _WARNINGS / key
            return from_plain(json.loads(path.read_bytes())) if path.exists() else []
        return None

    def load(self, key: str, frame: Frame) -> Fit | Filled | None:
        """None if the file cannot be read, for whatever reason: the layer is then done again."""
        with contextlib.suppress(Exception):
            if key.startswith("fit"):
                parts = read_parts(self._folder / f"{key}{_FIT}", count_threads(None))
                return Fit(parts.problem, parts.estimate, parts.frame, parts.origin)
            with np.load(self._folder / f"{key}{_FILL}", allow_pickle=False) as saved:
                mean, std = (saved[k].T if frame.transposed else saved[k] for k in ("mean", "std"))
                mean, std = frame.label(mean), frame.label(std, "differences", "std")
                return Filled(mean, std, **json.loads(str(saved["facts"])))
        return None
