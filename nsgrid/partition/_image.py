"""The layers of an image, seen on cells of one size, and the textures of regions in them."""

import copy
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from nsgrid._util.checks import Mask
from nsgrid.partition._cells import Cells, Field, eroded
from nsgrid.partition._potts import link_weights
from nsgrid.partition._texture import Layer, Texture

#: A region's texture in each layer's pixels, and then in the means of each layer's coarse cells,
#: whose patches reach further.
Textures: TypeAlias = list[Texture]

# Steps of EM from white noise to the texture of the whole image.
_FIRST_STEPS = 10
# A boundary has its full price wherever this share of the pixels around is observed. Deep in a gap
# it keeps a little, which carries the regions across.
_ENOUGH_OBSERVED, _PRICE_IN_GAPS = 0.25, 0.05
# A cell has a mean if this share of its pixels is observed.
_ENOUGH_FOR_MEAN = 0.6
# A cut across a thinner image is priced as if this long, or noise would pay for it.
_SHORTEST_BOUNDARY = 8


class Image:
    """Log-likelihoods add over the layers, which count for less the more they repeat each other."""

    def __init__(self, layers: Sequence[Layer], side: float, threads: int) -> None:
        self.layers, self.threads = layers, threads
        self.observed: Mask = np.logical_or.reduce([layer.observed for layer in layers])
        self.size = int(self.observed.sum())
        self._lay_out(side)
        # The cells that go with each of a region's textures.
        self._cells_of = [self.cells] * len(layers)
        self._cells_of += [Cells(self.cells.shape, 1, threads)] * len(layers)
        #: The textures of the image as a whole.
        self.whole = [Texture.white(layer) for layer in (*layers, *map(self._means, layers))]
        for _ in range(_FIRST_STEPS):
            pairs = zip(self.whole, self._cells_of, strict=True)
            self.whole = [texture.refitted(cells, self.everywhere) for texture, cells in pairs]
        self.weights = self._layer_weights()

    def _means(self, layer: Layer) -> Layer:
        counts, areas = self.cells.sums(np.array([layer.observed, np.ones_like(layer.observed)]))
        counts = np.where(counts > _ENOUGH_FOR_MEAN * areas, counts, np.nan)
        return Layer(np.dstack([self.cells.sums(grid) / counts for grid in layer.values]))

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
        whole = self.whole[: len(self.layers)]
        errors = [t.errors(self.cells, self.everywhere)[0].mean(axis=0) for t in whole]
        bounded = np.tanh(np.reshape(errors, (len(errors), -1)) / 2)
        products = np.einsum("in,jn->ij", bounded, bounded, dtype=float)
        squares = products.diagonal() + 1e-9
        return (1 / (products**2 / np.outer(squares, squares)).sum(axis=1).clip(1)).tolist()

    def on_cells(self, side: float) -> "Image":
        """The same image on finer cells, whose costs are those of the pixels alone."""
        other = copy.copy(self)
        other._lay_out(side)
        other._cells_of = [other.cells] * len(self.layers)
        return other

    def sizes(self, shares: Field) -> Field:
        """The observed pixels in each region."""
        return np.einsum("...rc,rc->...", shares, self.counts)

    def heaviness(self, regions: Sequence[Textures], shares: Field) -> float:
        """That of the regions' tails, on average."""
        count = len(self.layers)
        tails = [sum(texture.heaviness for texture in each[:count]) / count for each in regions]
        sizes = self.sizes(shares) + 1e-6
        return float((sizes * tails).sum() / sizes.sum())

    def costs(
        self, regions: Sequence[Textures], wanted: Field | None = None, *, means_only: bool = False
    ) -> Field:
        """`[region, quadrant, cell]`: minus the log-likelihood of pixels given that quadrant."""
        wanted, count = self.everywhere if wanted is None else wanted, len(self.layers)
        costs = np.zeros((len(regions), 4, *self.cells.shape), np.float32)
        for out, textures in zip(costs, regions, strict=True):
            for i in range(count * means_only, len(self._cells_of)):
                weight = self.weights[i % count]
                textures[i].add_costs(self._cells_of[i], wanted, self.whole[i], weight, out)
        return costs

    def refitted(self, regions: Sequence[Textures], shares: Field) -> list[Textures]:
        """The textures after a step of EM."""
        return [
            [
                texture.refitted(cells, weights, whole)
                for texture, cells, whole in zip(textures, self._cells_of, self.whole, strict=True)
            ]
            for textures, weights in zip(regions, interiors(shares), strict=True)
        ]


def interiors(shares: Field) -> Field:
    """Weights that almost leave out the cells on a boundary, whose patches may straddle it."""
    return eroded(shares) * np.float32(0.9) + np.float32(0.1) * shares**2
