"""Ways to split a region in two, each with a rough guess at its gain in log-likelihood."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nsgrid._util.checks import Mask
from nsgrid.partition._boundaries import measure_contrasts, settle, total_cost
from nsgrid.partition._cells import Field, eroded
from nsgrid.partition._curves import find_curves
from nsgrid.partition._image import Image, Textures, heaviness_of_each, interiors
from nsgrid.partition._potts import boundary_length, link_weights
from nsgrid.partition._proposals import Features
from nsgrid.partition._texture import LIGHT_TAILS, Texture

_SETTLING_ROUNDS = 3
# The price of a pixel of boundary is just above what the search gains on stationary fields. It is
# this for each unit of `Texture.leverage`, with which false jumps grow, and at least that.
_PER_LENGTH, _LEAST_PER_LENGTH = 0.8, 0.54
# They also grow with the reach of a Gaussian field's correlations, as its pixels' variance tells:
# by this for each factor of e over that many squared steps, up to a limit.
_PER_REACH, _USUAL_VARIANCE, _MOST_FOR_REACH = 0.08, 4.0, 0.15
# Before a boundary has found its jumps, a split has only this share of that price to pay.
_PROMISED_PRICE = 0.3
# Textures whose log-likelihoods differ by less than this for a pixel place a boundary poorly.
_FAINT = 0.04
# The share of a region in the surroundings of its pixels: for a stripe 7 pixels wide, and 14.
_THIN, _THICK = 0.45, 0.7
# A heavier texture has edges everywhere, so a curve in it counts only if its jumps were what made
# the tails heavy. The best few curves have textures fitted to their sides, and their own evidence
# counts for this share beside that gain.
_MOST_HEAVINESS, _BEST_CURVES, _CURVE_WEIGHT = 0.7, 10, 0.6


@dataclass(frozen=True, eq=False)
class Split:
    promise: float
    region: int
    #: Those of the two sides.
    textures: list[Textures]
    shares: Field
    #: If the boundary is a traced curve: the shares on the fine cells, and the textures' gain.
    traced: Field | None = None
    texture_gain: float = 0.0


def texture_splits(
    image: Image, textures: list[Textures], shares: Field, least: int
) -> list[Split]:
    """Distinct splits by texture, with `least` pixels on each side. The most promising is first."""
    features, labels = Features(image, textures, shares), shares.argmax(axis=0)
    found: list[Split] = []
    for region, own in enumerate(textures):
        if image.sizes(labels == region) >= 2 * least:
            found += _splits_of(image, region, own, labels == region, features, least)
    distinct: list[Split] = []
    for split in sorted(found, key=lambda split: -split.promise):
        if not any(_alike(image, split, other) for other in distinct):
            distinct.append(split)
    return distinct


def _splits_of(
    image: Image, region: int, textures: Textures, inside: Mask, features: Features, least: int
) -> Iterator[Split]:
    before = image.costs([textures], 1 - eroded(~inside))
    whole = total_cost(image, before, inside[None].astype(np.float32))
    links = link_weights(image.prices * inside)

    def split(pair: list[Textures], shares: Field, costs: Field, rate: float) -> Split:
        # Coarse cells cannot follow a sharp jump. Where that tells, the interiors decide.
        inner = ((before - costs).mean(axis=1) * interiors(shares) ** 2).sum(dtype=float)
        gain = max(whole - total_cost(image, costs, shares), inner)
        price = rate * price_of_length(textures) * boundary_length(shares, links)
        return Split(gain * thickness(image, shares) - price, region, pair, shares)

    for side in features.proposals(inside):
        proposed = (inside * np.array([side, ~side])).astype(np.float32)
        start = image.refitted([textures, textures], proposed)
        pair, shares, costs = settle(image, start, proposed, _SETTLING_ROUNDS, inside)
        if image.sizes(shares).min() >= least:
            yield split(pair, shares, costs, _PROMISED_PRICE)
    # Settling wears a faint region away, so the smoothest proposal also runs as it is.
    if image.sizes(proposed).min() >= least:
        pair = image.refitted(start, proposed)
        if is_faint(image, pair, proposed, costs := image.costs(pair)):
            yield split(pair, proposed, costs, 0)


def _alike(image: Image, a: Split, b: Split) -> bool:
    apart = image.sizes(np.abs(a.shares[0] - b.shares)).min()
    return bool(a.region == b.region and apart < image.sizes(a.shares).min() / 5)


def curve_splits(
    image: Image, fine: Image, textures: list[Textures], shares: Field, costs: Field, least: int
) -> list[Split]:
    """Splits along jumps, the most promising first. `shares` and `costs` are on the fine cells."""
    labels, found = shares.argmax(axis=0), []
    tails = heaviness_of_each(textures)
    if min(tails) > _MOST_HEAVINESS:
        return []
    for region, own in enumerate(textures):
        inside = labels == region
        if fine.sizes(inside) < 2 * least:
            continue
        before = image.costs([own])
        curves = find_curves(costs[region], inside, fine.counts > 0)
        curves = (each for each in curves if fine.sizes(each[1]) >= least)
        for evidence, side in sorted(curves, key=lambda each: -each[0])[:_BEST_CURVES]:
            traced = np.array([side, inside - side], np.float32)
            sides = image.coarsened(fine, traced)
            pair = image.refitted(image.refitted([own, own], sides), sides)
            if min(tails[region], image.heaviness(pair, sides)) > _MOST_HEAVINESS:
                continue
            gain = ((before - image.costs(pair)).mean(axis=1) * interiors(sides)).sum(dtype=float)
            promise = (gain + _CURVE_WEIGHT * evidence) * thickness(image, sides)
            found.append(Split(promise, region, pair, sides, traced, float(gain)))
    return sorted(found, key=lambda split: -split.promise)


def is_faint(image: Image, pair: list[Textures], shares: Field, costs: Field) -> bool:
    """Whether a boundary has to look far for a jump. In heavy tails it would find one anywhere."""
    contrast = measure_contrasts(image, costs.mean(axis=1), shares).mean[0, 1]
    return bool(contrast < _FAINT and image.heaviness(pair, shares) < LIGHT_TAILS)


def price_of_length(textures: Textures) -> float:
    def price(texture: Texture) -> float:
        reach = _PER_REACH * math.log(max(texture.level[1] / _USUAL_VARIANCE, 1))
        least = _LEAST_PER_LENGTH + min(reach, _MOST_FOR_REACH) * (1 - texture.heaviness)
        return max(_PER_LENGTH * texture.leverage, least)

    return sum(map(price, textures)) / len(textures)


def thickness(image: Image, shares: Field) -> float:
    """From 0 if one of the regions is a thin feature, such as a blurred edge, to 1 if none is."""
    # The surroundings reach about 5 pixels, and less in images under 125 pixels a side.
    cells, width = image.cells, min(5, math.sqrt(image.size) / 25)
    around = cells.blur(shares * image.counts, width) / cells.blur(image.counts, width).clip(1e-6)
    own = image.sizes(shares * around) / image.sizes(shares).clip(1e-6)
    return float(np.clip((own.min() - _THIN) / (_THICK - _THIN), 0, 1))
