import pickle
import sys

import pytest

from nsgrid._util import memory
from nsgrid._util.memory import available_memory, check_memory, format_bytes

GB = 10**9


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Write files of a stand-in /proc and /sys/fs/cgroup."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUP", tmp_path / "cgroup")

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
    ("size", "text"),
    [(0, "0 bytes"), (999_999, "1 MB"), (1.234e10, "12.3 GB"), (10**400, "1e+300 bytes or more")],
    ids=range(4),
)
def test_format_bytes(size, text):
    assert format_bytes(size) == text
