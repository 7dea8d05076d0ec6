"""Collect a task's warnings, so that the user gets them and not a worker's log."""

import contextlib
import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

# `catch_warnings` is not thread-safe, so all the tasks of a worker share one, which sorts the
# warnings by thread.
_lock = threading.Lock()
_catcher = contextlib.ExitStack()
_by_thread: dict[int, list[Warning]] = {}


def _renew_in_child() -> None:
    """Only the thread that forked lives on, and another may have held the lock."""
    global _lock
    _lock = threading.Lock()
    for thread in _by_thread.keys() - {threading.get_ident()}:
        del _by_thread[thread]
    if not _by_thread:
        _catcher.close()


os.register_at_fork(after_in_child=_renew_in_child)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    found: list[Warning] = []
    thread = threading.get_ident()
    with _lock:
        if not _by_thread:
            _start_catching()
        outer, _by_thread[thread] = _by_thread.get(thread), found
    try:
        yield found
    finally:
        with _lock:
            del _by_thread[thread]
            if outer is not None:
                _by_thread[thread] = outer
            if not _by_thread:
                _catcher.close()


def to_plain(said: Iterable[Warning]) -> list[list[str]]:
    """For JSON."""
    return [[type(each).__module__, type(each).__name__, str(each)] for each in said]


def from_plain(rows: Iterable[Sequence[str]]) -> list[Warning]:
    """A file can have no module imported: a category that is not loaded becomes UserWarning."""
    said = []
    for module, name, message in rows:
        kind = vars(sys.modules[module]).get(name) if module in sys.modules else None
        known = isinstance(kind, type) and issubclass(kind, Warning)
        said.append(kind(message) if kind and known else UserWarning(message))
    return said


def _start_catching() -> None:
    _catcher.enter_context(warnings.catch_warnings())
    show = warnings.showwarning

    def sort(message: Any, *details: Any, **options: Any) -> None:
        if (found := _by_thread.get(threading.get_ident())) is None:
            show(message, *details, **options)
        elif str(message) not in map(str, found):
            found.append(message)

    for category in (UserWarning, RuntimeWarning):
        warnings.simplefilter("always", category)
    warnings.showwarning = sort
