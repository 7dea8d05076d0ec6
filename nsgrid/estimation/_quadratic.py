"""The maximum of a quadratic within bounds."""

import numpy as np

from nsgrid._util.checks import Array


def bounded_step(curvature: Array, score: Array, lower: Array, upper: Array) -> Array:
    """Maximise score·s − s'·curvature·s/2, for lower ≤ s ≤ upper, where s = 0 is allowed.

    This is the active-set method of Nocedal and Wright (2006), "Numerical Optimization", 16.5.
    """
    step = np.zeros(len(score))
    held = ((lower >= 0) & (score <= 0)) | ((upper <= 0) & (score >= 0))
    for _ in range(4 * len(step)):
        direction, free = np.zeros(len(step)), ~held
        slope = score - curvature @ step
        direction[free] = np.linalg.solve(curvature[free][:, free], slope[free])
        limit = np.where(direction > 0, upper, lower)
        room = np.divide(limit - step, direction, out=np.ones(len(step)), where=direction != 0)
        if room[blocked := room.argmin()] < 1:
            step += room[blocked] * direction
            step[blocked], held[blocked] = limit[blocked], True
            continue
        step += direction
        slope = score - curvature @ step
        pull = held * (lower < upper) * np.where(step <= lower, slope, -slope)
        if pull.max() <= 1e-9:
            break
        held[pull.argmax()] = False
    return step
