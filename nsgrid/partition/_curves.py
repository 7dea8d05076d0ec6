"""Smooth curves along which a region jumps, each closed or running from edge to edge.

A faint jump shows only over a long stretch. Few curves are both long and smooth, so noise seldom
makes one, while a free boundary can always bend to fit some.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nsgrid._native import core
from nsgrid._util.checks import Array, Mask
from nsgrid.partition._jumps import MARGIN, STEPS

# In units of log-likelihood: the costs of a step and of a radian, and the most that a step gains.
# The cap keeps curves from circling back to their best stretch.
_STEP_COST, _TURN_COST, _MOST_GAIN = 0.5, 5.0, 3.0
_SHARPEST_TURN = 0.85
_DISCOUNT, _HORIZON = 0.93, 25
_MOST_CURVES, _MOST_STEPS = 30, 200
# In pixels: how near a curve must come to itself to close, and to another to count as known.
_NEAR = 4.5
# The steps just behind a curve's end, which do not close it.
_BEHIND = 6

_ANGLES = np.arctan2(*STEPS.T)
_ANGLES_BETWEEN = np.abs((_ANGLES[:, None] - _ANGLES + np.pi) % (2 * np.pi) - np.pi)
_HALF = len(STEPS) // 2


@dataclass(frozen=True)
class Curve:
    #: The gains of its steps, less the costs of its length and its turns.
    evidence: float
    #: The smaller of the two parts that it divides the region into.
    side: Mask


class _Tracer:
    def __init__(self, gains: NDArray[np.float32], region: Mask) -> None:
        self.gains = gains - np.float32(_STEP_COST)
        self.inside = ndimage.minimum_filter(region, 2)
        self.turns = np.where(
            _ANGLES_BETWEEN > _SHARPEST_TURN, np.inf, _TURN_COST * _ANGLES_BETWEEN
        )
        self.values = core.curve_values(
            np.minimum(self.gains, np.float32(_MOST_GAIN)),
            (STEPS @ (region.shape[1], 1)).astype(np.int32),
            self.turns.astype(np.float32),
            self.inside.view(np.uint8),
            _DISCOUNT,
            _HORIZON,
        )

    def seeds(self) -> Iterator[tuple[int, NDArray[np.intp]]]:
        """(step, point) where the best curve through a point is a local peak, the best first."""
        through = self.values[:_HALF] + self.values[_HALF:]
        best = np.where(self.inside, through.max(axis=0), -np.inf)
        peaks = np.argwhere(self.inside & (best == ndimage.maximum_filter(best, 5)))
        for point in peaks[np.argsort(-best[tuple(peaks.T)], kind="stable")]:
            yield int(through[:, point[0], point[1]].argmax()), point

    def trace(self, step: int, point: NDArray[np.intp]) -> NDArray[np.intp]:
        """The corners of the curve through a point: all of it, or the loop that it runs into."""
        points, closed = self._extend([point], step)
        if not closed:
            points, _ = self._extend(points[::-1], (step + _HALF) % len(STEPS))
        return np.array(points)

    def _extend(
        self, points: list[NDArray[np.intp]], step: int
    ) -> tuple[list[NDArray[np.intp]], bool]:
        for _ in range(_MOST_STEPS):
            row, column = point = points[-1] + STEPS[step]
            points.append(point)
            if not self.inside[row, column]:
                break
            if len(points) > _BEHIND:
                distances = np.hypot(*(points[:-_BEHIND] - point).T)
                if distances.min() < _NEAR:
                    loop = points[distances.argmin() :]
                    return [*loop, loop[0]], True
            step = int((self.values[:, row, column] - self.turns[step]).argmax())
        return points, False

    def evidence(self, points: NDArray[np.intp]) -> float:
        moves = np.diff(points, axis=0)
        matches = (moves[:, None] == STEPS).all(axis=2)
        whole = matches.any(axis=1)
        steps, starts = matches.argmax(axis=1)[whole], points[:-1][whole]
        turning = _ANGLES_BETWEEN[steps[:-1], steps[1:]].sum()
        return float(self.gains[steps, starts[:, 0], starts[:, 1]].sum() - _TURN_COST * turning)


def find_curves(gains: NDArray[np.float32], region: Mask) -> Iterator[Curve]:
    """Distinct curves that divide `region`, for the `step_gains` of its box."""
    region = np.pad(region, MARGIN)
    tracer = _Tracer(gains, region)
    known, count = np.zeros(region.shape, bool), 0
    for step, point in tracer.seeds():
        if known[tuple(point)]:
            continue
        points = tracer.trace(step, point)
        wall = _draw(points, region.shape)
        known |= ndimage.maximum_filter(wall, int(_NEAR) + 1)
        known[tuple(slice(max(i - MARGIN, 0), i + MARGIN) for i in point)] = True
        if (side := _smaller_side(wall, region)) is not None:
            yield Curve(tracer.evidence(points), side[MARGIN:-MARGIN, MARGIN:-MARGIN])
        if (count := count + 1) == _MOST_CURVES:
            break


def _draw(points: NDArray[np.intp], shape: tuple[int, ...]) -> Mask:
    """The pixels on a line through the corners."""
    times: Array = np.linspace(0, len(points) - 1, MARGIN * len(points))
    wall = np.zeros(shape, bool)
    wall[tuple(np.interp(times, range(len(points)), axis).astype(int) for axis in points.T)] = True
    return wall


def _smaller_side(wall: Mask, region: Mask) -> Mask | None:
    parts, _ = ndimage.label(region & ~wall)
    beside = np.unique(parts[ndimage.maximum_filter(wall, 3) & (parts > 0)])
    if len(beside) < 2:
        return None
    side = parts == beside[np.argsort(np.bincount(parts.ravel())[beside], kind="stable")[-2]]
    # A pixel of the wall lies below and to the right of its corner.
    return side | (wall & region & np.roll(side, (-1, -1), (0, 1)))
