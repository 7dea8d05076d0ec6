"""The geometry of the Vecchia factor. csrc/operator/stencils.h describes the arrays."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.geometry import NO_WRAPS, Pair, Wraps
from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Labels, Mask

# The search for a pixel's neighbours covers the area that holds this many observed pixels on
# average, and never less than `_LEAST_CANDIDATES`. Only some of them come earlier in the order, and
# at a corner three quarters are off the grid, so 30 neighbours take about eight times as many.
_SEARCHED_PIXELS = 256
_LEAST_CANDIDATES = 4096
# Neighbours are nearest on the ground, but not if that puts them all in one row or column.
_MOST_ASPECT = 4.0
# Cells added to each row whose length is near a multiple of 64, to move it well away from one.
_EXTRA_PITCH = 20
# A neighbour in another region tells of the shared process alone, so a few of those are enough.
_MOST_FOREIGN = 8
# This many pixels of one stencil cost little beside its regression.
_LEAST_MEMBERS = 16
# Over a climb, a lag's covariances cost as much as listing this many entries of the stencils.
_MOST_RENUMBERED = 200
# Of a single image: NSG_NEIGHBOURS.
_NEIGHBOURS = 30

StencilLags: TypeAlias = tuple[NDArray[np.intp], NDArray[np.intp]]


class StackSearch(NamedTuple):
    """What the search for neighbours needs to know of a stack; see `nsg_search`."""

    layers: NDArray[np.uint16] | None
    neighbours: int
    #: To predict at `targets` from all the data: a bit for each layer.
    predicted: int = 0
    targets: Mask | None = None
    #: The offsets (dy, dx) to try, in place of all the nearest.
    pattern: Labels | None = None


@dataclass(frozen=True, eq=False)
class Stencils:
    shape: Pair
    pixels: Labels
    stencil_of: Labels
    band_starts: Labels
    anchors: Labels
    offsets: Labels
    #: No stencil has more.
    neighbours: int
    #: Of each stencil: its level, and how many times it counts in a likelihood.
    levels: NDArray[np.uint8]
    weights: Array
    #: The distinct lags (dy, dx) within the stencils, and the table that C finds them by.
    lags: StencilLags
    lag_numbers: Labels

    @classmethod
    def find(
        cls,
        kinds: Labels,
        spacing: tuple[float, float],
        threads: int,
        by_region: bool,
        stack: StackSearch | None = None,
        *,
        wraps: Wraps = NO_WRAPS,
    ) -> "Stencils":
        """For the pixels whose `kinds` are not negative. They are regions, if `by_region`."""
        rows, columns = kinds.shape
        layers, neighbours, predicted, targets, pattern = stack or StackSearch(None, _NEIGHBOURS)
        pixels = np.flatnonzero(kinds >= 0 if targets is None else targets).astype(np.int32)
        n_observed = int(np.count_nonzero(kinds >= 0))
        count = max(_LEAST_CANDIDATES, _SEARCHED_PIXELS * kinds.size // n_observed)
        aspect = min(max(abs(spacing[0] / spacing[1]), 1 / _MOST_ASPECT), _MOST_ASPECT)
        levels, stencil_of, anchors, offsets, reach, used = core.find_stencils(
            kinds,
            pixels,
            _nearest_offsets((rows, columns), aspect, count) if pattern is None else pattern,
            _MOST_FOREIGN * neighbours // _NEIGHBOURS if by_region else kinds.size,
            threads,
            layers,
            neighbours,
            predicted,
            *wraps,
        )

        lags, lag_numbers = _number_lags(used[: np.flatnonzero(used)[-1] + 1], columns)

        # About eight bands or more for the threads, each tall enough to hold most stencils.
        half_band = int(np.clip(rows // 16, 8, 32))
        far = (reach > half_band)[stencil_of]
        near = pixels[~far]
        band_tops = np.arange(0, rows + 2 * half_band, 2 * half_band)
        return cls(
            shape=(rows, columns),
            pixels=np.concatenate([near, pixels[far]]),
            stencil_of=np.concatenate([stencil_of[~far], stencil_of[far]]),
            band_starts=np.searchsorted(near, (band_tops * columns).astype(np.int32)).astype(
                np.int32
            ),
            anchors=anchors,
            offsets=offsets,
            neighbours=neighbours,
            levels=levels[anchors],
            weights=np.ones(len(anchors)),
            lags=lags,
            lag_numbers=lag_numbers,
        )

    @cached_property
    def members(self) -> tuple[Labels, Labels]:
        return core.list_members(self)

    @cached_property
    def pitched(self) -> tuple[int, Labels, Labels]:
        """(pitch, pixels, offsets), as csrc/operator/vecchia.h describes them."""
        columns = self.shape[1]
        # Short rows fit in the cache wherever they fall.
        if columns < 200 or (columns + 4) % 64 > 8 or len(self.band_starts) == 1:
            return columns, self.pixels, self.offsets
        pixels = self.pixels + self.pixels // columns * _EXTRA_PITCH
        return columns + _EXTRA_PITCH, pixels, core.repitch_offsets(self, columns + _EXTRA_PITCH)

    @cached_property
    def counts(self) -> Labels:
        """The number of pixels that each stencil serves."""
        return np.diff(self.members[0])

    @cached_property
    def order(self) -> Labels:
        """Positions in `pixels`, so that each pixel comes after all its neighbours."""
        by_place = np.argsort(self.pixels, kind="stable").astype(np.int32)
        return by_place[np.argsort(~self.levels[self.stencil_of[by_place]], kind="stable")]

    def chances(self, labels: Labels | None, costs: Array, budget: float) -> Array:
        """For an informative sample of the stencils whose `costs` add up to about `budget`."""
        # Coarse levels alone tell of long ranges, and a small region's pixels alone of that region.
        regions = 0 * self.anchors if labels is None else labels.ravel()[self.anchors]
        pixels = self.weights * self.counts
        sizes = np.bincount(regions, pixels)
        worth = pixels * 2.0 ** (self.levels / 2) / np.sqrt(costs * sizes[regions])
        rate = budget / (worth * costs).sum()
        for _ in range(8):
            rate *= budget / (np.minimum(rate * worth, 1) * costs).sum()
        return np.minimum(rate * worth, 1)

    def draw(self, chances: Array) -> Mask:
        """A systematic sample of the stencils."""
        # Sampling within levels keeps each level's total weight close to its number of pixels.
        by_level = np.argsort(self.levels, kind="stable")
        kept = np.zeros(len(chances), bool)
        kept[by_level] = np.diff(np.floor(np.cumsum(chances[by_level]) + 0.5), prepend=0) > 0
        return kept

    def subset(self, chances: Array) -> "Stencils":
        """A systematic sample of the stencils, weighted to stand for all in a likelihood.

        Its factor can whiten and score, but is no preconditioner.
        """
        kept = self.draw(chances)
        numbers = np.cumsum(kept, dtype=np.int32) - 1
        chosen = kept[self.stencil_of]
        return dataclasses.replace(
            self,
            pixels=self.pixels[chosen],
            stencil_of=numbers[self.stencil_of[chosen]],
            band_starts=np.zeros(1, np.int32),
            anchors=self.anchors[kept],
            offsets=self.offsets[kept],
            levels=self.levels[kept],
            weights=self.weights[kept] / chances[kept],
        )

    def thinned(self, pixels: float) -> "Stencils":
        """With about so many pixels. The commonest stencils give some up, and weigh more."""
        if len(self.pixels) <= max(pixels, len(self.anchors)):
            return self
        sizes = np.sort(self.counts)
        totals = np.cumsum(sizes) + sizes * np.arange(len(sizes))[::-1]
        # Between two sizes, each pixel more of the cap counts once for every larger stencil.
        cap = max(np.interp(pixels, [0, *totals], [0, *sizes]), _LEAST_MEMBERS)
        kept = np.minimum(self.counts, int(cap))
        numbers = np.repeat(np.arange(len(kept), dtype=np.int32), kept)
        ranks = np.arange(len(numbers)) - (np.cumsum(kept) - kept)[numbers]
        # A stride would keep to a few columns of the image, so each has its own random offset.
        within = np.random.default_rng(0).random(len(numbers))
        shares = self.counts / kept
        picks = np.minimum((ranks + within) * shares[numbers], self.counts[numbers] - 1)
        starts, members = self.members
        return dataclasses.replace(
            self,
            pixels=members[starts[numbers] + picks.astype(np.int32)],
            stencil_of=numbers,
            band_starts=np.zeros(1, np.int32),
            weights=self.weights * shares,
        )

    def nearest(self, count: int) -> "Stencils":
        """With only the first `count` neighbours of each: rougher, and far cheaper."""
        if count >= self.neighbours:
            return self
        offsets = self.offsets.copy()
        offsets[:, count:] = 0
        rougher = dataclasses.replace(self, offsets=offsets, neighbours=count)
        if len(offsets) * count**2 > _MOST_RENUMBERED * len(self.lags[0]):
            return rougher
        # Fewer lags need their covariances, and those stay in the cache.
        columns, cells = self.shape[1], (self.anchors[:, None] + offsets[:, : count + 1]).T
        places = np.ascontiguousarray(cells + cells // columns * (columns - 1))
        used = np.zeros(len(self.lag_numbers), bool)
        for i, place in enumerate(places):
            used[np.abs(places[: i + 1] - place)] = True
        lags, lag_numbers = _number_lags(used, columns)
        return dataclasses.replace(rougher, lags=lags, lag_numbers=lag_numbers)


def _number_lags(used: Mask, columns: int) -> tuple[StencilLags, Labels]:
    """`lags` and `lag_numbers`. An index of `used` is dy (2 columns − 1) + dx."""
    places = np.flatnonzero(used)
    lag_numbers = np.zeros(len(used), np.int32)
    lag_numbers[places] = np.arange(len(places))
    dy = (places + columns - 1) // (2 * columns - 1)
    return (dy, places - dy * (2 * columns - 1)), lag_numbers


def _nearest_offsets(shape: Pair, aspect: float, count: int) -> Labels:
    """About `count` offsets (dy, dx) that fit the grid, nearest first."""
    radius = math.sqrt(count * aspect / math.pi)
    while True:
        ry, rx = min(shape[0] - 1, int(radius / aspect)), min(shape[1] - 1, int(radius))
        if (2 * ry + 1) * (2 * rx + 1) >= count or (ry + 1, rx + 1) == shape:
            break
        radius *= 1.5
    dy, dx = (d.ravel() for d in np.mgrid[-ry : ry + 1, -rx : rx + 1])
    # The offset (0, 0) stays in: it is never a neighbour, and the list is then never empty.
    nearest = np.argsort((aspect * dy) ** 2 + dx**2, kind="stable")[:count]
    return np.stack([dy[nearest], dx[nearest]], axis=1).astype(np.int32)
