"""The memory check for work that uses the compiled kernels and BLAS."""

import functools

import numpy as np
import scipy.linalg

from nsgrid._native import core
from nsgrid._util.checks import count_threads
from nsgrid._util.limits import BYTES_PER_THREAD, address_room
from nsgrid._util.memory import check_memory, require_room

# Measured: at most 33 MB for the extension with pyFFTW, and a buffer of 34 MB for each of the
# OpenBLAS in NumPy and that in SciPy. The rest is for other builds.
_LIBRARY_BYTES = 128 * 10**6
# FFTW's plans, and the sample of pixels that a search starts from, however small the grid is.
_FIXED_BYTES = 32 * 10**6
# OpenBLAS multiplies smaller matrices without its buffer.
_BUFFERED_SIDE = 256


def check_room(n_bytes: float, what: str, remedy: str) -> None:
    """As `check_memory`, but count what the libraries and threads will take of `ulimit -v`.

    OpenBLAS and FFTW end the process when an allocation fails, so they must never be the ones to
    meet that limit.
    """
    if address_room() is not None:
        needed = n_bytes + _FIXED_BYTES + BYTES_PER_THREAD * (count_threads(None) - 1)
        remedy = f"{remedy} Or raise the limit of ulimit -v or -d."
        if not _map_libraries.cache_info().currsize:
            require_room(needed + _LIBRARY_BYTES, address_room() or 0, what, remedy)
            _map_libraries()
        require_room(needed, address_room() or 0, what, remedy)
    check_memory(n_bytes, what, remedy)


@functools.cache
def _map_libraries() -> None:
    core.__file__  # noqa: B018
    square = np.eye(_BUFFERED_SIDE)
    scipy.linalg.blas.dgemm(1, square, square @ square)
