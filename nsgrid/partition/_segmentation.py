"""Labels with their textures, and the penalised likelihood by which two of them are compared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsgrid._checks import Array
from nsgrid._native import core
from nsgrid.partition._canvas import Canvas, Map, Pixels, block_sums
from nsgrid.partition._texture import Texture

#: The prior probability that a pixel by a boundary owes nothing to the pixels across it.
APART = 0.8

_LENGTH_COST = 0.2
_SHAPE_COST = 0.3
_THIN_COST = 0.08
_ROUGH_LENGTH_COST = 0.5
_ROUGH_THIN_COST = 0.5
_THIN = 25.0
_FIRST_SPLIT_COST = 1.6
_SPLIT_COST = 3.2
_PIXEL_COST = 0.0005
_ROUGH_PIXEL_COST = 0.005
_BLOCK = 16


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
    def unevenness(self) -> float:
        """How many times more the scores vary between blocks than the textures predict."""
        side = max(_BLOCK // self.canvas.cell, 1)
        observed = expected = 0.0
        for scores in self.scores:
            observed += (block_sums(scores.sums[..., :-1], side) ** 2).mean(axis=2).sum()
            expected += scores.counts.sum()
        return max(observed / expected, 1.0)

    def energy(self, unevenness: float) -> float:
        """The cost, plus penalties on boundaries and regions that grow with the `unevenness`."""
        excess = unevenness - 1
        splits = _FIRST_SPLIT_COST + _SPLIT_COST * (len(self) - 2) if len(self) > 1 else 0
        perimeters = self.lengths.sum(axis=1)
        thinness = _THIN * perimeters / (2 * self.sizes)
        return (
            self.cost
            + (tension(unevenness) - _SHAPE_COST) * perimeters.sum() / 2
            + (_THIN_COST + _ROUGH_THIN_COST * excess) * (perimeters * thinness**2).sum() / 2
            + splits * unevenness * math.log(self.canvas.count)
            + (_PIXEL_COST + _ROUGH_PIXEL_COST * excess) * (self.canvas.count - self.sizes.max())
        )

    def shape_energy(self, unevenness: float) -> float:
        """For a choice among as many regions, where a longer boundary would win by fitting noise."""
        return self.energy(unevenness) + _SHAPE_COST * self.lengths.sum() / 2


def tension(unevenness: float) -> float:
    """The penalty on a unit of boundary length."""
    return _LENGTH_COST + _SHAPE_COST + _ROUGH_LENGTH_COST * (unevenness - 1)


def count_labels(canvas: Canvas, labels: Map, count: int) -> Array:
    """The number of observed pixels with each label."""
    return np.array([np.count_nonzero((labels == k) & canvas.observed) for k in range(count)])
