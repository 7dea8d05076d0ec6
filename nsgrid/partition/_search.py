"""The search for the number of regions: split the one that gains most, for as long as that pays.

Nothing in it is random, and every step treats all directions alike. Gains and prices are in units
of log-likelihood.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Mask
from nsgrid.partition._boundaries import (
    FAR,
    NEAR,
    measure_contrasts,
    outward_costs,
    settle,
    sharpen,
)
from nsgrid.partition._cells import Field, eroded
from nsgrid.partition._image import Image, Textures, interiors
from nsgrid.partition._potts import boundary_length, link_weights
from nsgrid.partition._proposals import Features

# Splits are judged on single pixels, or on this many cells if that is fewer.
_MOST_FINE_CELLS = 30_000
# Rounds of `settle` for a split within its region, and then for all regions together.
_SPLIT_ROUNDS, _JOINT_ROUNDS = 3, 4
# Up to this many splits are judged, if they promise this share of the best promise and the price.
_TRIES, _CLOSE = 3, 0.55
# Before a boundary has found its jumps, a split has only this share of the price on length to pay.
_PROMISED_PRICE = 0.3
# Textures whose log-likelihoods differ by less than this for a pixel place a boundary too poorly,
# so that it has to look far for a jump. Heavy-tailed images have edges everywhere, and must not.
_FAINT, _LIGHT_TAILS, _FAR_PASSES = 0.04, 0.3, 3

# The prices are just above what the search gains on stationary fields. That of a pixel of boundary
# is for each unit of `Texture.leverage`, with which the false jumps in a field grow.
_PER_LENGTH = 0.8
_PER_REGION = 30.0
# No stationary model holds over a real image, and the more pixels it has, the more any split gains.
# So where tails are heavy, a region costs this much for each pixel of the image's side and each
# pair of regions, since later splits have more close alternatives,
_PER_SIDE = 0.7
# or this share of all the gains so far for each unit of overdispersion above a Gaussian field's.
_PER_GAIN, _GAUSSIAN_OVERDISPERSION = 0.055, 2.0
# Such an image also has edges everywhere, and a later split that only follows them changes with
# every crop. So its pixels of boundary cost this much more.
_PER_HEAVY_LENGTH = 0.8
# The share of a region in the surroundings of its pixels: for a stripe 7 pixels wide, and 14.
_THIN, _THICK = 0.45, 0.7


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Regions with their textures."""

    textures: list[Textures]
    #: `[region, cell]`, on the coarse cells and on the fine.
    shares: Field
    fine_shares: Field
    #: Minus the log-likelihood, and the length of the boundaries in pixels.
    cost: float
    length: float = 0.0
    overdispersion: float = 1.0
    #: What its last split gained, less the price of its boundary, and the price of the new region.
    gain: float = 0.0
    price: float = 0.0

    @property
    def profit(self) -> float:
        return self.gain - self.price


@dataclass(frozen=True, eq=False)
class _Split:
    #: A rough guess at its gain.
    promise: float
    region: int
    textures: list[Textures]
    shares: Field


class Search:
    """`least` is the fewest observed pixels that a region may hold."""

    def __init__(self, image: Image, least: int) -> None:
        self.image, self.least = image, least
        self.fine = image.on_cells(max(1, math.sqrt(image.observed.size / _MOST_FINE_CELLS)))

    def run(self, most: int) -> Iterator[Segmentation]:
        """Yield one region, then two, and so on. The last may be one whose split does not pay."""
        textures, shares = [self.image.whole], np.ones((1, *self.fine.cells.shape), np.float32)
        cost = first = _total_cost(self.fine, self.fine.costs(textures), shares)
        state = Segmentation(textures, self.image.cells.interpolate(shares), shares, cost)
        yield state
        while len(state.textures) < most and state.profit >= 0:
            if (best := self._best_split(state, first - state.cost)) is None:
                return
            yield (state := best)

    def _best_split(self, state: Segmentation, so_far: float) -> Segmentation | None:
        """Judge the most promising split, and others that come close to it or may be faint."""
        best, splits = None, self._splits(state)
        for split in splits[:_TRIES]:
            # A promise leaves out most of what jumps add, which decides among small gains.
            enough = _CLOSE * max(splits[0].promise, best.price) if best else 0
            if enough > 2 * _PER_REGION and split.promise < enough:
                break
            trial = self._judged(state, split, so_far)
            if trial and (not best or trial.profit > best.profit):
                best = trial
        return best

    def _splits(self, state: Segmentation) -> list[_Split]:
        """Distinct ways to split a region, the most promising first."""
        features = Features(self.image, state.textures, state.shares)
        labels = state.shares.argmax(axis=0)
        found: list[_Split] = []
        for region, textures in enumerate(state.textures):
            if self.image.sizes(labels == region) >= 2 * self.least:
                found += self._splits_of(region, textures, labels == region, features)
        distinct: list[_Split] = []
        for split in sorted(found, key=lambda split: -split.promise):
            if not any(self._alike(split, other) for other in distinct):
                distinct.append(split)
        return distinct

    def _splits_of(
        self, region: int, textures: Textures, inside: Mask, features: Features
    ) -> Iterator[_Split]:
        image = self.image
        before = image.costs([textures], 1 - eroded(~inside))
        whole = _total_cost(image, before, inside[None].astype(np.float32))
        links = link_weights(image.prices * inside)

        def split(pair: list[Textures], shares: Field, costs: Field, rate: float) -> _Split:
            # Coarse cells cannot follow a sharp jump. Where that tells, the interiors decide.
            inner = ((before - costs).mean(axis=1) * interiors(shares) ** 2).sum(dtype=float)
            gain = max(whole - _total_cost(image, costs, shares), inner)
            price = rate * _per_length(textures) * boundary_length(shares, links)
            return _Split(gain * _thickness(image, shares) - price, region, pair, shares)

        for side in features.proposals(inside):
            proposed = (inside * np.array([side, ~side])).astype(np.float32)
            start = image.refitted([textures, textures], proposed)
            pair, shares, costs = settle(image, start, proposed, _SPLIT_ROUNDS, inside)
            if image.sizes(shares).min() >= self.least:
                yield split(pair, shares, costs, _PROMISED_PRICE)
        # Settling wears a faint region away, so the smoothest proposal also runs as it is.
        if image.sizes(proposed).min() >= self.least:
            pair = image.refitted(start, proposed)
            if self._is_faint(pair, proposed, costs := image.costs(pair)):
                yield split(pair, proposed, costs, 0)

    def _alike(self, a: _Split, b: _Split) -> bool:
        apart = self.image.sizes(np.abs(a.shares[0] - b.shares)).min()
        return bool(a.region == b.region and apart < self.image.sizes(a.shares).min() / 5)

    def _is_faint(self, pair: list[Textures], shares: Field, costs: Field) -> bool:
        contrast = measure_contrasts(self.image, costs.mean(axis=1), shares).mean[0, 1]
        return bool(contrast < _FAINT and self.image.heaviness(pair, shares) < _LIGHT_TAILS)

    def _judged(self, state: Segmentation, split: _Split, so_far: float) -> Segmentation | None:
        """What a split leads to once all boundaries have moved, or None if a region vanishes."""
        image, fine = self.image, self.fine
        kept = [k for k in range(len(state.textures)) if k != split.region]
        others = state.shares[kept] * (1 - split.shares.sum(axis=0)).clip(0)
        shares = np.concatenate([others, split.shares])
        shares /= shares.sum(axis=0)
        textures = [state.textures[k] for k in kept] + split.textures
        costs = image.costs(textures)
        faint = self._is_faint(split.textures, split.shares, costs[-2:])
        if not faint:
            textures, shares, costs = settle(image, textures, shares, _JOINT_ROUNDS)
        spreads = measure_contrasts(image, costs.mean(axis=1), shares).overdispersion
        overdispersion = float(spreads[np.triu_indices(len(shares), 1)].mean())
        fine_shares = shares
        for rounds in [FAR] * (_FAR_PASSES if faint else 0) + [NEAR]:
            costs = fine.costs(textures)
            fine_shares = sharpen(fine, costs, fine_shares, overdispersion, rounds)
            if fine.sizes(fine_shares).min() < self.least:
                return None
            shares = image.cells.interpolate(fine.cells.average(fine_shares, image.cells.side / 3))
            if rounds is FAR:
                textures = image.refitted(textures, shares)

        cost = _total_cost(fine, costs, fine_shares)
        length = boundary_length(fine_shares, fine.links)
        heaviness, spread = image.heaviness(textures, shares), float(spreads[-1, -2])
        per_length = _per_length(state.textures[split.region])
        per_length += _PER_HEAVY_LENGTH * heaviness * (len(textures) > 2)
        gain = (state.cost - cost) * _thickness(image, shares[-2:])
        gain -= per_length * (length - state.length)
        price = _PER_SIDE * heaviness * math.sqrt(image.size) * math.comb(len(textures), 2)
        price += _PER_REGION * math.sqrt(spread)
        price *= (1 + sum(image.weights)) / 2
        price = max(price, _PER_GAIN * so_far * heaviness * (spread - _GAUSSIAN_OVERDISPERSION))
        return Segmentation(
            textures, shares, fine_shares, cost, length, overdispersion, gain, price
        )


def _per_length(textures: Textures) -> float:
    return _PER_LENGTH * float(np.mean([texture.leverage for texture in textures]))


def _total_cost(image: Image, costs: Field, shares: Field) -> float:
    # The guide must span the two pixels from which a quadrant predicts.
    width = max(2, image.cells.side)
    guide = image.cells.average(shares, width)
    return float((outward_costs(image.cells, costs, guide, width) * shares).sum(dtype=float))


def _thickness(image: Image, shares: Field) -> float:
    """From 0 if one of the regions is a thin feature, such as a blurred edge, to 1 if none is."""
    # The surroundings reach about 5 pixels, and less in images under 125 pixels a side.
    cells, width = image.cells, min(5, math.sqrt(image.size) / 25)
    around = cells.blur(shares * image.counts, width) / cells.blur(image.counts, width).clip(1e-6)
    own = image.sizes(shares * around) / image.sizes(shares).clip(1e-6)
    return float(np.clip((own.min() - _THIN) / (_THICK - _THIN), 0, 1))
