"""The search for the number of regions: split the one that gains most, for as long as that pays.

Nothing in it is random, and every step treats all directions alike. Gains and prices are in units
of log-likelihood.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nsgrid._util.checks import Mask
from nsgrid._util.progress import Report
from nsgrid.partition._boundaries import (
    FAR,
    NEAR,
    measure_contrasts,
    settle,
    sharpen,
    total_cost,
)
from nsgrid.partition._cells import Field, eroded
from nsgrid.partition._image import Image, Textures, interiors
from nsgrid.partition._pieces import Pieces
from nsgrid.partition._potts import boundary_length, link_weights
from nsgrid.partition._proposals import Features
from nsgrid.partition._texture import LIGHT_TAILS

# Splits are judged on single pixels, or on this many cells if that is fewer.
_MOST_FINE_CELLS = 30_000
# Rounds of `settle` for a split within its region, and then for all regions together.
_SPLIT_ROUNDS, _JOINT_ROUNDS = 3, 6
# Up to this many splits are judged, if they promise this share of the best promise and the price.
_TRIES, _CLOSE = 3, 0.55
# Before a boundary has found its jumps, a split has only this share of the price on length to pay.
_PROMISED_PRICE = 0.3
# Textures whose log-likelihoods differ by less than this for a pixel place a boundary too poorly,
# so that it has to look far for a jump. Heavy-tailed images have edges everywhere, and must not.
_FAINT, _FAR_PASSES = 0.04, 3
# A repair must gain this much, with boundaries this much dearer. It is tried if its pieces alone
# lose less than the third, and made at most this often.
_LEAST_REPAIR, _REPAIR_FACTOR, _REPAIR_SLACK, _MOST_REPAIRS = 5.0, 1.2, 20.0, 2

# The prices are just above what the search gains on stationary fields. That of a pixel of boundary
# is for each unit of `Texture.leverage`, with which the false jumps in a field grow.
_PER_LENGTH = 0.8
_PER_REGION = 30.0
# No stationary model holds over a real image, and the more pixels it has, the more any split gains.
# So where tails are heavy, a region costs this much for each pixel of the image's side, times the
# square of the regions so far, since later splits have more close alternatives, and times a power
# of the overdispersion over a usual one, since a split between uneven textures is less sure,
_PER_SIDE, _USUAL_OVERDISPERSION = 0.4, 3.0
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
    #: `[region, quadrant, fine cell]`.
    costs: Field
    #: Minus the log-likelihood, and the length of the boundaries in pixels.
    cost: float
    length: float = 0.0
    overdispersion: float = 1.0
    heaviness: float = 0.0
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

    def run(self, most: int, report: Report) -> list[Segmentation]:
        """One region, then two, and so on. The last may be one whose split does not pay."""
        textures, shares = [self.image.whole], np.ones((1, *self.fine.cells.shape), np.float32)
        costs, coarse = self.fine.costs(textures), self.image.cells.interpolate(shares)
        first = total_cost(self.fine, costs, shares)
        states, repairs = [Segmentation(textures, coarse, shares, costs, first)], 0
        while len(states) < most and (state := states[-1]).profit >= 0:
            report("Finding regions", 1 - 0.7 ** (len(states) - 1))
            if not (trials := self._trials(state, first - state.cost)):
                break
            best, repaired = max(trials, key=lambda trial: trial.profit), None
            # In a real image, pieces would change hands with every crop.
            if len(states) > 1 and repairs < _MOST_REPAIRS and best.heaviness < LIGHT_TAILS:
                repaired = self._repaired(state, trials)
            if repaired and repaired.gain - state.gain > max(best.profit, _LEAST_REPAIR):
                states[-1], repairs = repaired, repairs + 1
            else:
                states.append(best)
        return states

    def _trials(self, state: Segmentation, so_far: float) -> list[Segmentation]:
        """Judge the most promising split, and others that come close to it or may be faint."""
        trials: list[Segmentation] = []
        splits = self._splits(state)
        for split in splits[:_TRIES]:
            # A promise leaves out most of what jumps add, which decides among small gains.
            enough = _CLOSE * max(splits[0].promise, trials[0].price) if trials else 0
            if enough > 2 * _PER_REGION and split.promise < enough:
                break
            if trial := self._judged(state, split, so_far):
                trials.append(trial)
        return trials

    def _repaired(self, state: Segmentation, trials: list[Segmentation]) -> Segmentation | None:
        """The best trial less one region, since a split may only have found a missed boundary."""
        per_length = _REPAIR_FACTOR * float(np.mean([_per_length(t) for t in state.textures]))

        def loss(other: Segmentation) -> float:
            return other.cost - state.cost + per_length * (other.length - state.length)

        least, best = _REPAIR_SLACK, None
        for trial in trials:
            pieces = Pieces(self.fine, trial.costs, trial.fine_shares, per_length)
            for regions in map(pieces.without, range(len(trial.textures))):
                kept, extra = np.unique(regions), loss(trial) + pieces.extra_cost(regions)
                if len(kept) == len(state.textures) and extra < least:
                    least, best = extra, ([trial.textures[k] for k in kept], pieces.shares(regions))
        if best is None:
            return None
        textures = self.image.refitted(best[0], self._coarse(best[1]))
        new = self._sharpened(textures, best[1], state.overdispersion, faint=False)
        if (
            not new
            or _thickness(self.image, new.shares) < _thickness(self.image, state.shares) - 0.1
        ):
            return None
        return replace(new, gain=state.gain - loss(new), price=state.price)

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
        whole = total_cost(image, before, inside[None].astype(np.float32))
        links = link_weights(image.prices * inside)

        def split(pair: list[Textures], shares: Field, costs: Field, rate: float) -> _Split:
            # Coarse cells cannot follow a sharp jump. Where that tells, the interiors decide.
            inner = ((before - costs).mean(axis=1) * interiors(shares) ** 2).sum(dtype=float)
            gain = max(whole - total_cost(image, costs, shares), inner)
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
        return bool(contrast < _FAINT and self.image.heaviness(pair, shares) < LIGHT_TAILS)

    def _judged(self, state: Segmentation, split: _Split, so_far: float) -> Segmentation | None:
        """What a split leads to once all boundaries have moved, or None if a region vanishes."""
        image = self.image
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
        if not (new := self._sharpened(textures, shares, overdispersion, faint=faint)):
            return None

        heaviness, spread, count = new.heaviness, float(spreads[-1, -2]), len(state.textures)
        per_length = _per_length(state.textures[split.region])
        per_length += _PER_HEAVY_LENGTH * heaviness * (count > 1)
        gain = (state.cost - new.cost) * _thickness(image, new.shares[-2:])
        gain -= per_length * (new.length - state.length)
        price = _PER_SIDE * heaviness * math.sqrt(image.size) * count**2
        price = price * (spread / _USUAL_OVERDISPERSION) ** 1.5 + _PER_REGION * math.sqrt(spread)
        price *= (1 + sum(image.weights)) / 2
        price = max(price, _PER_GAIN * so_far * heaviness * (spread - _GAUSSIAN_OVERDISPERSION))
        return replace(new, gain=gain, price=price)

    def _sharpened(
        self, textures: list[Textures], shares: Field, overdispersion: float, *, faint: bool
    ) -> Segmentation | None:
        fine = self.fine
        for rounds in [FAR] * (_FAR_PASSES if faint else 0) + [NEAR]:
            costs = fine.costs(textures)
            shares = sharpen(fine, costs, shares, overdispersion, rounds)
            if fine.sizes(shares).min() < self.least:
                return None
            coarse = self._coarse(shares)
            if rounds is FAR:
                textures = self.image.refitted(textures, coarse)
        cost, length = total_cost(fine, costs, shares), boundary_length(shares, fine.links)
        heaviness = self.image.heaviness(textures, coarse)
        return Segmentation(
            textures, coarse, shares, costs, cost, length, overdispersion, heaviness
        )

    def _coarse(self, fine_shares: Field) -> Field:
        cells = self.image.cells
        return cells.interpolate(self.fine.cells.average(fine_shares, cells.side / 3))


def _per_length(textures: Textures) -> float:
    return _PER_LENGTH * float(np.mean([texture.leverage for texture in textures]))


def _thickness(image: Image, shares: Field) -> float:
    """From 0 if one of the regions is a thin feature, such as a blurred edge, to 1 if none is."""
    # The surroundings reach about 5 pixels, and less in images under 125 pixels a side.
    cells, width = image.cells, min(5, math.sqrt(image.size) / 25)
    around = cells.blur(shares * image.counts, width) / cells.blur(image.counts, width).clip(1e-6)
    own = image.sizes(shares * around) / image.sizes(shares).clip(1e-6)
    return float(np.clip((own.min() - _THIN) / (_THICK - _THIN), 0, 1))
