"""Independent jobs side by side, so that the cores stay busy while Python and NumPy work."""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeAlias

from nsgrid._util.progress import Report
from nsgrid.linalg import Layout

#: It reports now and then, which is also where it is stopped if another job fails.
Job: TypeAlias = Callable[[Report], Any]


def side_by_side(
    jobs: Sequence[Job], layouts: Sequence[Layout], most: int, report: Report
) -> list[Any]:
    """The results of the jobs, which start in order, at `most` so many at once.

    They work on `layouts`, which get the threads that no job needs for itself. Only the caller's
    thread calls `report`.
    """
    return _Crew(jobs, layouts, report).run(min(most, layouts[0].threads, len(jobs)))


class _Crew:
    def __init__(self, jobs: Sequence[Job], layouts: Sequence[Layout], report: Report) -> None:
        self._waiting = list(enumerate(jobs))[::-1]
        self._layouts, self._threads, self._report = layouts, layouts[0].threads, report
        self._results: list[Any] = [None] * len(jobs)
        self._shares = [0.0] * len(jobs)
        self._failures: list[BaseException] = []
        self._lock, self._caller, self._busy = threading.Lock(), threading.get_ident(), 0

    def run(self, count: int) -> list[Any]:
        helpers = []
        with contextlib.suppress(RuntimeError):  # The system may refuse a thread.
            for _ in range(count - 1):
                (helper := threading.Thread(target=self._work)).start()
                helpers.append(helper)
        try:
            self._work()
            # An interrupt does not wait for the others, which stop at their next report.
            for helper in helpers:
                while helper.is_alive() and not self._failures:
                    helper.join(0.1)
        except BaseException as error:
            self._failures.insert(0, error)
        if self._failures:
            raise self._failures[0]
        return self._results

    def _work(self) -> None:
        self._count_busy(1)
        try:
            while not self._failures:
                with self._lock:
                    if not self._waiting:
                        break
                    number, job = self._waiting.pop()
                self._results[number] = job(functools.partial(self._note, number))
                self._shares[number] = 1
        except BaseException as error:
            self._failures.append(error)
        finally:
            self._count_busy(-1)

    def _count_busy(self, change: int) -> None:
        with self._lock:
            self._busy += change
            for layout in self._layouts:
                layout.threads = self._threads - max(self._busy - 1, 0)

    def _note(self, number: int, stage: str, done: float) -> None:
        if self._failures:
            raise CancelledError
        self._shares[number] = done
        if threading.get_ident() == self._caller:
            self._report(stage, sum(self._shares) / len(self._shares))
