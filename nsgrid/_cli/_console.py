"""What the command says, and its exit status. Only results go to standard output."""

import contextlib
import json
import math
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nsgrid._util.text import printable, printable_lines
from nsgrid.linalg import ConvergenceError

SUCCESS, BAD_INPUT, NO_CONVERGENCE = 0, 2, 3
EXPECTED_ERRORS = (ValueError, OSError, ImportError, MemoryError, ConvergenceError)


@dataclass(frozen=True)
class Report:
    """The outcome for one image: `text` for people, and `facts` for `--json`."""

    text: str
    facts: dict[str, Any]
    files: list[Path] = field(default_factory=list)
    converged: bool = True


def print_report(report: Report, as_json: bool) -> int:
    """Print a report, and return the exit status that it calls for."""
    files = [str(path) for path in report.files]
    if as_json:
        print(to_json(report.facts | {"files": files}))
    else:
        show(report.text + (f"\n\nWrote {printable(', '.join(files))}" if files else ""))
    if not report.converged:
        say("error", "the fit did not converge; its results are those of the last step.")
    return SUCCESS if report.converged else NO_CONVERGENCE


def show(text: str) -> None:
    """Print, escaping control characters and what the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(printable_lines(text).encode(encoding, "backslashreplace").decode(encoding))


def say(kind: str, message: object) -> None:
    line = printable(" ".join(str(message).splitlines()))
    print(f"nsgrid: {kind}: {line}", file=sys.stderr)


def report_error(error: BaseException) -> int:
    """Say one of the `EXPECTED_ERRORS` in a line, and return its exit status."""
    say("error", str(error) or "out of memory. Crop the image or resample it to larger pixels.")
    return NO_CONVERGENCE if isinstance(error, ConvergenceError) else BAD_INPUT


@contextlib.contextmanager
def warnings_as_lines() -> Iterator[None]:
    said = set()

    def say_once(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = say_once
        yield


def to_json(value: Any) -> str:
    """Strict JSON, in which an infinite or unknown number is null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
