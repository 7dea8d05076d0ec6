"""Each measurement has a process of its own, for the allocator's settings and a clean peak."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

# glibc reads these at start-up. Without them it returns large blocks to the system, and the page
# faults of SciPy's temporaries double its time, which would flatter every ratio.
_ALLOCATOR = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "2000000000"}
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def in_child(
    function: Callable[..., T], *arguments: Any, threads: int, first: Path | None = None
) -> T:
    """`function(*arguments)` in a new interpreter. The function must be importable by name.

    The folder `first` leads its path, and may hold an earlier nsgrid, whose `serve` then answers.
    """
    folders = sys.path if first is None else [str(first), *sys.path]
    environment = (
        os.environ
        | _ALLOCATOR
        | dict.fromkeys(_THREAD_COUNTS, str(threads))
        | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, folders))}
    )
    with tempfile.TemporaryDirectory(prefix="nsgrid-bench-") as folder:
        path = Path(folder, "call")
        with path.open("wb") as stream:
            pickle.dump((function, arguments), stream)
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()", str(path)]
        child = subprocess.run(command, env=environment, capture_output=True, check=False)
        if child.returncode:
            said = child.stderr.decode(errors="replace").strip().splitlines()
            raise ChildProcessError(
                f"The measuring process ended with status {child.returncode}: "
                + (said[-1] if said else "it may have run out of memory. Choose a smaller size.")
            )
        result, error = pickle.loads(path.read_bytes())
    if error is not None:
        raise error
    return result


def serve() -> None:
    """The child's side: replace the call in the file by its outcome."""
    path = Path(sys.argv[1])
    with path.open("rb") as stream:
        function, arguments = pickle.load(stream)
    try:
        outcome: tuple[Any, Exception | None] = function(*arguments), None
    except Exception as error:
        outcome = None, error
    path.write_bytes(pickle.dumps(outcome))


def peak_memory() -> int | None:
    """The most bytes that this process has had resident, where the system tells."""
    if sys.platform == "win32":
        return None
    if sys.platform == "linux":
        # getrusage would count the parent's peak too.
        status = Path("/proc/self/status").read_text(errors="replace")
        if figures := status.partition("VmHWM:")[2].split():
            return 1024 * int(figures[0])
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
