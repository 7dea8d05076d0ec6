"""Every FFTW plan, made by pyFFTW and run from C on the caller's own arrays."""

import functools
import os
import threading
from typing import NamedTuple

import pyfftw

from nsgrid._native import core

# Measured plans are a little faster, but differ from run to run and so change the last bits.
_FLAGS = ("FFTW_ESTIMATE",)
_CACHED_LENGTHS = 64

# A child that was forked while another thread planned would find pyFFTW's lock held for ever.
_planning = threading.RLock()


def _renew_lock() -> None:
    global _planning
    _planning = threading.RLock()


os.register_at_fork(
    before=lambda: _planning.acquire(),
    after_in_parent=lambda: _planning.release(),
    after_in_child=_renew_lock,
)


class Plans(NamedTuple):
    """For two complex lines at once."""

    forward: pyfftw.FFTW
    backward: pyfftw.FFTW
    interleaved: bool


def plans_for(torus: tuple[int, int]) -> tuple[Plans, Plans]:
    with _planning:
        return _plans(torus[0]), _plans(torus[1])


# pyFFTW holds its own lock around the planner, and a plan is safe to run on several threads.
@functools.lru_cache(maxsize=_CACHED_LENGTHS)
def _plans(length: int) -> Plans:
    # FFTW vectorises along a line only if its length has enough factors of 2; else across lines.
    interleaved = length % 8 != 0
    shape, axes = ((length, 2), (0,)) if interleaved else ((2, length), (1,))
    lines, waves = (pyfftw.empty_aligned(shape, "complex128", n=64) for _ in range(2))
    forward = pyfftw.FFTW(lines, waves, axes, "FFTW_FORWARD", _FLAGS, threads=1)
    backward = pyfftw.FFTW(waves, lines, axes, "FFTW_BACKWARD", _FLAGS, threads=1)
    return Plans(forward, backward, interleaved)


def _check_binary_layout() -> None:
    if pyfftw.__version__.startswith("0.15."):
        plan = _plans(2).forward
        expected = plan.input_array.ctypes.data, plan.output_array.ctypes.data
        if core.plan_addresses(plan) == expected:
            return
    raise ImportError(
        f"nsgrid calls FFTW through the binary layout of pyFFTW 0.15, but {pyfftw.__version__} is "
        'installed and differs. Run `pip install "pyFFTW>=0.15,<0.16"`.'
    )


_check_binary_layout()
