import os
import pickle
import subprocess
import sys

import pytest

from nsgrid._util import limits
from nsgrid._util.checks import count_threads
from nsgrid._util.limits import available_memory
from nsgrid._util.memory import check_memory, format_bytes

GB = 10**9


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Write files of a stand-in /proc and /sys/fs/cgroup."""
    monkeypatch.setattr(limits, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(limits, "_CGROUP", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_cpu_quotas", limits._cpu_quotas.__wrapped__)

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")

    write("proc/meminfo", "MemTotal: 9000000 kB\nMemAvailable: 8000000 kB")
    return write


def test_refusal_gives_size_and_remedy(kernel):
    check_memory(8 * GB, "Fitting", "Crop it.")
    message = r"Fitting needs about 2\.5 TB of memory, but only 8\.19 GB is available\. Crop it\."
    with pytest.raises(MemoryError, match=message) as caught:
        check_memory(2500 * GB, "Fitting", "Crop it.")
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), ValueError)


def test_cgroup_v2_limit_of_an_ancestor_binds(kernel):
    kernel("proc/self/cgroup", "0::/jobs/one")
    kernel("cgroup/jobs/one/memory.max", "max")
    kernel("cgroup/jobs/one/memory.current", GB)
    kernel("cgroup/jobs/memory.max", 4 * GB)
    kernel("cgroup/jobs/memory.current", 3 * GB)
    kernel("cgroup/jobs/memory.stat", f"anon {2 * GB}\ninactive_file {GB}")
    assert available_memory() == 2 * GB


def test_cgroup_v1_limit_seen_from_a_container(kernel):
    kernel("proc/self/cgroup", "5:cpu:/\n4:memory:/docker/abc")
    kernel("cgroup/memory/memory.limit_in_bytes", 4 * GB)
    kernel("cgroup/memory/memory.usage_in_bytes", GB)
    assert available_memory() == 3 * GB


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no resource limits")
def test_address_space_limit_binds(kernel, monkeypatch):
    import resource

    limits = {resource.RLIMIT_AS: 3 * GB, resource.RLIMIT_DATA: resource.RLIM_INFINITY}
    monkeypatch.setattr(resource, "getrlimit", lambda which: (limits[which],) * 2)
    kernel("proc/self/status", "Name: python\nVmSize: 1000000 kB")
    assert available_memory() == 3 * GB - 1024 * 10**6


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/jobs/one", {"jobs/one/cpu.max": "max 100000", "jobs/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("3:cpu,cpuacct:/a", {"cpu/cpu.cfs_quota_us": 4000, "cpu/cpu.cfs_period_us": 1000}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 1000}, 64),
    ],
)
def test_default_threads_respect_a_cpu_quota(kernel, monkeypatch, membership, files, threads):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    kernel("proc/self/cgroup", membership)
    for name, text in files.items():
        kernel(f"cgroup/{name}", text)
    assert (count_threads(None), count_threads(7)) == (threads, 7)


UNDER_ULIMIT = """
import resource, numpy as np, nsgrid
y = np.random.default_rng(0).normal(size=(40, 40)).cumsum(0)
y[10:20, 10:20] = np.nan
size = 1024 * int(open("/proc/self/status").read().split("VmSize:")[1].split()[0])
for room in (20, 45, 70, 100, 130, 200):
    resource.setrlimit(resource.RLIMIT_AS, (size + room * 10**6, resource.RLIM_INFINITY))
    for work in (nsgrid.fit, nsgrid.fill):
        try:
            work(y, threads=16)
            print("done")
        except MemoryError as error:
            print(type(error).__name__)
"""


@pytest.mark.memory
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_work_under_ulimit_is_done_or_refused_but_never_killed():
    run = subprocess.run([sys.executable, "-c", UNDER_ULIMIT], capture_output=True, text=True)
    assert run.stdout.split() == 10 * ["MemoryLimitError"] + 2 * ["done"], run.stderr


@pytest.mark.parametrize(
    ("size", "text"),
    [(0, "0 bytes"), (999_999, "1 MB"), (1.234e10, "12.3 GB"), (10**400, "1e+300 bytes or more")],
    ids=range(4),
)
def test_format_bytes(size, text):
    assert format_bytes(size) == text
