"""Refuse work that cannot fit in memory, before anything is allocated."""

import math

from nsgrid._util.limits import available_memory

# Requests below this size are not worth the system calls of a check.
_ALWAYS_FITS = 16 * 2**20

#: About what each kind of work needs at its peak, for each pixel of the grid.
BYTES_PER_PIXEL = {
    "read": 24,  # the stored values, their float64 copy, and a few masks
    "read to fit": 500,  # less than any fit, so that a header can rule one out
    "operator": 120,  # with its preconditioner and one solve
    "scene": 200,
    "simulate": 550,
    "tile": 600,  # to fit one, on a worker
    "points": 650,  # to model the grid that scattered points span
    "predict": 750,
    "fill": 750,
    "denoise": 900,
}
#: What an operator needs besides, for each pixel of the embedding.
BYTES_PER_EMBEDDED_PIXEL = 40


def bytes_to_fit(pixels: int, embedded: int, probes: int, coefficients: int) -> int:
    return (440 + 10 * probes + 24 * max(coefficients, 4)) * pixels + 60 * embedded


def bytes_to_fill_stack(layers: int, pixels: int, threads: int) -> int:
    """Each thread holds the features of the one layer that it works on."""
    return (220 * layers + (1400 + 32 * min(layers, 33)) * min(threads, layers)) * pixels


def bytes_to_find_regions(pixels: int, grids: int) -> int:
    return (400 + 40 * grids) * pixels


class MemoryLimitError(MemoryError, ValueError):
    """The work asked for needs more memory than this process can have."""


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `MemoryLimitError` unless ``n_bytes`` more can be allocated.

    ``what`` is the subject of the message, such as "Fitting a 9000 x 9000 grid", and
    ``remedy`` is a whole sentence.
    """
    if n_bytes >= _ALWAYS_FITS:
        require_room(n_bytes, available_memory(), what, remedy)


def require_room(n_bytes: float, available: int, what: str, remedy: str) -> None:
    if n_bytes > available:
        raise MemoryLimitError(
            f"{what} needs about {format_bytes(n_bytes)} of memory, but only "
            f"{format_bytes(available)} is available. {remedy}"
        )


def format_bytes(n_bytes: float) -> str:
    """Spell a size in decimal units, such as ``2.5 GB``."""
    if n_bytes > 1e300:
        return "1e+300 bytes or more"
    units = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")
    rounded = float(f"{n_bytes:.3g}")
    power = min(int(math.log10(max(rounded, 1)) // 3), len(units) - 1)
    return f"{rounded / 1000**power:.3g} {units[power]}"
