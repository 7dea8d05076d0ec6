"""Ctrl-C, SIGTERM and a closed terminal all end the command by unwinding it."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from nsgrid._util.scratch import remove_all_scratch

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
# `timeout` and batch systems send a signal twice, which must not cut the cleaning up short. Dask
# takes up to this long to stop a busy worker.
_GRACE_SECONDS = 5.0


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Raise `Interrupted` on each of the signals that is neither ignored nor handled already."""
    first = math.inf

    def interrupt(number: int, frame: object) -> None:
        nonlocal first
        if first == math.inf:
            first = time.monotonic()
            raise Interrupted(number)
        if time.monotonic() > first + _GRACE_SECONDS:
            remove_all_scratch()
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    defaults = signal.SIG_DFL, signal.default_int_handler
    in_main = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, interrupt)
        for number in _SIGNALS
        if in_main and signal.getsignal(number) in defaults
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
