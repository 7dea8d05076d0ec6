"""Refuse work that cannot fit in memory, before anything is allocated."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# Requests below this size are not worth the system calls of a check.
_ALWAYS_FITS = 16 * 2**20
_PROC = Path("/proc")
_CGROUP = Path("/sys/fs/cgroup")

#: About what each kind of work needs at its peak, for each pixel of the grid.
BYTES_PER_PIXEL = {
    "read": 24,  # the stored values, their float64 copy, and a few masks
    "read to fit": 500,  # less than any fit, so that a header can rule one out
    "operator": 120,  # with its preconditioner and one solve
    "scene": 200,
    "simulate": 550,
    "tile": 600,  # to fit or fill one, on a worker
    "points": 650,  # to model the grid that scattered points span
    "predict": 750,
    "fill": 750,
    "denoise": 900,
}
#: What an operator needs besides, for each pixel of the embedding.
BYTES_PER_EMBEDDED_PIXEL = 40


def bytes_to_fit(pixels: int, embedded: int, probes: int, coefficients: int) -> int:
    return (440 + 10 * probes + 24 * max(coefficients, 4)) * pixels + 60 * embedded


def bytes_to_find_regions(pixels: int, layers: int, threads: int) -> int:
    return (200 + 24 * layers + 40 * threads) * pixels


class MemoryLimitError(MemoryError, ValueError):
    """The work asked for needs more memory than this process can have."""


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `MemoryLimitError` unless ``n_bytes`` more can be allocated.

    ``what`` is the subject of the message, such as "Fitting a 9000 x 9000 grid", and
    ``remedy`` is a whole sentence.
    """
    if n_bytes < _ALWAYS_FITS:
        return
    available = available_memory()
    if n_bytes > available:
        raise MemoryLimitError(
            f"{what} needs about {format_bytes(n_bytes)} of memory, but only "
            f"{format_bytes(available)} is available. {remedy}"
        )


def available_memory() -> int:
    """Bytes left under the tightest of the system's, the cgroups' and the process's limits."""
    return max(0, min([sys.maxsize, *_system_room(), *_cgroup_room(), *_rlimit_room()]))


def format_bytes(n_bytes: float) -> str:
    """Spell a size in decimal units, such as ``2.5 GB``."""
    if n_bytes > 1e300:
        return "1e+300 bytes or more"
    units = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")
    rounded = float(f"{n_bytes:.3g}")
    power = min(int(math.log10(max(rounded, 1)) // 3), len(units) - 1)
    return f"{rounded / 1000**power:.3g} {units[power]}"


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
    try:
        memberships = (_PROC / "self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        controllers, _, group = membership.partition(":")[2].partition(":")
        if not controllers:
            root, limit, usage = _CGROUP, "memory.max", "memory.current"
        elif "memory" in controllers.split(","):
            root, limit, usage = (
                _CGROUP / "memory",
                "memory.limit_in_bytes",
                "memory.usage_in_bytes",
            )
        else:
            continue
        # A limit on any ancestor binds too, and a container sees its own group as the root.
        relative = Path(group.lstrip("/"))
        for folder in (root / part for part in (relative, *relative.parents)):
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            except (OSError, ValueError):  # no such group, or the limit is "max"
                continue
            # The usage counts cached file pages, which the kernel gives back on demand.
            stat = _fields(folder / "memory.stat")
            prefix = "total_" if "total_inactive_file" in stat else ""
            yield room + sum(stat.get(prefix + key, 0) for key in ("inactive_file", "active_file"))


def _rlimit_room() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    for limit, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        soft = resource.getrlimit(limit)[0]
        if soft != resource.RLIM_INFINITY:
            yield soft - 1024 * _fields(_PROC / "self/status").get(field, 0)
