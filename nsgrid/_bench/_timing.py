"""Warm up, repeat, and keep every time."""

import time
from collections.abc import Callable
from typing import Any

#: Does the untimed part of one run, and gives the part to time.
Prepare = Callable[[], Callable[[], Any]]

# Quick work is repeated for this many seconds, and slow work no longer than the second figure.
_LEAST_SECONDS = 0.3
_MOST_SECONDS = 10.0
# Warming up changes a run of this length by less than its noise, so such a first run counts.
_LONG_RUN = 5.0


def time_runs(
    prepare: Prepare, repeats: int, clock: Callable[[], float] = time.perf_counter
) -> tuple[list[float], Any]:
    """(the seconds of each run after the warm-up, the last run's result)."""
    result = None

    def run() -> float:
        nonlocal result
        result = None  # Two results at once would raise the peak memory.
        work = prepare()
        start = clock()
        result = work()
        return clock() - start

    first = run()
    times = [first] if first >= _LONG_RUN else []
    start = clock() - sum(times)
    while clock() - start < (_MOST_SECONDS if len(times) < repeats else _LEAST_SECONDS):
        times.append(run())
    return times, result
