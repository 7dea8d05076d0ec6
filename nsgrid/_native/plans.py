"""Every FFTW plan, made by pyFFTW and run from C on the caller's own arrays."""

import functools
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.geometry import two_steps
from nsgrid._native import core
from nsgrid._native.forks import check_planner, planning
from nsgrid._native.lean_pyfftw import pyfftw
from nsgrid._util.checks import Array

# Measured plans are a little faster, but differ from run to run and so change the last bits.
_FLAGS = ("FFTW_ESTIMATE",)
# Two lengths for each process of a model with 30 regions. Plans in use outlive the cache.
_CACHED_LENGTHS = 64


@dataclass
class Plans:
    """For two complex lines at once; see csrc/core/fft.h. Each step has a plan for either way."""

    interleaved: bool
    first: list[pyfftw.FFTW]
    second: list[pyfftw.FFTW] = field(default_factory=list)
    twiddles: Array | None = None

    def __del__(self) -> None:
        # Destroying a plan takes pyFFTW's lock too, on whichever thread lets go of it last.
        # When Python exits, it may have cleared this module first.
        if planning is not None:
            with planning():
                self.first.clear()
                self.second.clear()


def plans_for(torus: tuple[int, int]) -> tuple[Plans, Plans]:
    with planning():
        return _plans(torus[0]), _plans(torus[1])


# pyFFTW holds its own lock around the planner, and a plan is safe to run on several threads.
@functools.lru_cache(maxsize=_CACHED_LENGTHS)
def _plans(length: int) -> Plans:
    check_planner()
    if steps := two_steps(length):
        return _in_two_steps(*steps)
    # FFTW vectorises along a line only if its length has enough factors of 2; else across lines.
    interleaved = length % 8 != 0
    shape, axis = ((length, 2), 0) if interleaved else ((2, length), 1)
    return Plans(interleaved, _both_ways(_empty(*shape), _empty(*shape), axis))


def _in_two_steps(a: int, b: int) -> Plans:
    lines, waves = _empty(a, b, 2), _empty(b, a, 2)
    twiddles = np.exp(-2j * np.pi / (a * b) * np.outer(np.arange(b), np.arange(a)))
    first, second = _both_ways(lines, waves.swapaxes(0, 1), 0), _both_ways(waves, waves, 0)
    return Plans(True, first, second, twiddles.ravel().view(np.float64))


def _empty(*shape: int) -> NDArray[np.complex128]:
    return pyfftw.empty_aligned(shape, "complex128", n=64)


def _both_ways(
    source: NDArray[np.complex128], target: NDArray[np.complex128], axis: int
) -> list[pyfftw.FFTW]:
    return [
        pyfftw.FFTW(source, target, (axis,), direction, _FLAGS, threads=1)
        for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")
    ]


def _check_binary_layout() -> None:
    if pyfftw.__version__.startswith("0.15."):
        plan = plans_for((2, 2))[0].first[0]
        expected = plan.input_array.ctypes.data, plan.output_array.ctypes.data
        if core.plan_addresses(plan) == expected:
            return
    raise ImportError(
        f"nsgrid calls FFTW through the binary layout of pyFFTW 0.15, but {pyfftw.__version__} is "
        'installed and differs. Run `pip install "pyFFTW>=0.15,<0.16"`.'
    )


_check_binary_layout()
