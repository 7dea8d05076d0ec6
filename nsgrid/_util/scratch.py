"""Scratch files and folders, which outlive neither their use nor a SIGTERM."""

import contextlib
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

_in_use: set[Path] = set()
os.register_at_fork(after_in_child=_in_use.clear)


@contextlib.contextmanager
def scratch_beside(target: Path, suffix: str = "") -> Iterator[Path]:
    """An unused name in the folder of `target`. What has that stem afterwards is removed."""
    stem = target.absolute().with_name(f".nsgrid-{secrets.token_hex(6)}")
    guard_against_termination()
    _in_use.add(stem)
    try:
        yield stem.with_name(stem.name + suffix)
    finally:
        _remove(stem)
        _in_use.discard(stem)
        if not _in_use and _in_main() and signal.getsignal(signal.SIGTERM) is _terminate:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def guard_against_termination() -> None:
    """Have SIGTERM remove the scratch files first.

    A program's own handler stays, and only the main thread may set one.
    """
    if _in_main() and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)


def _in_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def remove_all_scratch() -> None:
    """For a process that is about to end in the middle of its work."""
    for stem in _in_use.copy():
        _remove(stem)


def _terminate(number: int, frame: object) -> None:
    remove_all_scratch()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    raise SystemExit(128 + number)  # The first process of a container ignores the signal.


def _remove(stem: Path) -> None:
    """A library may have put side-cars beside the file."""
    with contextlib.suppress(OSError):
        for path in list(stem.parent.glob(f"{stem.name}*")):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)
