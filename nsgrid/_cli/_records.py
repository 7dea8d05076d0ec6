"""What a run on many images notes of each one that it finishes, so that a rerun can skip it."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

from nsgrid._cli._console import EXPECTED_ERRORS, Report, to_json
from nsgrid._cli._sources import companions
from nsgrid._util.atomic import check_writable, write_text
from nsgrid._util.version import version
from nsgrid.io import split_raster_source

_FOLDER = ".finished"
# The options that change no result.
_INCIDENTAL = {
    *("source", "more", "layers", "output", "json", "quiet"),
    *("threads", "scheduler", "workers", "memory_limit"),
}


def input_files(source: str, options: argparse.Namespace) -> list[Path]:
    """Those that exist, of the files and Zarr stores that the work on `source` reads."""
    files = []
    for each in (source, *companions(options)):
        with contextlib.suppress(*EXPECTED_ERRORS):
            files.append(split_raster_source(each)[0].resolve())
    return files


class Record:
    """It holds while the version, the options, the inputs and the outputs are as they were."""

    def __init__(self, source: str, output: Path, options: argparse.Namespace) -> None:
        self._path = output.parent / _FOLDER / f"{output.name}.json"
        check_writable(self._path)
        settings = {name: each for name, each in vars(options).items() if name not in _INCIDENTAL}
        inputs = [[str(path), _stamp(path)] for path in input_files(source, options)]
        self._work = json.dumps([version(), source, settings, inputs], default=str, sort_keys=True)

    def recall(self) -> Report | None:
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            saved = json.loads(self._path.read_text(encoding="utf-8"))
            files = [self._path.parents[1] / name for name in saved["files"]]
            if saved["work"] == self._work and saved["stamps"] == list(map(_stamp, files)):
                return Report(saved["text"], saved["facts"], files, saved["converged"])
        return None

    def keep(self, report: Report) -> None:
        folder = self._path.parents[1].absolute()
        saved = {
            "work": self._work,
            "files": [str(path.absolute().relative_to(folder)) for path in report.files],
            "stamps": list(map(_stamp, report.files)),
            "text": report.text,
            "facts": report.facts,
            "converged": report.converged,
        }
        write_text(self._path, to_json(saved))


def _stamp(path: Path) -> Any:
    """The size and the time of the last change; None for a file that is not there."""
    try:
        states = [each.stat() for each in (path, *path.rglob("*"))]
    except OSError:
        return None
    return [sum(each.st_size for each in states), max(each.st_mtime_ns for each in states)]
