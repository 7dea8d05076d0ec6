"""Find the regular lattice that coordinates lie on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# How far from its node a coordinate may lie, in steps: rounding in print, or a stage's jitter.
TOLERANCE = 0.25
_ROUNDING = 0.06
# Within this many steps of each other, beyond their type's rounding, two positions are the same.
_SAME = 0.01


def slack(stored: NDArray[Any], step: float) -> float:
    """How far these coordinates may lie from their pixels' centres and still count as exact."""
    rounding = float(np.spacing(np.abs(stored).max())) if stored.dtype.kind == "f" else 0
    return _SAME * abs(step) + min(rounding, abs(step) / 4)


def even_step(
    stored: NDArray[Any],
    tolerance: float = TOLERANCE,
    *,
    name: str = "",
    warn: Callable[[str], None] | None = None,
) -> float | None:
    """The signed step of evenly spaced coordinates, or None if they are not.

    Longitudes, known by their `name`, may wrap around. `warn` is told of coordinates that are
    within the tolerance but not exact.
    """
    positions = stored.astype(float)
    if not np.all(np.abs(positions) < 1e300):
        return None
    if len(positions) < 2:
        return 1.0
    wraps = name.lower().startswith("lon")
    for line in (positions, np.unwrap(positions, period=360)) if wraps else (positions,):
        step = float(line[-1] - line[0]) / (len(line) - 1)
        error = np.abs(line - line[0] - step * np.arange(len(line))).max()
        exact = error <= slack(stored, step)
        if step and (exact or error <= tolerance * abs(step)):
            if warn and not exact:
                warn(
                    f"The coordinate {name!r} is uneven by up to {error / abs(step):.2g} of a "
                    "pixel, and is taken as evenly spaced. Interpolate onto a regular grid if "
                    "that matters."
                )
            return step
    return None


@dataclass(frozen=True)
class Lattice:
    """The nodes ``start + step * k`` for k below ``size``; ``error`` is in steps."""

    start: float
    step: float
    size: int
    error: float

    def index(self, positions: NDArray[np.float64]) -> NDArray[np.int64]:
        return np.rint((positions - self.start) / self.step).astype(np.int64)


def lattices(positions: NDArray[np.float64]) -> tuple[Lattice | None, Lattice | None]:
    """The lattice that gives each distinct position a node, and one that pools close ones.

    Either is None where there is no such lattice. Nodes may be vacant.
    """
    distinct = np.unique(positions)
    if len(distinct) == 1:
        return Lattice(float(distinct[0]), 1.0, 1, 0.0), None
    with np.errstate(all="ignore"):
        exact = next(filter(None, _exact_lattices(distinct)), None)
        return exact, _pooled_lattice(distinct)


def _exact_lattices(distinct: NDArray[np.float64]) -> Iterator[Lattice | None]:
    differences = np.diff(distinct)
    shortest = differences.min()
    # In sparse data, no two positions need be neighbours.
    for divisor in range(1, 11):
        yield _through(distinct, distinct, shortest / divisor, 1e-6)
    typical = differences[differences <= 1.5 * shortest].mean()
    dense = np.ptp(distinct) < 1.2 * typical * len(distinct)
    yield _through(distinct, distinct, typical, TOLERANCE if dense else _ROUNDING)


def _pooled_lattice(distinct: NDArray[np.float64]) -> Lattice | None:
    differences = np.diff(distinct)
    ordered = np.sort(differences)
    jumps = np.flatnonzero(ordered[1:] > 2.5 * ordered[:-1])
    for jump in jumps[::-1][:4]:
        groups = np.split(distinct, np.flatnonzero(differences > ordered[jump]) + 1)
        centres = np.array([group.mean() for group in groups])
        steps = np.diff(centres)
        typical = steps[steps <= 1.5 * steps.min()].mean()
        lattice = _through(centres, distinct, typical, TOLERANCE)
        if lattice and (len(centres) > 2 or lattice.error < 1e-3):
            return lattice
    return None


def _through(
    centres: NDArray[np.float64], positions: NDArray[np.float64], step: float, tolerance: float
) -> Lattice | None:
    """The lattice from the first centre to the last with about this step, if it fits."""
    intervals = np.rint(np.diff(centres) / step).sum()
    if not 1 <= intervals < 2**52:
        return None
    step = float((centres[-1] - centres[0]) / intervals)
    nodes = (positions - centres[0]) / step
    error = float(np.abs(nodes - np.rint(nodes)).max())
    inside = nodes[0] > -0.5 and nodes[-1] < intervals + 0.5
    if not (error <= tolerance and inside):
        return None
    return Lattice(float(centres[0]), step, int(intervals) + 1, error)
