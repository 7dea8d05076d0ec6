"""Smooth curves along which the image jumps, each closed or running from edge to edge of a region.

A faint jump shows only over a long stretch. Few curves are both long and smooth, so noise seldom
makes one, while a free boundary can always bend to fit some. They are found by value iteration over
places and directions.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from nsgrid._util.checks import Mask
from nsgrid.partition._cells import Field

Point = NDArray[np.intp]

# A curve takes steps of about this many cells, in any of the lattice's directions.
_STEP = 6
_STEPS = np.argwhere(np.abs(np.hypot(*np.mgrid[-7:8, -7:8]) - _STEP) < 0.4) - 7
_STEPS = _STEPS[np.argsort(np.arctan2(*_STEPS.T))]
_ANGLES, _HALF = np.arctan2(*_STEPS.T), len(_STEPS) // 2
# In cells: the blur of the evidence across a step, and along it.
_ACROSS, _ALONG = 0.8, 2.0
# A boundary jumps on half of its steps, by this many of the noise's standard deviations.
_JUMP = 1.3
# In units of log-likelihood: the costs of a step and of turning a radian, and the most that a step
# may promise. That cap keeps curves from circling back to their best stretch.
_STEP_COST, _TURN_COST, _MOST_GAIN = 0.8, 3.5, 3.0
# The directions that may follow each, and what the turn costs.
_NEXT = (np.arange(len(_STEPS))[:, None] + np.arange(-3, 4)) % len(_STEPS)
_TURNS = _TURN_COST * np.abs((_ANGLES[_NEXT] - _ANGLES[:, None] + np.pi) % (2 * np.pi) - np.pi)
_HORIZON, _DISCOUNT = 16, 0.93
_MOST_CURVES, _MOST_STEPS = 20, 200
# In cells: how near a curve must come to itself to close.
_NEAR = 4.5


def find_curves(costs: Field, inside: Mask, observed: Mask) -> Iterator[tuple[float, Field]]:
    """Some curves that divide a region: the evidence for each, and its smaller side's shares.

    `costs[quadrant, cell]` are those of the region's texture.
    """
    tracer = _Tracer(_step_gains(costs, inside, observed), inside)
    known, count = np.zeros(tracer.inside.shape, bool), 0
    unpadded = (slice(_STEP, -_STEP),) * 2
    for point in tracer.seeds():
        if known[tuple(point)]:
            continue
        points, evidence = tracer.trace(point)
        wall = _drawn(points, known.shape)
        known |= ndimage.maximum_filter(wall, 5)
        known[tuple(slice(i - _STEP, i + _STEP + 1) for i in point)] = True
        parts, _ = ndimage.label(tracer.inside & ~wall)
        beside = np.unique(parts[ndimage.maximum_filter(wall, 3) & (parts > 0)])
        if len(beside) > 1:
            side = parts == beside[np.argsort(np.bincount(parts.ravel())[beside])[-2]]
            shares = np.where(wall & tracer.inside & ndimage.maximum_filter(side, 3), 0.5, side)
            yield evidence, shares[unpadded].astype(np.float32)
        if (count := count + 1) == _MOST_CURVES:
            break


def _step_gains(costs: Field, inside: Mask, observed: Mask) -> Field:
    """`[step, row, column]`: the log-likelihood ratio for a jump along that step from each cell.

    Beside a jump, a pixel costs less given the quadrants on its own side than given the others. So
    the difference between the two changes sign across the step.
    """
    shape = [fft.next_fast_len(n + 2 * _STEP, True) for n in inside.shape]
    rows = 2 * np.pi * fft.fftfreq(shape[0]).astype(np.float32)[:, None]
    columns = 2 * np.pi * fft.rfftfreq(shape[1]).astype(np.float32)
    # The highest frequency has no sign, so it would tell an image from its mirror.
    signed = np.maximum(np.abs(rows), columns) < np.pi * (1 - 1e-5)
    down, across = (
        fft.rfft2((costs[0] + costs[a] - costs[b] - costs[3]) * inside, shape) * signed
        for a, b in ((1, 2), (2, 1))
    )
    scores = np.empty((len(_STEPS), *inside.shape), np.float32)
    for out, (dy, dx) in zip(scores, _STEPS.tolist(), strict=True):
        length = math.hypot(dy, dx)
        along, normal = (rows * dy + columns * dx) / length, (rows * dx - columns * dy) / length
        blur = np.exp(np.maximum(-((normal * _ACROSS) ** 2 + (along * _ALONG) ** 2) / 2, -20))
        to_middle = np.exp(0.5j * dy * rows) * np.exp(0.5j * dx * columns)
        slopes = (dx * down - dy * across) * (1j / length) * (normal * blur) * to_middle
        out[...] = fft.irfft2(slopes, shape)[: len(inside), : inside.shape[1]]
    scores /= np.float32(1.48 * np.median(np.abs(scores[:, inside & observed])) + 1e-9)
    return np.logaddexp(0, _JUMP * scores - _JUMP**2 / 2) - np.float32(math.log(2) + _STEP_COST)


class _Tracer:
    """Its grids have a margin of one step, so that a curve can leave the region."""

    def __init__(self, gains: Field, inside: Mask) -> None:
        self.gains = np.pad(gains, ((0, 0), (_STEP, _STEP), (_STEP, _STEP)))
        self.inside = np.pad(inside, _STEP)
        # Large gains still differ a little, or the order of storage would break their ties.
        capped = np.minimum(self.gains, _MOST_GAIN + 0.01 * np.log1p(self.gains.clip(0)))
        turns = _TURNS.astype(np.float32)[..., None, None]
        #: `[step, row, column]`: the discounted gain of the best curve that starts so.
        self.values = np.zeros_like(capped)
        for _ in range(_HORIZON):
            ahead = np.empty_like(capped)
            for k, step in enumerate(_STEPS):
                ahead[k] = np.roll((self.values[_NEXT[k]] - turns[k]).max(axis=0), -step, (0, 1))
            self.values = (capped + _DISCOUNT * ahead) * self.inside

    def seeds(self) -> Point:
        """The points where the best curve through them is a local peak, the best first."""
        through = (self.values[:_HALF] + self.values[_HALF:]).max(axis=0)
        best = np.where(self.inside, through, -np.inf)
        peaks = np.argwhere(self.inside & (best == ndimage.maximum_filter(best, 5)))
        return peaks[np.argsort(-best[tuple(peaks.T)])]

    def trace(self, point: Point) -> tuple[Point, float]:
        """The corners of the best curve through a point, or of a loop on it, and their gain."""
        values = self.values[:, point[0], point[1]]
        line = int((values[:_HALF] + values[_HALF:]).argmax())
        first, second = sorted((line, line + _HALF), key=lambda step: -values[step])
        points, gains, closed = self._extended([point], [], first)
        if not closed:
            points, gains, _ = self._extended(points[::-1], gains[::-1], second)
        return np.array(points), sum(gains)

    def _extended(
        self, points: list[Point], gains: list[float], step: int
    ) -> tuple[list[Point], list[float], bool]:
        turn = 0.0
        for _ in range(_MOST_STEPS):
            gains.append(float(self.gains[step, points[-1][0], points[-1][1]]) - turn)
            row, column = point = points[-1] + _STEPS[step]
            points.append(point)
            if not self.inside[row, column]:
                break
            if len(points) > _STEP:
                distances = np.hypot(*(points[:-_STEP] - point).T)
                if distances.min() < _NEAR:
                    first = int(distances.argmin())
                    return [*points[first:], points[first]], gains[first:], True
            choice = (self.values[_NEXT[step], row, column] - _TURNS[step]).argmax()
            step, turn = int(_NEXT[step, choice]), float(_TURNS[step, choice])
        return points, gains, False


def _drawn(points: Point, shape: tuple[int, ...]) -> Mask:
    """The cells on a line through the corners. In sevenths, no place lies between two cells."""
    times = np.linspace(0, len(points) - 1, 7 * (len(points) - 1) + 1)
    places = (np.interp(times, range(len(points)), axis) for axis in points.T)
    wall = np.zeros(shape, bool)
    wall[tuple(np.rint(each).astype(int) for each in places)] = True
    return wall
