"""Keep FFTW's planner usable in a forked child.

pyFFTW plans under a private lock. A child that is forked while another thread holds it would wait
for it for ever.
"""

import os
import sys
import threading
import time
from contextlib import AbstractContextManager

# A trial plan takes microseconds, so one that takes this long is waiting for a lost lock.
_PATIENCE_SECONDS = 10.0
_MOST_WAITS, _PAUSE_SECONDS = 3, 0.02

_planning = threading.RLock()
_forked_among_threads = False
_lock_may_be_lost = False
_spare_plan: list[object] = []


def planning() -> AbstractContextManager[bool]:
    """Hold this while making or destroying a plan: a fork waits for it."""
    return _planning


def check_planner() -> None:
    """Raise an error where planning would hang.

    A fork can wait for a plan that the host is making, but cannot keep it from starting the next.
    """
    global _lock_may_be_lost
    if not _lock_may_be_lost:
        if not _spare_plan:
            _await_planner()
        return
    trial = threading.Thread(target=_await_planner, daemon=True)
    trial.start()
    trial.join(_PATIENCE_SECONDS)
    if trial.is_alive():
        raise RuntimeError(
            "This process was forked while another thread was planning with pyFFTW, so it cannot "
            "plan a transform. Start it with multiprocessing's 'spawn' or 'forkserver' method."
        )
    _lock_may_be_lost = False


def _await_planner() -> None:
    """Wait for pyFFTW's lock, which only making or destroying a plan can do.

    Destroying comes first, since making one lifts the time limit of a plan that is under way.
    """
    _spare_plan.clear()
    pyfftw = sys.modules.get("pyfftw")
    if pyfftw is not None and hasattr(pyfftw, "FFTW") and hasattr(pyfftw, "empty_aligned"):
        line = pyfftw.empty_aligned(2, "complex128")
        _spare_plan.append(pyfftw.FFTW(line, line, flags=("FFTW_ESTIMATE",), threads=1))


def _before_fork() -> None:
    global _forked_among_threads
    _planning.acquire()
    _forked_among_threads = threading.active_count() > 1
    for _ in range(_MOST_WAITS if _forked_among_threads and not _lock_may_be_lost else 0):
        start = time.monotonic()
        _await_planner()
        if time.monotonic() - start < _PAUSE_SECONDS:
            break
        # The host has just made a plan, and takes the lock again if it drops that one or the last.
        time.sleep(_PAUSE_SECONDS)


def _in_child() -> None:
    global _planning, _lock_may_be_lost
    _planning = threading.RLock()
    _lock_may_be_lost |= _forked_among_threads


def watch_forks() -> None:
    os.register_at_fork(
        before=_before_fork, after_in_parent=lambda: _planning.release(), after_in_child=_in_child
    )
