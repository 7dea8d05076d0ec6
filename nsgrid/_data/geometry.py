"""The grid's shape, spacing and embedding, and the choice of FFT lengths."""

import functools
import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from nsgrid._util.checks import as_count, as_number

Pair: TypeAlias = tuple[int, int]
Spacing: TypeAlias = float | tuple[float, float]
Embedding: TypeAlias = float | tuple[int, int]
#: Whether y wraps around, and whether x does.
Wraps: TypeAlias = tuple[bool, bool]

NO_WRAPS: Wraps = False, False

# The C kernels index pixels and lags with 32-bit integers.
_MOST_PIXELS = 2**30

# FFTW's time per point for lengths of this odd factor times a power of two, relative to the best.
_FFT_COSTS = {1: 1.0, 5: 1.0, 25: 1.15, 15: 1.15, 3: 1.2, 9: 1.5, 45: 1.5, 75: 1.5}
# The lengths for which FFTW has unrolled kernels, and the lines that are quicker as two of them.
_UNROLLED = (4, 5, 6, 8, 9, 10, 12, 15, 16, 20, 25, 32, 64)
_IN_TWO_STEPS = range(40, 1000)


@dataclass(frozen=True)
class Geometry:
    """A checked grid. `torus` is the embedding on which a quasi-Matérn is periodic.

    Along an axis that `wraps`, every kernel is periodic, and the torus is that period.
    """

    shape: Pair
    spacing: tuple[float, float]
    torus: Pair
    wraps: Wraps = NO_WRAPS

    @classmethod
    def of(
        cls, shape: Any, spacing: Spacing = 1, embedding: Embedding = 1.25, wraps: Wraps = NO_WRAPS
    ) -> "Geometry":
        if np.ndim(shape) != 1 or len(shape) != 2:
            raise ValueError(f"shape is {shape!r}, but must be a pair (rows, columns).")
        size = as_count(shape[0], "shape[0]"), as_count(shape[1], "shape[1]")
        if math.prod(size) >= _MOST_PIXELS:
            raise ValueError(
                f"The grid is {size[0]}×{size[1]}, but must have under {_MOST_PIXELS:,} pixels. "
                "Work on tiles with nsgrid.distributed."
            )
        steps, (m1, m2) = as_spacing(spacing), as_torus(size, embedding)
        return cls(size, steps, (size[0] if wraps[0] else m1, size[1] if wraps[1] else m2), wraps)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def closed(self) -> Wraps:
        """The axes whose ends meet. They do not in a part of a grid that wraps."""
        return self.shape[0] == self.periods[0], self.shape[1] == self.periods[1]

    @property
    def periods(self) -> Pair:
        """0 along an axis that does not wrap."""
        return self.torus[0] * self.wraps[0], self.torus[1] * self.wraps[1]


def _as_pair(value: Any, name: str, meaning: str) -> tuple[Any, Any]:
    if np.ndim(value) == 0:
        return value, value
    if np.shape(value) != (2,):
        raise ValueError(f"{name} is {value!r}, but must be a number or a pair {meaning}.")
    return value[0], value[1]


def as_spacing(spacing: Spacing) -> tuple[float, float]:
    dy, dx = (as_number(step, "spacing") for step in _as_pair(spacing, "spacing", "(dy, dx)"))
    if dy == 0 or dx == 0:
        raise ValueError(f"spacing is {spacing!r}, but must not be 0. Pass the size of a pixel.")
    return as_length(dy, "spacing", 1e30), as_length(dx, "spacing", 1e30)


def as_length(value: float, name: str, limit: float) -> float:
    """Refuse a length whose powers would overflow."""
    if not 1 / limit <= abs(value) <= limit:
        raise ValueError(
            f"{name} is {value:g}, but its size must be between {1 / limit:g} and {limit:g}. "
            "Change the units."
        )
    return value


def as_torus(shape: Pair, embedding: Embedding) -> Pair:
    m1, m2 = _as_pair(embedding, "embedding", "(rows, columns)")
    if np.ndim(embedding) == 0:
        factor = as_number(embedding, "embedding", above=1, or_equal=True)
        return embedded_length(shape[0], factor), embedded_length(shape[1], factor)
    return as_count(m1, "embedding[0]", least=shape[0]), as_count(
        m2, "embedding[1]", least=shape[1]
    )


def embedded_length(n: int, factor: float) -> int:
    """The smallest even number ≥ factor·n with no prime factor above 5; 1 stays 1."""
    if n == 1:
        return 1
    least = math.ceil(factor * n * (1 - 1e-14))
    powers = range(least.bit_length())
    return min(_double_until(2 * 3**a * 5**b, least) for a in powers for b in powers)


def _double_until(length: int, least: int) -> int:
    return length << (int(least - 1) // length).bit_length()


@functools.lru_cache(maxsize=1024)
def two_steps(length: int) -> Pair | None:
    """The factors by which a line is best transformed (see csrc/core/fft.h), if it has such."""
    if length not in _IN_TWO_STEPS or length.bit_count() == 1:
        return None
    return min(
        ((a, b) for a in _UNROLLED for b in _UNROLLED if a * b == length and a >= b), default=None
    )


def fft_cost(length: int) -> float:
    """The time to transform a line, in points of the quickest lengths."""
    if steps := two_steps(length):
        return length * (1.15 if 25 in steps else 1.03)
    return length * _FFT_COSTS.get(length // (length & -length), 1.5)


@functools.lru_cache(maxsize=1024)
def fast_length(least: int, otherwise: int | None = None) -> int:
    """The quickest FFT length of at least `least`, or `otherwise` if that is quicker still."""
    lengths = [1] if least == 1 else [_double_until(2 * odd, least) for odd in _FFT_COSTS]
    return min(lengths if otherwise is None else [otherwise, *lengths], key=fft_cost)
