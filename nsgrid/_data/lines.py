"""The offsets of scan lines, found without a model."""

import numpy as np

from nsgrid._util.checks import Array


def line_offsets(image: Array, axis: int) -> Array:
    """A row or a column that broadcasts over the image; `axis` numbers the lines.

    They add up the median steps from line to line, so they take in any trend across the lines too.
    A line that shares no observed pixel with those before it has the offset of the last one.
    """
    lines = np.moveaxis(image, axis, 0)
    offsets, last = np.zeros(len(lines)), lines[0]
    for i, line in enumerate(lines[1:], 1):
        steps = (line - last)[~np.isnan(line - last)]
        offsets[i] = np.median(steps) if steps.size else offsets[i - 1]
        if not np.isnan(line).all():
            last = line - offsets[i]
    return np.expand_dims(offsets, 1 - axis)
