"""Moving the boundaries between regions: freely on coarse cells, then a little way on fine ones."""

import itertools
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array, Mask
from nsgrid.partition._cells import Cells, Field, eroded
from nsgrid.partition._image import Image, Textures, interiors
from nsgrid.partition._potts import best_shares, link_weights

Rounds: TypeAlias = tuple[tuple[float, float, float], ...]

# For `settle`, in units of the noise in one pixel's evidence: with light tails, and with heavy.
# `best_shares` explains the first three. A price on length keeps or drops a blotch whole, which a
# crop can tip either way. So real images are smoothed less by that, and more by a blur, in cells.
_STIFFNESS, _SOFTNESS, _REFUND, _BLUR = (2.0, 0.8), (0.05, 0.2), (0.75, 0.3), (0.0, 1.3)
# No pixel counts for more, so that a thin feature cannot pay for its two sides.
_MOST_EVIDENCE = 0.4, 1.0
# A real image of fewer pixels has smaller regions, which need a lower price on length to survive.
_SMALL = 16_000
# Evidence is scaled down by no more than this, nor to a mean below this.
_MOST_NOISE, _LEAST_CONTRAST = 1.5, 0.03
# A cell without evidence follows its surroundings.
_PULL = 0.02
# In pixels: the blur of the guide, and over which noise is measured. It spans a few patches.
_WIDTH = 4.0

# For `sharpen`, in units of log-likelihood. A boundary less stiff would fray to fit the noise.
_FINE_STIFFNESS, _FINE_SOFTNESS = 2.5, 0.15
#: Rounds of `sharpen`: the blur of the guide in pixels, the pull towards it, and the refund. The
#: first set reaches about 6 pixels. The second reaches 15, and sheds stretches that find no jump.
NEAR: Rounds = (6.0, 0.05, 0.9), (4.0, 0.1, 0.9), (2.5, 0.3, 0.9)
FAR: Rounds = (10.0, 0.02, 0.78), (7.0, 0.04, 0.78)
# Where a region's guide is below this, a pixel pays up to this much to join it.
_OUT_OF_REACH, _FAR_COST = 0.03, 0.3
# Where it is below this, the pixel cannot, and the solver has no work to do.
_BARRED = 0.005
# High enough that beside a boundary only the quadrants that face the interior count.
_FACING = 4.0


@dataclass(frozen=True)
class Contrasts:
    """`[a, b]`: how the log-likelihood ratio of two textures behaves within their regions."""

    #: Its mean for a pixel, in favour of the pixel's own region.
    mean: Array
    #: The standard deviation of its sum over many pixels, divided by the root of their number.
    noise: Array
    #: The variance of such sums, over what independent cells would give.
    overdispersion: Array


def measure_contrasts(image: Image, costs: Field, shares: Field) -> Contrasts:
    """From `costs[region, cell]`."""
    cells, count = image.cells, len(shares)
    a, b = np.array(list(itertools.combinations(range(count), 2)), int).reshape(-1, 2).T
    tables = np.ones((3, count, count))
    tables[0] = 0
    if count == 1:
        return Contrasts(*tables)
    inner, width = interiors(shares), max(_WIDTH, cells.side)
    # The mean cost of each texture in each region.
    means = np.einsum("irc,jrc->ij", costs, inner) / (image.sizes(inner) + np.float32(1e-6))
    in_a, in_b = means[b, a] - means[a, a], means[b, b] - means[a, b]
    both = inner[a] + inner[b]
    expected = inner[a] * in_a[:, None, None] + inner[b] * in_b[:, None, None]
    rest = (costs[b] - costs[a]) * both - image.counts * expected
    squares = _squares(cells.blur(rest, width)) * 4 * np.pi * (width / cells.side) ** 2
    tables[:, a, b] = tables[:, b, a] = (
        (in_a - in_b) / 2,
        np.sqrt(squares / (image.sizes(both**2) + 1e-6)) + 1e-3,
        np.maximum(squares / (_squares(rest) + 1e-9), 1),
    )
    return Contrasts(*tables)


def _squares(fields: Field) -> Field:
    return np.einsum("krc,krc->k", fields, fields)


def outward_costs(cells: Cells, costs: Field, guide: Field, width: float) -> Field:
    """`[region, cell]`: the costs when each region predicts outwards from its own interior.

    Regions are independent, so an image may jump at a boundary. Predicted in this way, no pixel is
    surprised by a jump that lies on the boundary, while a jump anywhere else has to be paid for.
    `guide` is the shares, blurred over `width` pixels.
    """
    return core.facing_mean(costs, guide, _FACING * width / cells.side, cells.threads)


def own_costs(image: Image, costs: Field, shares: Field) -> Field:
    """Each cell's outward cost in its own region."""
    # The guide must span the two pixels from which a quadrant predicts.
    width = max(2, image.cells.side)
    guide = image.cells.average(shares, width)
    return (outward_costs(image.cells, costs, guide, width) * shares).sum(axis=0)


def total_cost(image: Image, costs: Field, shares: Field) -> float:
    return float(own_costs(image, costs, shares).sum(dtype=float))


def settle(
    image: Image, textures: list[Textures], shares: Field, rounds: int, inside: Mask | None = None
) -> tuple[list[Textures], Field, Field]:
    """Fit the textures and share out the cells in turn. Returns both, and the textures' costs.

    Evidence is measured in units of its own noise, so that one price on length suits faint and
    strong contrasts alike. Only the cells `inside` take part.
    """
    cells, area = image.cells, image.cells.side**2
    links = image.links if inside is None else link_weights(image.prices * inside)
    wanted = None if inside is None else 1 - eroded(~inside)
    width = max(_WIDTH, cells.side)
    stiffnesses = _STIFFNESS[0], _STIFFNESS[1] * min(image.size / _SMALL, 1) ** 0.5
    for _ in range(rounds):
        textures = image.refitted(textures, shares)
        heaviness = image.heaviness(textures, shares)
        stiffness, softness, refund, blur, most = (
            light + heaviness * (heavy - light)
            for light, heavy in (stiffnesses, _SOFTNESS, _REFUND, _BLUR, _MOST_EVIDENCE)
        )
        costs, limit = image.costs(textures, wanted), most * image.counts
        plain, guide = costs.mean(axis=1), cells.average(shares, width)
        jumps = outward_costs(cells, costs, guide, width) - plain
        contrasts = measure_contrasts(image, plain, shares)
        noises = contrasts.noise.astype(np.float32)[..., None, None]
        faintest = np.abs(contrasts.mean, dtype=np.float32)[..., None, None] / _LEAST_CONTRAST
        scales = np.minimum(noises, faintest + 1e-3).clip(max=_MOST_NOISE)
        guide /= guide.sum(axis=0).clip(1e-3)
        evidence = -np.float32(_PULL * area) * guide
        for k, noise in enumerate(noises):
            # Jumps keep a strong edge from going to the rougher side, but drown faint texture.
            ratios = plain - plain[k] + noise.clip(max=1) ** 2 * (jumps - jumps[k])
            evidence += shares[k] * (ratios / scales[k]).clip(-limit, limit)
        if blur > 0.2:
            evidence = cells.average(evidence, blur * cells.side)
        if inside is not None:
            evidence[1:, ~inside] = np.inf
        shares = best_shares(cells, evidence, stiffness * links, guide, refund, softness * area)
        if inside is not None:
            shares *= inside
        if image.sizes(shares).min() < 1:
            break
    return textures, shares, costs


def sharpen(
    image: Image,
    costs: Field,
    shares: Field,
    overdispersion: float,
    rounds: Rounds,
) -> Field:
    """Move each boundary to the best smooth line nearby, which is a jump if there is one."""
    cells, area = image.cells, image.cells.side**2
    shares = cells.interpolate(shares)
    for width, pull, refund in rounds:
        width = max(width, cells.side)
        guide = cells.average(shares, width)
        evidence = outward_costs(cells, costs, guide, width) / np.float32(overdispersion**0.5)
        evidence += area * (_FAR_COST * (1 - guide / _OUT_OF_REACH).clip(0) - pull * guide)
        evidence[guide < _BARRED] = np.inf
        links = _FINE_STIFFNESS * image.links
        shares = best_shares(cells, evidence, links, guide, refund, _FINE_SOFTNESS * area)
    return shares
