"""How sure a partition is: of each pixel, of its number of regions, and of having boundaries."""

import numpy as np
from scipy import ndimage, optimize, special

from nsgrid._util.checks import Array, Labels, Mask
from nsgrid.partition._boundaries import measure_contrasts
from nsgrid.partition._cells import Field
from nsgrid.partition._image import Image, interiors
from nsgrid.partition._partition import Partition, is_gradual

#: A pixel with less confidence than this is shaded in figures, and counted in the summary.
DOUBTFUL = 0.9
# The boundaries of a clear partition alone put up to a tenth of a small image in doubt.
_NOTABLE_DOUBT = 0.15

# In pixels: the blur over which evidence is pooled, and over which a boundary errs as one.
_POOL, _COHERENCE = 5.0, 10.0
# Log odds against a boundary's lying one pixel further on: with no evidence; for each unit of
# evidence per pixel; and at most. They are set by `bench/regions.py scenes`.
_LEAST_RATE, _RATE, _MOST_RATE = 0.1, 10.0, 1.8
# Log odds against an island of another region: with no evidence, and for each unit of it.
_ISLAND_ODDS, _ISLAND_AREA = 3.5, 100.0
# Between textures whose contrast is below this, whole stretches go astray, so the first shrinks.
# Nor can so faint a boundary be told from a gradient.
_CLEAR_CONTRAST = 0.015
# A crop of a few pixels moves the gain of a real image's split by about this share of its price,
# and noise moves that of a simulated one by about this much.
_GAIN_SHARE, _GAIN_NOISE = 0.15, 10.0
# The share of its pixels that a region keeps in a drawn partition.
_LEAST_KEPT = 0.25
# Beside a true boundary the contrast is whole; in a gradient, it is under this share of that.
_GRADUAL_BELOW = 0.8


def boundary_confidence(image: Image, costs: Field, shares: Field, labels: Labels) -> Array:
    """The probability of each label, given the number of regions and `costs[region, cell]`.

    Another region could claim a pixel by moving its boundary there, or by an island. The odds
    against both grow with the local log-likelihood ratio, over its overdispersion.
    """
    cells, inner = image.cells, interiors(shares)
    contrasts = measure_contrasts(image, costs, shares)
    overdispersion = contrasts.overdispersion[..., None, None]
    island_odds = _ISLAND_ODDS * (contrasts.mean / _CLEAR_CONTRAST).clip(0, 1)
    width = max(_POOL, cells.side)
    around = cells.blur(inner * image.counts, width) + 0.01 * cells.side**2
    odds = np.zeros(labels.shape)
    for rival in np.unique(labels) if len(shares) > 1 else ():
        pooled = cells.blur((costs[rival] - costs) * inner, width) / around / overdispersion[rival]
        evidence = pooled[labels, cells.rows[:, None], cells.columns]
        distance = ndimage.distance_transform_edt(labels != rival)
        by_boundary = distance * (_LEAST_RATE + _RATE * evidence).clip(_LEAST_RATE, _MOST_RATE)
        by_island = (island_odds[rival, labels] + _ISLAND_AREA * evidence).clip(0)
        odds += np.exp(-np.minimum(by_boundary, by_island)) * (labels != rival)
    return 1 / (1 + odds)


def chance_of_reversal(gain: float, price: float) -> float:
    """The probability that a split should have been decided the other way."""
    return float(special.expit(-abs(gain - price) / (_GAIN_SHARE * price + _GAIN_NOISE)))


def agreement(labels: Labels, others: Labels) -> Mask:
    """Where two labellings agree, once their regions are paired to agree most."""
    count = int(others.max()) + 1
    size = (int(labels.max()) + 1) * count
    table = np.bincount((labels * count + others).ravel(), minlength=size).reshape(-1, count)
    own, paired = optimize.linear_sum_assignment(table, maximize=True)
    partner = np.full(len(table), -1)
    partner[own] = paired
    return partner[labels] == others


def changes_gradually(image: Image, costs: Field, shares: Field) -> bool:
    """Whether textures differ much less beside the boundaries than their regions do as a whole."""
    contrasts, inner = measure_contrasts(image, costs, shares).mean, interiors(shares)
    nearby = image.cells.average(shares, max(_POOL, image.cells.side))
    found = expected = 0.0
    for a, b in zip(*np.nonzero(contrasts > _CLEAR_CONTRAST), strict=True):
        beside = inner[a] * nearby[b]
        found += float(((costs[b] - costs[a]) * beside).sum() / contrasts[a, b])
        expected += float(image.sizes(beside))
    return found < _GRADUAL_BELOW * expected


def draw_labels(
    labels: Labels, confidence: Array, observed: Mask, rng: np.random.Generator
) -> Labels:
    """Plausible labels: each is kept with its confidence, or else goes to the nearest other region.

    One smooth Gaussian field decides, so that stretches of boundary move together. A region that
    would lose most of its observed pixels keeps them, so that it can still be fitted.
    """
    if not (count := int(labels.max())):
        return labels.copy()
    rivals, least = labels.copy(), np.full(labels.shape, np.inf)
    for k in range(count + 1):
        distance = np.where(labels == k, np.inf, ndimage.distance_transform_edt(labels != k))
        rivals[distance < least] = k
        np.minimum(least, distance, out=least)
    noise = rng.standard_normal(labels.shape)
    field = ndimage.gaussian_filter(noise, _COHERENCE, mode="constant")
    variance = ndimage.gaussian_filter(np.ones_like(noise), _COHERENCE / 2**0.5, mode="constant")
    chance = special.ndtr(field * _COHERENCE * np.sqrt(4 * np.pi / variance))
    moved = np.where(labels < rivals, chance, 1 - chance) > confidence
    sizes, kept = (
        np.bincount(labels[m], minlength=count + 1) for m in (observed, observed & ~moved)
    )
    return np.where(moved & (kept > _LEAST_KEPT * sizes)[labels], rivals, labels)


def partition_notes(partition: Partition, observed: Mask) -> list[str]:
    """What a reader of a fit should know about its regions."""
    notes = []
    if partition.confidence is not None:
        share = float(np.mean(partition.confidence[observed] < DOUBTFUL))
        if share > _NOTABLE_DOUBT:
            advice = (
                "Fit.over_partitions gives intervals that allow for that."
                if partition.n_regions > 1
                else "A second region came close to paying for itself."
            )
            notes.append(
                f"The regions are in doubt: {share:.0%} of the observed pixels have a confidence "
                f"under {DOUBTFUL}. {advice}"
            )
    if is_gradual(partition):
        notes.append(
            "The texture changes gradually, so the boundaries are steps through a gradient, "
            "not edges in the image."
        )
    return notes
