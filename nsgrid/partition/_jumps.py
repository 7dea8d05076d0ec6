"""The evidence that an image jumps across each short straight step between pixel corners."""

import functools

import numpy as np
from numpy.typing import NDArray

from nsgrid._native import core
from nsgrid.partition._segmentation import APART, Segmentation

_LENGTH = 6
#: No step, and no pixel that a step affects, is farther than this from the step's start.
MARGIN = _LENGTH + 3

_OFFSETS = np.indices((2 * MARGIN + 1,) * 2).reshape(2, -1).T - MARGIN
_RING = _OFFSETS[np.abs(np.hypot(*_OFFSETS.T) - _LENGTH) < 0.5]
#: (down, across) for each step, in order of angle. The second half reverses the first.
STEPS = _RING[np.argsort(np.arctan2(*_RING.T) % (2 * np.pi))]


@functools.cache
def _beside(step: int) -> list[tuple[int, int, int]]:
    """(down, across, pattern) for each pixel along a step, and its neighbours across the step."""
    down, across = STEPS[step]
    centres = _OFFSETS + 0.5
    along = centres @ (down, across) / (down**2 + across**2)
    sides = centres @ (across, -down) > 0
    others = (centres[:, None] + core.PATCH_NEIGHBOURS) @ (across, -down) > 0
    patterns = (others != sides[:, None]) @ (2 << np.arange(others.shape[1]))
    chosen = (along >= 0) & (along < 1) & (patterns > 0)
    return [tuple(row) for row in np.c_[_OFFSETS, patterns][chosen].tolist()]


def step_gains(state: Segmentation, label: int, box: tuple[slice, slice]) -> NDArray[np.float32]:
    """`[step, row, column]`: the log-likelihood that a region gains if that step is a boundary.

    Steps start at the top left corners of the pixels of `box`, which holds the region, with
    `MARGIN` more on each side.
    """
    canvas, texture, pixels = state.canvas, state.textures[label], state.pixels(label)
    height, width = (side.stop - side.start + 2 * MARGIN for side in box)
    rows, columns = np.divmod(pixels, canvas.shape[1])
    # The pixels go on a flat grid with room for every shift.
    room = MARGIN * (width + 1)
    places = room + (rows - box[0].start + MARGIN) * width + columns - box[1].start + MARGIN
    own = canvas.patches.own_patterns(state.labels, pixels)
    joined = canvas.patches.costs_given(texture, pixels, own)

    @functools.cache
    def gains_without(foreign: int) -> NDArray[np.float32]:
        # The wide window goes with any neighbour that is cut off.
        patterns = np.where(own & foreign, own & ~np.uint16(foreign | 1), own)
        apart = canvas.patches.costs_given(texture, pixels, patterns)
        ratios = np.exp((joined - apart).clip(-50, 50).astype(np.float32))
        plane = np.zeros(height * width + 2 * room, np.float32)
        plane[places] = np.log(APART * ratios + (1 - APART))
        return plane

    half = len(STEPS) // 2
    gains = np.zeros((len(STEPS), height * width), np.float32)
    for step in range(half):
        for down, across, foreign in _beside(step):
            gains[step] += gains_without(foreign)[room + down * width + across :][: height * width]
        gains[half + step] = np.roll(gains[step], STEPS[step] @ (width, 1))
    return gains.reshape(-1, height, width)
