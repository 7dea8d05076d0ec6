"""The layers of an image, seen on cells of one size, and the textures of regions in them."""

import copy
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from nsgrid._util.checks import Mask
from nsgrid.partition._cells import Cells, Field, eroded
from nsgrid.partition._potts import link_weights
from nsgrid.partition._texture import Layer, Texture

#: A region's texture in each layer.
Textures: TypeAlias = list[Texture]

# Steps of EM from white noise to the texture of the whole image.
_FIRST_STEPS = 10
# A boundary has its full price wherever this share of the pixels around is observed. Deep in a gap
# it keeps a little, which carries the regions across.
_ENOUGH_OBSERVED, _PRICE_IN_GAPS = 0.25, 0.05
# A cut across a thinner image is priced as if this long, or noise would pay for it.
_SHORTEST_BOUNDARY = 8


class Image:
    """Log-likelihoods add over the layers, which count for less the more they repeat each other."""

    def __init__(self, layers: Sequence[Layer], side: float, threads: int) -> None:
        self.layers, self.threads = layers, threads
        self.observed: Mask = np.logical_or.reduce([layer.observed for layer in layers])
        self.size = int(self.observed.sum())
        self._lay_out(side)
        #: The texture of each layer as a whole.
        self.whole = [Texture.white(layer) for layer in layers]
        for _ in range(_FIRST_STEPS):
            self.whole = [t.refitted(self.cells, self.everywhere) for t in self.whole]
        self.weights = self._layer_weights()

    def _lay_out(self, side: float) -> None:
        self.cells = cells = Cells(self.observed.shape, side, self.threads)
        #: The observed pixels in each cell.
        self.counts = cells.sums(self.observed)
        density = cells.average(self.counts, 2) / side**2
        full = side * max(1, _SHORTEST_BOUNDARY / min(cells.pixels))
        self.prices = full * (density / _ENOUGH_OBSERVED).clip(_PRICE_IN_GAPS, 1)
        #: The weights that make the price of a boundary its length in pixels.
        self.links = link_weights(self.prices)
        self.everywhere = np.ones(cells.shape, np.float32)

    def _layer_weights(self) -> list[float]:
        """Evidence is quadratic in the errors, so it correlates as the square of what they do."""
        if len(self.layers) == 1:
            return [1.0]
        errors = [t.errors(self.cells, self.everywhere)[0].mean(axis=0) for t in self.whole]
        bounded = np.tanh(np.reshape(errors, (len(errors), -1)) / 2)
        products = np.einsum("in,jn->ij", bounded, bounded, dtype=float)
        squares = products.diagonal() + 1e-9
        return (1 / (products**2 / np.outer(squares, squares)).sum(axis=1).clip(1)).tolist()

    def on_cells(self, side: float) -> "Image":
        other = copy.copy(self)
        other._lay_out(side)
        return other

    def coarsened(self, fine: "Image", shares: Field) -> Field:
        """Shares on finer cells, carried onto these."""
        return self.cells.interpolate(fine.cells.average(shares, self.cells.side / 3))

    def sizes(self, shares: Field) -> Field:
        """The observed pixels in each region."""
        return np.einsum("...rc,rc->...", shares, self.counts)

    def heaviness(self, regions: Sequence[Textures], shares: Field) -> float:
        """That of the regions' tails, on average."""
        sizes = self.sizes(shares) + 1e-6
        return float((sizes * heaviness_of_each(regions)).sum() / sizes.sum())

    def costs(self, regions: Sequence[Textures], wanted: Field | None = None) -> Field:
        """`[region, quadrant, cell]`: minus the log-likelihood of pixels given that quadrant."""
        wanted = self.everywhere if wanted is None else wanted
        costs = np.zeros((len(regions), 4, *self.cells.shape), np.float32)
        for out, textures in zip(costs, regions, strict=True):
            for texture, whole, weight in zip(textures, self.whole, self.weights, strict=True):
                texture.add_costs(self.cells, wanted, whole, weight, out)
        return costs

    def refitted(self, regions: Sequence[Textures], shares: Field) -> list[Textures]:
        """The textures after a step of EM."""
        return [
            [
                t.refitted(self.cells, w, whole)
                for t, whole in zip(textures, self.whole, strict=True)
            ]
            for textures, w in zip(regions, interiors(shares), strict=True)
        ]


def heaviness_of_each(regions: Sequence[Textures]) -> list[float]:
    """That of each region's tails, on average over the layers."""
    return [sum(texture.heaviness for texture in each) / len(each) for each in regions]


def interiors(shares: Field) -> Field:
    """Weights that almost leave out the cells on a boundary, whose patches may straddle it."""
    return eroded(shares) * np.float32(0.9) + np.float32(0.1) * shares**2
