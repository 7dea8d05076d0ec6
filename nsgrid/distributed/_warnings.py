"""Collect a task's warnings, so that the user gets them and not a worker's log."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

# `catch_warnings` is not thread-safe, so all the tasks of a worker share one, which sorts the
# warnings by thread.
_lock = threading.Lock()
_catcher = contextlib.ExitStack()
_by_thread: dict[int, list[Warning]] = {}


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    found: list[Warning] = []
    with _lock:
        if not _by_thread:
            _start_catching()
        _by_thread[threading.get_ident()] = found
    try:
        yield found
    finally:
        with _lock:
            del _by_thread[threading.get_ident()]
            if not _by_thread:
                _catcher.close()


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
