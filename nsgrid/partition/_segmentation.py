"""Labels with their textures, and the penalised likelihood by which two of them are compared."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Mask
from nsgrid.partition._canvas import Canvas, Map, Pixels, block_sums
from nsgrid.partition._texture import Texture

#: The prior probability that a pixel by a boundary owes nothing to the pixels across it.
APART = 0.8

# Penalties are in units of log-likelihood. Each pair is the value for data that follow the model,
# set just above what the search gains from noise, and its rise with each unit of unevenness.
_PER_LENGTH = 0.2, 0.5
_PER_THIN_LENGTH = 0.08, 0.5
_FIRST_PER_PIXEL, _PER_PIXEL = (0.0002, 0.002), (0.0003, 0.003)
# Later splits get more tries, and so must show more.
_FIRST_SPLIT, _LATER_SPLIT = 15.0, 29.0
# The first split must show this much more, unless its sides differ in variance. Real contrasts
# nearly always do, while those found in noise spread over all of a texture's parameters.
_SAME_VARIANCE = 13.0
# For each standard deviation between two regions' means, up to a limit, and each pixel of side.
_PER_LEVEL, _MOST_LEVELS = 0.08, 1.6
# Added to the penalty on length in a choice between shapes, where a longer one fits more noise.
_PER_LENGTH_OF_SHAPE = 0.3
# In pixels: the width below which a region looks like a feature of its neighbour's texture.
_THIN = 25.0
_BLOCK = 16
_OVERALL_SHARE = 0.4

#: The places of the scores that a change of texture seldom moves much, and of the scale's.
MINOR_SCORES, SCALE_SCORE = [0, 1, 2, 3, 4, 5, 6, 13], 14


@dataclass(frozen=True)
class Scores:
    """How a region's texture would change to suit each cell: standardised scores, summed."""

    sums: Array
    counts: Array


class Segmentation:
    """Label k has `textures[k]`. Nothing in it changes once it is made."""

    def __init__(self, canvas: Canvas, labels: Map, textures: Sequence[Texture]) -> None:
        self.canvas, self.labels, self.textures = canvas, labels, list(textures)

    def __len__(self) -> int:
        return len(self.textures)

    def pixels(self, label: int) -> Pixels:
        return self.canvas.pixels(self.labels == label)

    @cached_property
    def sizes(self) -> Array:
        return count_labels(self.canvas, self.labels, len(self))

    @cached_property
    def lengths(self) -> Array:
        return core.boundary_lengths(self.labels, len(self))

    @cached_property
    def cost(self) -> float:
        """Minus the log-likelihood."""
        return sum(
            self.canvas.patches.costs(texture, self.pixels(k), self.labels, APART).sum()
            for k, texture in enumerate(self.textures)
        )

    @cached_property
    def scores(self) -> list[Scores]:
        return [self._scores(k) for k in range(len(self))]

    def _scores(self, label: int) -> Scores:
        canvas, texture, pixels = self.canvas, self.textures[label], self.pixels(label)
        patterns = canvas.patches.own_patterns(self.labels, pixels)
        cells = canvas.cell_of.ravel()[pixels]
        sums, squares = canvas.patches.scores(texture, pixels, patterns, cells, canvas.n_cells)
        sums, counts = sums.reshape(*canvas.cell_shape, -1), canvas.cell_sums(pixels)
        mean = sums.sum(axis=(0, 1)) / len(pixels)
        sums -= counts[..., None] * mean
        sums /= np.sqrt((squares / len(pixels) - mean**2).clip(1e-6))
        # Neighbours share most of their local scale, and only heavy tails let it hide a contrast.
        sums[..., -1] *= 0.25 * min(1, 10 / texture.patch_dof)
        return Scores(sums, counts)

    @cached_property
    def _scatters(self) -> Array:
        """For each region, the squares of its blocks' scores, which should add up to its size."""
        side = max(_BLOCK // self.canvas.cell, 1)
        blocks = (block_sums(scores.sums[..., :-1], side) for scores in self.scores)
        return np.array([(sums**2).mean(axis=2).sum() for sums in blocks])

    def unevenness_in(self, regions: Mask | slice) -> float:
        """How many times more the scores vary between blocks than the textures predict."""
        return max(self._scatters[regions].sum() / self.sizes[regions].sum(), 1.0)

    @property
    def unevenness(self) -> float:
        return self.unevenness_in(slice(None))

    def measured(self) -> "Segmentation":
        """Itself, with the slow parts of its energy worked out now, on the calling thread."""
        _ = self.cost, self.unevenness
        return self

    def energy(self, unevenness: float) -> float:
        """The cost, plus penalties on boundaries and regions that grow with the `unevenness`."""
        if len(self) == 1:
            return self.cost
        n, later = self.canvas.count, len(self) - 2
        shares = self.lengths.sum(axis=1) / 2
        widths = self.sizes / shares.clip(1e-9)
        return (
            self.cost
            + _rate(_PER_LENGTH, unevenness) * shares.sum()
            + _rate(_PER_THIN_LENGTH, unevenness) * (shares * (_THIN / widths) ** 2).sum()
            + (0 if later else max(_SAME_VARIANCE - self._variance_evidence(), 0))
            + (_FIRST_SPLIT + _LATER_SPLIT * later) * unevenness
            + (_rate(_FIRST_PER_PIXEL, unevenness) + later * _rate(_PER_PIXEL, unevenness)) * n
        )

    def _variance_evidence(self) -> float:
        """The gain in log-likelihood that two regions owe to their prediction variances."""
        first, second = (texture.variance for texture in self.textures)
        return float(np.log(first / second) ** 2 / 4 / (1 / self.sizes).sum())

    def shape_energy(self, unevenness: float) -> float:
        """For a choice between segmentations with as many regions."""
        return self.energy(unevenness) + _PER_LENGTH_OF_SHAPE * self.lengths.sum() / 2


def unevenness_of_split(coarse: Segmentation, fine: Segmentation) -> float:
    """The unevenness by which to judge whether `fine` should have its extra regions.

    It falls towards that of the regions that were split, so that one ragged texture does not hide
    the difference between two even ones.
    """
    overall = min(coarse.unevenness, fine.unevenness)
    parents = np.array(
        [np.bincount(coarse.labels.ravel()[fine.pixels(k)]).argmax() for k in range(len(fine))]
    )
    split = np.bincount(parents, minlength=len(coarse)) > 1
    local = (coarse.unevenness_in(split) * fine.unevenness_in(split[parents])) ** 0.5
    return min(max(local, 1 + _OVERALL_SHARE * (overall - 1)), overall)


def doubt_about_levels(whole: Segmentation, split: Segmentation) -> float:
    """What a first split may gain just by parting the high ground of one field from the low.

    Patches see a noisy field's level only roughly, so a mean for each part helps them a little.
    """
    first, second = (texture.mean[-1] for texture in split.textures)
    contrast = abs(first - second) / whole.textures[0].scatter[-1, -1] ** 0.5
    return float(_PER_LEVEL * whole.canvas.count**0.5 * min(contrast, _MOST_LEVELS))


def _rate(penalty: tuple[float, float], unevenness: float) -> float:
    return penalty[0] + penalty[1] * (unevenness - 1)


def tension(unevenness: float) -> float:
    """The penalty on a unit of boundary length, in a choice between shapes."""
    return _rate(_PER_LENGTH, unevenness) + _PER_LENGTH_OF_SHAPE


def count_labels(canvas: Canvas, labels: Map, count: int) -> Array:
    """The number of observed pixels with each label."""
    return np.array([np.count_nonzero((labels == k) & canvas.observed) for k in range(count)])
