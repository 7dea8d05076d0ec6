"""Memory, slow tasks, signals and forks."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from nsgrid.distributed import _warnings, local_client
from nsgrid.distributed._cluster import Task, results

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

# Far more than any step takes on a busy machine. Only a failing test waits this long.
PATIENCE = 180


def test_local_workers_share_all_of_the_memory():
    with local_client(1) as client:
        (worker,) = client.scheduler_info()["workers"].values()
    assert worker["memory_limit"] == distributed.system.MEMORY_LIMIT


def test_later_results_do_not_pile_up_behind_a_slow_task(client):
    made = []

    def tasks():
        for number in range(60):
            made.append(number)
            yield Task(lambda n: time.sleep(0 if n else 1.5) or n, number)

    found = results(client, tasks())
    assert next(found) == 0
    assert len(made) <= 8
    assert list(found) == list(range(1, 60))


def stopped(arguments, folder, number, group):
    """Send a signal once a scratch file exists. Gives the exit status and the standard error."""
    (folder / "temporary").mkdir()
    process = psutil.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder / "temporary")},
        start_new_session=True,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    end = time.monotonic() + PATIENCE
    while not list(folder.glob(".nsgrid-*")) and process.poll() is None and time.monotonic() < end:
        time.sleep(0.01)
    (os.killpg if group else os.kill)(process.pid, number)
    said = process.communicate(timeout=PATIENCE)[1]  # The workers hold the pipe too.
    assert not list(folder.rglob(".nsgrid-*"))
    assert not list((folder / "temporary").iterdir())
    assert "Traceback" not in said
    return process.returncode, said


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_command_and_its_workers_leaves_nothing(tmp_path, number):
    y = np.random.default_rng(0).normal(size=(64, 64)).cumsum(0)
    y[::5, ::5] = np.nan
    np.save(tmp_path / "y.npy", y)
    line = "-m nsgrid fill y.npy --tile 16 --workers 1 -o out.npy"
    status, said = stopped(line.split(), tmp_path, number, group=True)
    assert (status, said.splitlines()[-1]) == (128 + number, "nsgrid: interrupted")
    assert not list(tmp_path.glob("out*"))


WRITING = """
import pathlib, time
from nsgrid._util.scratch import scratch_beside
from nsgrid.distributed import local_client

def write():
    with scratch_beside(pathlib.Path("out")) as scratch:
        scratch.touch()
        for _ in range(1800):
            time.sleep(0.1)
"""
ON_A_WORKER = """
try:
    with local_client(1) as client:
        client.submit(write).result()
except KeyboardInterrupt:
    pass
"""


@pytest.mark.parametrize(
    ("work", "number", "group", "status"),
    [
        ("write()", signal.SIGTERM, False, -signal.SIGTERM),
        (ON_A_WORKER, signal.SIGTERM, True, -signal.SIGTERM),
        (ON_A_WORKER, signal.SIGINT, True, 0),
    ],
    ids=["script", "worker terminated", "worker interrupted"],
)
def test_a_signal_in_the_middle_of_a_write_leaves_nothing(tmp_path, work, number, group, status):
    assert stopped(["-c", WRITING + work], tmp_path, number, group)[0] == status


@pytest.mark.filterwarnings("ignore:This process")
def test_warnings_are_collected_after_a_fork_while_their_lock_was_held():
    with _warnings._lock:
        if not (child := os.fork()):
            signal.alarm(20)
            with _warnings.collected_warnings():
                os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
