"""Parts of the observed pixels that are shaped like gaps, and the scores of predictions there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from scipy import special

from nsgrid._util.checks import Array, Mask
from nsgrid.kernels import QuasiMatern
from nsgrid.linalg import Covariance

Z_95 = 1.959963984540054
# Smooth blobs some pixels to tens of pixels wide, which leave most of the image to predict from.
_CLOUDS = QuasiMatern(1, 6, 0.8, 0)
_CLOUD_COVER = 0.2
# Shares of the observed pixels: copies of the gaps are added until they hide the second.
# Under the first there is too little to learn from, and over the third too little left.
_LEAST_SHARE, _WANTED_SHARE, _MOST_SHARE = 0.01, 0.1, 0.5
# Tiny gaps would never reach the wanted share, so the copying has an end.
_MOST_COPIES = 64
# Fewer observed pixels than this are too few to hide a tenth of, and learn from that.
_FEW_PIXELS = 300
# Of scan lines, one band in this many is hidden, so that each has data on both sides.
_EVERY_BAND = 3
# The mean of fewer pixels than this says little of a line's own offset.
_SHORTEST_LINE = 8


@dataclass(frozen=True)
class Scores:
    """Of Gaussian predictions, in the data's units. All but `coverage` are best when lowest."""

    mae: float
    rmse: float
    crps: float
    #: The width of the 95% interval, plus 40 times the distance by which it misses.
    interval_score: float
    #: The share of the values inside their 95% interval.
    coverage: float
    n_pixels: int

    def __str__(self) -> str:
        return (
            f"MAE {self.mae:.4g}, RMSE {self.rmse:.4g}, CRPS {self.crps:.4g}, interval score "
            f"{self.interval_score:.4g}, 95% coverage {self.coverage:.3f} "
            f"({self.n_pixels:,} hidden pixels)"
        )


def score_errors(errors: Array, std: Array) -> Scores:
    """CRPS and the interval score are those of Gneiting and Raftery (2007), JASA 102, 359–378."""
    size, half = np.abs(errors), Z_95 * std
    z = np.minimum(np.divide(size, std, out=np.full_like(size, 40), where=std > 0), 40)
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    crps = size * special.erf(z / math.sqrt(2)) + std * (2 * density - 1 / math.sqrt(math.pi))
    return Scores(
        mae=float(size.mean()),
        rmse=math.sqrt(np.mean(size**2)),
        crps=float(crps.mean()),
        interval_score=float(np.mean(2 * half + 40 * np.maximum(size - half, 0))),
        coverage=float(np.mean(size <= half)),
        n_pixels=size.size,
    )


def hold_outs(
    observed: Mask, rng: np.random.Generator, wanted: Mask | None = None
) -> Iterator[Mask]:
    """Endless masks within `observed`, which has at least two pixels.

    They are the image's own gaps, flipped and moved. Clouds stand in where those hide too little.
    If only some pixels are `wanted`, only the gaps among them are copied, and the copies are laid
    on the wanted pixels if enough of those are observed.
    """
    gaps = ~observed if wanted is None else wanted & ~observed
    axes = scan_line_axes(observed, wanted)
    if wanted is not None and np.count_nonzero(observed & wanted) >= max(gaps.sum(), _FEW_PIXELS):
        observed = observed & wanted
    total = np.count_nonzero(observed)
    while True:
        hidden = np.zeros_like(observed)
        for _ in range(_MOST_COPIES):
            flipped = gaps[:: rng.choice([1, -1]), :: rng.choice([1, -1])]
            hidden |= observed & np.roll(flipped, rng.integers(gaps.shape), (0, 1))
            if (share := np.count_nonzero(hidden) / total) >= _WANTED_SHARE:
                break
        if share < _LEAST_SHARE:
            hidden = _under_clouds(observed, observed, _CLOUD_COVER, rng)
        elif share > _MOST_SHARE:
            lines = _some_lines(hidden, axes[rng.integers(len(axes))], rng) if axes else None
            hidden = _under_clouds(hidden, observed, _MOST_SHARE, rng) if lines is None else lines
        yield hidden


def scan_line_axes(observed: Mask, wanted: Mask | None = None) -> list[int]:
    """The axes along which whole lines, between observed ones, make up half of the wanted gaps."""
    gaps, axes = ~observed if wanted is None else wanted & ~observed, []
    for axis in (0, 1):
        seen = np.logical_or.reduce(observed, axis)
        between = np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
        in_lines = gaps.sum(axis=axis)[between & ~seen].sum()
        if observed.shape[axis] >= _SHORTEST_LINE and 2 * in_lines >= max(gaps.sum(), 1):
            axes.append(axis)
    return axes


def _some_lines(among: Mask, axis: int, rng: np.random.Generator) -> Mask | None:
    """A few of the bands of lines `among` some, each whole; None if there are too few.

    Lines often have offsets of their own, which the rest of a line would give away.
    """
    bands, count = scipy.ndimage.label(among.any(axis=axis))
    if count < _EVERY_BAND:
        return None
    chosen = (bands > 0) & (bands % _EVERY_BAND == rng.integers(_EVERY_BAND))
    return among & np.expand_dims(chosen, axis)


def _under_clouds(among: Mask, observed: Mask, share: float, rng: np.random.Generator) -> Mask:
    """The cloudiest pixels `among` some, making up a share of the observed ones."""
    heights = Covariance(among.shape, shared=_CLOUDS, threads=1).sample(rng=rng)
    count = max(int(share * np.count_nonzero(observed)), 1)
    return among & (heights >= np.sort(heights[among])[-count])
