"""The search for the number of regions: split the one that gains most, for as long as that pays.

Nothing in it is random, and every step treats all directions alike. Gains and prices are in units
of log-likelihood.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from nsgrid._util.progress import Report
from nsgrid.partition._boundaries import (
    FAR,
    NEAR,
    Rounds,
    measure_contrasts,
    settle,
    sharpen,
    total_cost,
)
from nsgrid.partition._cells import Field
from nsgrid.partition._image import Image, Textures
from nsgrid.partition._pieces import Pieces
from nsgrid.partition._potts import boundary_length
from nsgrid.partition._splits import (
    Split,
    curve_splits,
    is_faint,
    price_of_length,
    texture_splits,
    thickness,
)
from nsgrid.partition._texture import LIGHT_TAILS

# Splits are judged on single pixels, or on this many cells if that is fewer.
_MOST_FINE_CELLS = 30_000
# Rounds of `settle` for all regions together, and passes of FAR for a faint boundary.
_JOINT_ROUNDS, _FAR_PASSES = 6, 3
# Up to this many splits of each kind are judged: those by texture if they promise this share of
# the best promise and the price, and curves unless one of those has so clear a profit.
_TRIES, _CLOSE, _CLEAR_PROFIT = 3, 0.55, 300.0
# A repair must gain this much, with boundaries this much dearer. It is tried if its pieces alone
# lose less than the third, and made at most this often.
_LEAST_REPAIR, _REPAIR_FACTOR, _REPAIR_SLACK, _MOST_REPAIRS = 5.0, 1.2, 20.0, 2

# This is just above what the search gains on stationary fields.
_PER_REGION = 30.0
# A smooth curve has less freedom to fit noise, so after the first split its length pays this share.
# Nor was it drawn to suit the textures, so their gain beyond chance counts again, up to a limit.
_CURVE_PRICE, _TEXTURE_WEIGHT, _CHANCE_GAIN, _MOST_TEXTURE_GAIN = 0.8, 2.0, 5.0, 20.0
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
        image, textures = self.image, state.textures
        splits = texture_splits(image, textures, state.shares, self.least)
        for split in splits[:_TRIES]:
            # A promise leaves out most of what jumps add, which decides among small gains.
            enough = _CLOSE * max(splits[0].promise, trials[0].price) if trials else 0
            if enough > 2 * _PER_REGION and split.promise < enough:
                break
            if trial := self._judged(state, split, so_far):
                trials.append(trial)
        if all(trial.profit < _CLEAR_PROFIT for trial in trials):
            on_fine = state.fine_shares, state.costs
            curves = curve_splits(image, self.fine, textures, *on_fine, self.least)
            trials += filter(None, (self._judged(state, each, so_far) for each in curves[:_TRIES]))
        return trials

    def _repaired(self, state: Segmentation, trials: list[Segmentation]) -> Segmentation | None:
        """The best trial less one region, since a split may only have found a missed boundary."""
        per_length = _REPAIR_FACTOR * float(np.mean([price_of_length(t) for t in state.textures]))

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
        textures = self.image.refitted(best[0], self.image.coarsened(self.fine, best[1]))
        new = self._sharpened(textures, best[1], state.overdispersion, [NEAR])
        if not new or thickness(self.image, new.shares) < thickness(self.image, state.shares) - 0.1:
            return None
        return replace(new, gain=state.gain - loss(new), price=state.price)

    def _judged(self, state: Segmentation, split: Split, so_far: float) -> Segmentation | None:
        """What a split leads to once all boundaries have moved, or None if a region vanishes."""
        image, count = self.image, len(state.textures)
        kept = [k for k in range(count) if k != split.region]
        shares = _with_sides(state.shares[kept], split.shares)
        textures = [state.textures[k] for k in kept] + split.textures
        costs, passes = image.costs(textures), [NEAR]
        if split.traced is not None:
            passes = [NEAR[1:]]
        elif is_faint(image, split.textures, split.shares, costs[-2:]):
            passes = [FAR] * _FAR_PASSES + passes
        else:
            textures, shares, costs = settle(image, textures, shares, _JOINT_ROUNDS)
        spreads = measure_contrasts(image, costs.mean(axis=1), shares).overdispersion
        overdispersion = float(spreads[np.triu_indices(count + 1, 1)].mean())
        if split.traced is not None:
            shares = _with_sides(state.fine_shares[kept], split.traced)
        if not (new := self._sharpened(textures, shares, overdispersion, passes)):
            return None
        price = self._price(count, new.heaviness, float(spreads[-1, -2]), so_far)
        return replace(new, gain=self._gain(state, split, new), price=price)

    def _gain(self, state: Segmentation, split: Split, new: Segmentation) -> float:
        gain = (state.cost - new.cost) * thickness(self.image, new.shares[-2:])
        per_length, later = price_of_length(state.textures[split.region]), len(state.textures) > 1
        per_length += _PER_HEAVY_LENGTH * new.heaviness * later
        if split.traced is not None:
            per_length *= _CURVE_PRICE if later else 1
            gain += _TEXTURE_WEIGHT * min(split.texture_gain - _CHANCE_GAIN, _MOST_TEXTURE_GAIN)
        return gain - per_length * (new.length - state.length)

    def _price(self, count: int, heaviness: float, spread: float, so_far: float) -> float:
        """That of one more region than `count`, whose split has this overdispersion."""
        price = _PER_SIDE * heaviness * math.sqrt(self.image.size) * count**2
        price = price * (spread / _USUAL_OVERDISPERSION) ** 1.5 + _PER_REGION * math.sqrt(spread)
        price *= (1 + sum(self.image.weights)) / 2
        return max(price, _PER_GAIN * so_far * heaviness * (spread - _GAUSSIAN_OVERDISPERSION))

    def _sharpened(
        self, textures: list[Textures], shares: Field, overdispersion: float, passes: list[Rounds]
    ) -> Segmentation | None:
        image, fine = self.image, self.fine
        for rounds in passes:
            costs = fine.costs(textures)
            shares = sharpen(fine, costs, shares, overdispersion, rounds)
            if fine.sizes(shares).min() < self.least:
                return None
            coarse = image.coarsened(fine, shares)
            if rounds is FAR:
                textures = image.refitted(textures, coarse)
        cost, length = total_cost(fine, costs, shares), boundary_length(shares, fine.links)
        heaviness = image.heaviness(textures, coarse)
        return Segmentation(
            textures, coarse, shares, costs, cost, length, overdispersion, heaviness
        )


def _with_sides(others: Field, sides: Field) -> Field:
    """The shares of the other regions and of a split's two sides, which take precedence."""
    shares = np.concatenate([others * (1 - sides.sum(axis=0)).clip(0), sides])
    return shares / shares.sum(axis=0)
