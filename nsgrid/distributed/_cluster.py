"""Find or start a cluster, and run tasks on it a few at a time."""

import contextlib
import itertools
import logging
import math
import os
import signal
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, TypeAlias

from nsgrid._util.checks import count_threads
from nsgrid._util.memory import MemoryLimitError, format_bytes
from nsgrid._util.optional import require
from nsgrid._util.scratch import scratch_beside

Client: TypeAlias = Any

_LOOPBACK = "127.0.0.1"
# Dask puts these in this process's environment for its workers to inherit, and leaves them there.
_WORKER_SETTINGS = "distributed.nanny.pre-spawn-environ"
_LOCAL_CONFIGURATION = {
    # Dask's own value hands each freed array back to the system, to be faulted in again.
    f"{_WORKER_SETTINGS}.MALLOC_TRIM_THRESHOLD_": None,
    # These feed only the dashboard and the logs, and cost a few percent of a core in each process.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}
_LEAST_IN_FLIGHT = 4
# Results that must come in order may run this many times the tasks in flight ahead of a slow one.
_LOOKAHEAD = 2
# Workers may join or leave during a run.
_RECOUNT_SECONDS = 1.0


@contextlib.contextmanager
def local_client(workers: int, memory_limit: Any = "auto") -> Iterator[Client]:
    """Single-threaded worker processes that listen on loopback only, with no dashboard.

    Unless `memory_limit` gives each one's bytes, they share the machine's or the container's.
    """
    distributed, dask = require("distributed", "distributed"), require("dask", "distributed")
    before = {name: os.environ.get(name) for name in dask.config.get(_WORKER_SETTINGS)}
    if memory_limit == "auto":  # To Dask, that is one core's share, however few the workers are.
        memory_limit = require("distributed.system", "distributed").MEMORY_LIMIT // workers
    temporary = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    try:
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(scratch_beside(temporary / "dask"))
            folder.mkdir(mode=0o700, parents=True)
            with _holding_signals():
                with dask.config.set(_LOCAL_CONFIGURATION | {"temporary-directory": str(folder)}):
                    cluster = stack.enter_context(_start(distributed, workers, memory_limit))
                client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
            yield client
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def _holding_signals() -> Iterator[None]:
    """Threads and processes that start in this block never get Ctrl-C; this thread gets it after.

    A terminal sends it to every process, but the workers are for their client to stop.
    """
    resource_tracker.ensure_running()  # Starting it would unblock the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start(distributed: Any, workers: int, memory_limit: Any) -> Any:
    try:
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            preload=["nsgrid.distributed._worker"],
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise RuntimeError(
            "The local cluster's workers did not start. They import the script that starts them, "
            'so its work must be under `if __name__ == "__main__":`.'
        ) from error


@contextlib.contextmanager
def connected(client: Client, n_tasks: int) -> Iterator[tuple[Client, int]]:
    """`client`, else the active one, else a local cluster; and the threads that a task may use."""
    distributed = require("distributed", "distributed")
    if client is None:
        with contextlib.suppress(ValueError):
            client = distributed.Client.current()
    if client is None:
        cores = count_threads(None)
        workers = max(min(cores, n_tasks), 1)
        with local_client(workers) as client:
            yield client, cores // workers
    elif isinstance(client, distributed.Client):
        yield client, 1  # A worker runs as many tasks at once as it was given cores.
    else:
        raise TypeError(
            f"client is {client!r}, but must be a distributed.Client. "
            "Pass Client(address) or Client(cluster)."
        )


def check_workers_memory(client: Client, n_bytes: float, remedy: str) -> None:
    """Refuse tasks of a size that would kill every worker."""
    limits = [
        each["memory_limit"] or math.inf for each in client.scheduler_info()["workers"].values()
    ]
    if n_bytes > max(limits, default=math.inf):
        raise MemoryLimitError(
            f"A tile needs about {format_bytes(n_bytes)} of memory, but a worker may use only "
            f"{format_bytes(max(limits))}. {remedy}"
        )


class Task:
    """A call to make on a worker, with Dask collections among `arguments` computed first."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        is_lazy = require("dask", "distributed").is_dask_collection
        self._lazy = {i: each for i, each in enumerate(arguments) if is_lazy(each)}
        plain = [None if i in self._lazy else each for i, each in enumerate(arguments)]
        self._call = _Call(function, plain, list(self._lazy))

    def submit(self, client: Client) -> Any:
        # Data travel inside their task. Scattered data would be lost with the worker that had them.
        limit = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
        with require("dask", "distributed").config.set(limit):
            return client.submit(self._call, *map(client.compute, self._lazy.values()), pure=False)


class _Call:
    """Keeps plain arguments from Dask, which would search them for tasks and keys."""

    def __init__(self, function: Callable[..., Any], plain: list[Any], places: list[int]) -> None:
        self._function, self._plain, self._places = function, plain, places
        self.__name__ = "nsgrid_" + function.__name__.lstrip("_")

    def __call__(self, *computed: Any) -> Any:
        filled = dict(zip(self._places, computed, strict=True))
        return self._function(*(filled.get(i, each) for i, each in enumerate(self._plain)))


def outcomes(
    client: Client, tasks: Iterable[Task], *, close: bool = False
) -> Iterator[tuple[int, Any]]:
    """Each task's number with its result or exception, as it ends.

    Only a few tasks per core are under way at once, so memory does not grow with their number.
    With `close`, no task starts far ahead of the oldest one that is still running.
    """
    distributed = require("distributed", "distributed")
    waiting = enumerate(tasks)
    running: dict[Any, tuple[int, Task]] = {}
    finished = distributed.as_completed(loop=client.loop)
    suspects: list[tuple[int, Task]] = []
    most, counted, started = 0, -math.inf, 0
    try:
        while True:
            if time.monotonic() > counted + _RECOUNT_SECONDS:
                most = max(2 * sum(client.nthreads().values()), _LEAST_IN_FLIGHT)
                counted = time.monotonic()
            if not suspects:
                room = most - len(running)
                if close and running:
                    oldest = min(number for number, _ in running.values())
                    room = min(room, oldest + _LOOKAHEAD * most - started)
                for number, task in itertools.islice(waiting, max(room, 0)):
                    started = number + 1
                    running[future := task.submit(client)] = number, task
                    finished.add(future)
            if running:
                future = next(finished)
                (number, task), outcome = running.pop(future), _outcome(future)
                if isinstance(outcome, distributed.KilledWorker):
                    suspects.append((number, task))
                else:
                    yield number, outcome
            elif suspects:
                # Dask blames all the tasks that a dying worker had. Alone, only the guilty fail.
                number, task = suspects.pop(0)
                yield number, _outcome(task.submit(client))
            else:
                return
    finally:
        for future in running:
            future.release()


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except Exception as error:
        if future.status != "error":  # The scheduler is gone, so no other task will end either.
            raise ConnectionError(f"The connection to the cluster was lost: {error}") from error
        return error
    finally:
        future.release()


def results(client: Client, tasks: Iterable[Task]) -> Iterator[Any]:
    """The results in the tasks' order, so that sums do not depend on timing. A failure raises."""
    killed = require("distributed", "distributed").KilledWorker
    early, wanted = {}, 0
    for number, outcome in outcomes(client, tasks, close=True):
        if isinstance(outcome, killed):
            raise MemoryError(
                "Every worker that took one of the tiles died, most likely for want of memory. "
                "Use smaller tiles, or give the workers more."
            ) from outcome
        if isinstance(outcome, Exception):
            raise outcome
        early[number] = outcome
        while wanted in early:
            yield early.pop(wanted)
            wanted += 1
