"""The test for offsets between scan lines."""

import math

import numpy as np
from scipy import special

from nsgrid._diagnostics._residuals import FALSE_ALARMS
from nsgrid._diagnostics._variograms import Variograms
from nsgrid._util.checks import Array

# Each end of a line takes this share of its pixels. Those between keep the two ends apart.
_END = 0.45
_LEAST_LINES, _LEAST_LENGTH = 10, 8
# In standard deviations. Beyond it, a bend is an outlier's or an edge's.
_LARGEST_BEND = 4
# Offsets with less than this share of the variance of the bends change no estimate visibly.
_LEAST_SHARE = 0.01
# The bends of independent offsets have this many times their variance.
_GAIN = 1.5


def offset_variance(variograms: Variograms, axis: int) -> float:
    """Of offsets that the model lacks, in the units of its residuals; 0 if none are evident.

    A pixel's *bend* is its difference from the mean of those in the two adjacent lines. Offsets
    make the mean bends at the two ends of a line agree, which no texture does. The correlation
    between the ends is tested as by Clifford, Richardson and Hémon (1989), Biometrics 45, 123–134.
    """
    field, labels = (np.moveaxis(g, axis, 0) for g in (variograms.residuals, variograms.labels))
    regions = labels[1:-1]
    bends = field[1:-1] - (field[:-2] + field[2:]) / 2
    known = np.isfinite(bends) & (labels[:-2] == regions) & (labels[2:] == regions)
    known &= known.sum(axis=1, keepdims=True) >= _LEAST_LENGTH
    used = known.any(axis=1)
    if np.count_nonzero(used) < _LEAST_LINES:
        return 0.0
    bends, regions, known = np.where(known, bends, 0)[used], regions[used], known[used]
    counts = np.maximum(np.bincount(regions[known], minlength=variograms.count), 1)
    scales = np.sqrt(np.bincount(regions[known], bends[known] ** 2, variograms.count) / counts)
    precisions = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)[regions]
    bends = np.clip(bends * precisions, -_LARGEST_BEND, _LARGEST_BEND)

    places = (known.cumsum(axis=1) - 0.5) / known.sum(axis=1, keepdims=True)
    ends = known & (places < _END), known & (places > 1 - _END)
    left, right = ((bends * end).sum(axis=1) / np.sqrt(end.sum(axis=1)) for end in ends)
    left, right = left - left.mean(), right - right.mean()
    if _evidence(left, right) < -special.ndtri(FALSE_ALARMS / 2):
        return 0.0
    # A line that is offset bends the adjacent ones the other way. A smooth profile, such as a
    # climate's by latitude, bends them the same way.
    if np.sum(left[1:] * right[:-1] + right[1:] * left[:-1]) >= 0:
        return 0.0
    gains = ((precisions * end).sum(axis=1) / np.sqrt(end.sum(axis=1)) for end in ends)
    variance = float(np.sum(left * right) / np.sum(math.prod(gains)) / _GAIN)
    notable = _GAIN * variance > _LEAST_SHARE * scales[scales > 0].min() ** 2
    # A model with Stripes expects offsets, and the estimates differ a little.
    return variance if notable and variance > 3 * _modelled(variograms, axis) else 0.0


def _evidence(left: Array, right: Array) -> float:
    """Fisher's z of the correlation of two series, each of which has autocorrelation."""
    if not (left.any() and right.any()):
        return 0.0
    left, right = (each / np.sqrt(np.sum(each**2)) for each in (left, right))
    inflation = 1 + 2 * sum(
        np.sum(left[lag:] * left[:-lag]) * np.sum(right[lag:] * right[:-lag]) for lag in (1, 2, 3)
    )
    correlation = min(float(np.sum(left * right)), 1 - 1e-12)
    return math.atanh(max(correlation, 0)) * math.sqrt(max(len(left) / max(inflation, 1) - 3, 0))


def _modelled(variograms: Variograms, axis: int) -> float:
    """The largest variance of offsets that the model's covariance amounts to, half a line away."""
    largest = 0.0
    for k, (box, _) in enumerate(variograms.regions):
        if box is not None and box.shape[axis] > 2 and box.shape[1 - axis] >= _LEAST_LENGTH:
            table = np.moveaxis(variograms.covariance(k), axis, 0)
            across = table[len(table) // 2 - 2 :, 3 * table.shape[1] // 4][:5]
            largest = max(largest, float(across @ [0.25, -1, 1.5, -1, 0.25]) / _GAIN)
    return largest
