"""Every FFTW plan, made by pyFFTW and run from C on the caller's own arrays."""

import functools

import pyfftw

from nsgrid._native import core

# Measured plans are a little faster, but differ from run to run and so change the last bits.
_FLAGS = ("FFTW_ESTIMATE",)
_CACHED_LENGTHS = 64


def plans_for(torus: tuple[int, int]) -> tuple[pyfftw.FFTW, ...]:
    """Forward and backward plans for one row of the torus, then for one column."""
    return _plan_pair(torus[1], real=True) + _plan_pair(torus[0], real=False)


# pyFFTW holds its own lock around the planner, and a plan is safe to run on several threads.
@functools.lru_cache(maxsize=_CACHED_LENGTHS)
def _plan_pair(length: int, real: bool) -> tuple[pyfftw.FFTW, pyfftw.FFTW]:
    line = pyfftw.empty_aligned(length, "float64" if real else "complex128", n=64)
    wave = pyfftw.empty_aligned(length // 2 + 1 if real else length, "complex128", n=64)
    forward = pyfftw.FFTW(line, wave, flags=_FLAGS, threads=1)
    backward = pyfftw.FFTW(wave, line, direction="FFTW_BACKWARD", flags=_FLAGS, threads=1)
    return forward, backward


def _check_binary_layout() -> None:
    if pyfftw.__version__.startswith("0.15."):
        plan = _plan_pair(2, real=True)[0]
        expected = plan.input_array.ctypes.data, plan.output_array.ctypes.data
        if core.plan_addresses(plan) == expected:
            return
    raise ImportError(
        f"nsgrid calls FFTW through the binary layout of pyFFTW 0.15, but {pyfftw.__version__} is "
        'installed and differs. Run `pip install "pyFFTW>=0.15,<0.16"`.'
    )


_check_binary_layout()
