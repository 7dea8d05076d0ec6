"""What a run on many images notes of each one that it finishes, so that a rerun can skip it."""

import contextlib
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nsgrid._util.atomic import check_writable, write_text
from nsgrid.distributed._fingerprint import fingerprint

_FOLDER = ".finished"


class Record:
    """It holds while the work's `fingerprint` and the files written are as they were."""

    def __init__(self, output: Path, inputs: Iterable[Path], options: Mapping[str, Any]) -> None:
        self._path = output.parent / _FOLDER / f"{output.name}.json"
        check_writable(self._path)
        self._work = fingerprint("files", [_identity(path) for path in inputs], options)

    def recall(self) -> tuple[list[Path], str] | None:
        """What `keep` was given, if it still holds."""
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            saved = json.loads(self._path.read_text(encoding="utf-8"))
            files = [self._path.parents[1] / name for name in saved["files"]]
            if saved["work"] == self._work and saved["stamps"] == list(map(_stamp, files)):
                return files, saved["note"]
        return None

    def keep(self, files: Sequence[Path], note: str) -> None:
        folder = self._path.parents[1].absolute()
        saved = {
            "work": self._work,
            "files": [str(path.absolute().relative_to(folder)) for path in files],
            "stamps": list(map(_stamp, files)),
            "note": note,
        }
        write_text(self._path, json.dumps(saved))


def _identity(path: Path) -> list[Any]:
    """Of an input, or of each file in a store.

    A copy or an editor may keep a file's size and time of change, but not that of its inode.
    """
    found: list[Any] = [path]
    for each in (path, *sorted(path.rglob("*"))):
        with contextlib.suppress(OSError):
            state = each.stat()
            found.append(f"{each} {state.st_size} {state.st_mtime_ns} {state.st_ctime_ns}")
    return found


def _stamp(path: Path) -> Any:
    """The size and the time of the last change; None for a file that is not there."""
    try:
        states = [each.stat() for each in (path, *path.rglob("*"))]
    except OSError:
        return None
    return [sum(each.st_size for each in states), max(each.st_mtime_ns for each in states)]
