"""The memory and the cores that the system, a container and `ulimit` leave this process."""

import contextlib
import functools
import math
import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

_PROC = Path("/proc")
_CGROUP = Path("/sys/fs/cgroup")

#: The addresses that a thread reserves: 8 MiB of stack, and 64 MiB for its heap in glibc.
BYTES_PER_THREAD = 72 * 2**20
# Under `ulimit -v`, the threads may take this share of what is left. The rest is for the data.
_THREADS_SHARE = 0.25


def available_memory() -> int:
    """Bytes left under the tightest of the system's, the cgroups' and the process's limits."""
    return max(0, min([sys.maxsize, *_system_room(), *_cgroup_room(), *_rlimit_room()]))


def address_room() -> int | None:
    """Bytes left under `ulimit -v` and `ulimit -d`, which count memory that is only reserved."""
    return min((max(room, 0) for room in _rlimit_room()), default=None)


def affordable_threads(wanted: int) -> int:
    if wanted == 1 or (room := address_room()) is None:
        return wanted
    return min(wanted, 1 + int(_THREADS_SHARE * room / BYTES_PER_THREAD))


def usable_cores() -> int:
    """Those that the process may run on, but no more than a container's quota of CPU time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas()])


@functools.cache
def _cpu_quotas() -> list[int]:
    quotas = []
    for folder, unified in _cgroups("cpu"):
        names = ["cpu.max"] if unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with contextlib.suppress(OSError, ValueError):  # no such group, or the quota is "max"
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            if quota > 0 and period > 0:
                quotas.append(math.ceil(quota / period))
    return quotas


def _cgroups(controller: str) -> Iterator[tuple[Path, bool]]:
    """The folders of the groups that may limit this process, and whether each is of version 2."""
    try:
        memberships = (_PROC / "self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        controllers, _, group = membership.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            # A limit on any ancestor binds too, and a container sees its own group as the root.
            relative = Path(group.lstrip("/"))
            for root in {controllers, controller} if controllers else {""}:
                for part in (relative, *relative.parents):
                    yield _CGROUP / root / part, not controllers


def _fields(path: Path) -> dict[str, int]:
    """The ``name number`` lines of a kernel file; empty where there is no such file."""
    try:
        lines = [line.split() for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return {}
    return {row[0].rstrip(":"): int(row[1]) for row in lines if len(row) > 1 and row[1].isdigit()}


def _system_room() -> Iterator[int]:
    meminfo = _fields(_PROC / "meminfo")
    if "MemAvailable" in meminfo:
        yield 1024 * meminfo["MemAvailable"]
        return
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            yield pages * os.sysconf("SC_PAGE_SIZE")


def _cgroup_room() -> Iterator[int]:
    for folder, unified in _cgroups("memory"):
        names = ("max", "current") if unified else ("limit_in_bytes", "usage_in_bytes")
        try:
            limit, usage = (int((folder / f"memory.{name}").read_text()) for name in names)
        except (OSError, ValueError):  # no such group, or the limit is "max"
            continue
        # The usage counts cached file pages, which the kernel gives back on demand.
        stat = _fields(folder / "memory.stat")
        prefix = "total_" if "total_inactive_file" in stat else ""
        cached = sum(stat.get(prefix + key, 0) for key in ("inactive_file", "active_file"))
        yield limit - usage + cached


def _rlimit_room() -> Iterator[int]:
    for limit, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        soft = resource.getrlimit(limit)[0]
        if soft != resource.RLIM_INFINITY:
            yield soft - 1024 * _fields(_PROC / "self/status").get(field, 0)
