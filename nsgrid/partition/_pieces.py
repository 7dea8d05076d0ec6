"""Handing whole pieces of regions to their neighbours, which no small move of a boundary can do."""

import numpy as np
from scipy import ndimage

from nsgrid._util.checks import Array, Labels
from nsgrid.partition._boundaries import own_costs
from nsgrid.partition._cells import Field
from nsgrid.partition._image import Image
from nsgrid.partition._potts import boundary_lengths

# In cells: a jump tells on the pixels up to two away, so on a window this wide.
_WINDOW = 5


class Pieces:
    """The connected pieces of the regions, with the cost of each label and of each boundary."""

    def __init__(self, image: Image, costs: Field, shares: Field, per_length: float) -> None:
        labels = shares.argmax(axis=0)
        pieces = np.zeros(labels.shape, np.int32)
        regions: list[int] = []
        for k in range(len(shares)):
            found, count = ndimage.label(labels == k, np.ones((3, 3)))
            pieces += np.where(found, found - 1 + len(regions), 0)
            regions += [k] * count
        # They are numbered by size, since the numbers decide where three pieces meet.
        order = np.argsort(np.bincount(pieces.ravel()))
        self._of_cells = pieces = np.argsort(order).astype(np.int32)[pieces]
        self._regions: Labels = np.array(regions, np.int32)[order]
        count, plain = len(regions), costs.mean(axis=1)
        self._costs = np.array([np.bincount(pieces.ravel(), each.ravel(), count) for each in plain])

        # A boundary costs its length, less what its jumps save.
        prices = per_length * boundary_lengths(shares, image.links)
        prices += own_costs(image, costs, shares) - (plain * shares).sum(axis=0)
        highest = ndimage.maximum_filter(pieces, _WINDOW)
        others = np.where(highest > pieces, highest, ndimage.minimum_filter(pieces, _WINDOW))
        table = np.bincount((pieces * count + others).ravel(), prices.ravel(), count**2)
        self._prices: Array = table.reshape(count, -1) + table.reshape(count, -1).T.astype(float)
        np.fill_diagonal(self._prices, 0)

    def without(self, region: int) -> Labels:
        """The pieces' regions after all have left this one, and after every move that pays."""
        regions, pieces = self._regions.copy(), np.arange(len(self._regions))
        while True:
            members = regions == np.arange(len(self._costs))[:, None]
            changes = self._costs - members @ self._prices
            changes -= changes[regions, pieces]
            changes[region] = np.inf
            if members[region].any():
                changes[:, ~members[region]] = np.inf
            new, piece = np.unravel_index(changes.argmin(), changes.shape)
            if regions[piece] != region and changes[new, piece] > -1:
                return regions
            regions[piece] = new

    def extra_cost(self, regions: Labels) -> float:
        """What it costs to put the pieces in these regions, and not in their own."""
        new, old = (
            self._costs[each, np.arange(len(each))].sum()
            + self._prices[each[:, None] != each].sum() / 2
            for each in (regions, self._regions)
        )
        return float(new - old)

    def shares(self, regions: Labels) -> Field:
        """`[region, cell]`, for the regions that still have a piece."""
        return (regions[self._of_cells] == np.unique(regions)[:, None, None]).astype(np.float32)
