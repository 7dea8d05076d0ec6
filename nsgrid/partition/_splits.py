"""Ways to propose a split of one region: by texture, by level, along a curve or along a foam."""

import math

import numpy as np
from scipy import ndimage

from nsgrid._data.labels import fill_from_nearest
from nsgrid._native import core
from nsgrid._util.checks import Array, Mask
from nsgrid.partition._bisect import bisect
from nsgrid.partition._canvas import BORDER, Map, block_sums, crop
from nsgrid.partition._curves import find_curves
from nsgrid.partition._cut import minimum_cut
from nsgrid.partition._jumps import step_gains
from nsgrid.partition._moves import anneal, recut, refit
from nsgrid.partition._segmentation import APART, MINOR_SCORES, SCALE_SCORE, Segmentation

# The costs of a unit of length in a first cut. They are low: the result is judged after polishing.
_TEXTURE_CUT, _LEVEL_CUT, _FOAM_CUT = 0.4, 0.25, 0.4
_CUT_STEPS = 3
# In standard deviations of one pixel's score.
_LEAST_CONTRAST = 0.25
_MINOR_WEIGHT = 0.6

# In a region with a larger box, texture tells more than a faint jump does.
_MOST_FOR_CURVES = 100_000
# Of a region: the least that a curve cuts off, and by which two curves differ.
_LEAST_SHARE = 0.05

_BUBBLE = 8
_MOST_BUBBLES = 500
_FOAM_SWEEPS = 20


def split_by_texture(state: Segmentation, label: int, width: float) -> Segmentation | None:
    """Cut where the mean score changes most, starting from its blur over `width` pixels."""
    canvas, scores = state.canvas, state.scores[label]
    sums, counts = block_sums(scores.sums, 2), block_sums(scores.counts, 2)
    sums[..., MINOR_SCORES] *= _MINOR_WEIGHT
    seen = counts > 0
    inside = block_sums(state.labels == label, 2 * canvas.cell) > 0
    blurred = canvas.blur(sums, width / 2)
    blurred /= np.sqrt(canvas.blur(counts, width / 2) + 1e-9)[..., None]
    principal = np.linalg.eigh(np.einsum("ni,nj->ij", blurred[seen], blurred[seen]))[1][:, -1]
    length_cost = _TEXTURE_CUT * state.unevenness * 2 * canvas.cell

    cuts = []
    for height in (np.einsum("rci,i->rc", blurred, principal), blurred[..., SCALE_SCORE]):
        chosen = height > _two_means(height[seen])
        if cut := _sharpen(chosen, inside, sums, counts, length_cost):
            cuts.append(cut)
    if not cuts:
        return None
    chosen = max(cuts, key=lambda cut: cut[0])[1]
    split = _with_new_region(state, label, canvas.enlarge(chosen.repeat(2, 0).repeat(2, 1)))
    if len(split) == len(state):
        return None
    again = recut(split, label, len(state), _TEXTURE_CUT * state.unevenness)
    return again if len(again) == len(split) else split


def split_by_level(state: Segmentation, label: int) -> Segmentation | None:
    """Part bright from dark, which the scores hardly see, then let the textures take over."""
    canvas, pixels, counts = state.canvas, state.pixels(label), state.scores[label].counts
    values = canvas.values.reshape(-1, 1 + canvas.n_covariates)[pixels, 0]
    values = values.clip(*np.quantile(values, [0.01, 0.99]))
    level = canvas.blur(canvas.cell_sums(pixels, values), 3) / (canvas.blur(counts, 3) + 1e-9)
    split = _with_new_region(state, label, canvas.enlarge(level > _two_means(level[counts > 0])))
    for _ in range(2):
        if len(split) > len(state):
            split = recut(split, label, len(state), _LEVEL_CUT * state.unevenness)
    return split if len(split) > len(state) else None


def _sharpen(
    chosen: Mask, inside: Mask, sums: Array, counts: Array, length_cost: float
) -> tuple[float, Mask] | None:
    """Alternate between two sides' mean scores and the best cut. Returns its gain too."""
    found = None
    for step in range(_CUT_STEPS + 1):
        sizes = counts[chosen].sum(), counts[~chosen].sum()
        if min(sizes) == 0:
            break
        means = sums[chosen].sum(axis=0) / sizes[0], sums[~chosen].sum(axis=0) / sizes[1]
        contrast = means[0] - means[1]
        strength = math.hypot(*contrast) + 1e-12
        if step:
            sides = np.where(inside, chosen, -1).astype(np.int16)
            gain = strength**2 * sizes[0] * sizes[1] / sum(sizes) / 2
            found = gain - length_cost * core.boundary_lengths(sides, 2)[0, 1], chosen
        if step < _CUT_STEPS:
            # A poor first guess understates the contrast, and would make no cut worth its length.
            contrast *= max(1, _LEAST_CONTRAST / strength)
            gains = np.einsum("rci,i->rc", sums - counts[..., None] * sum(means) / 2, contrast)
            chosen = minimum_cut(gains / length_cost, inside)
    return found


def split_along_foam(
    state: Segmentation, label: int, hint: Mask, rng: np.random.Generator
) -> Segmentation | None:
    """Fill the region with a foam, let its walls settle on jumps, and cut along its walls.

    The outline of `hint`, an earlier cut, becomes part of the walls.
    """
    canvas, texture, scores = state.canvas, state.textures[label], state.scores[label]
    inside = state.labels == label
    foam = _foam(inside, hint, rng)
    count = int(foam.max()) + 1
    if count < 3:
        return None
    foam = anneal(canvas, foam, [texture], range(count), 1, rng, _FOAM_SWEEPS)

    # A wall's cost is what its pixels lose by ignoring their neighbours across it.
    pixels = canvas.pixels(inside)
    losses = canvas.patches.costs(texture, pixels, foam, APART)
    losses -= canvas.patches.costs(texture, pixels)
    own = foam.ravel()[pixels].astype(int)
    across = own.copy()
    for row, column in core.PATCH_NEIGHBOURS:  # The nearest come last.
        other = foam.ravel()[pixels + row * foam.shape[1] + column]
        across = np.where((other != own) & (other >= 0), other, across)
    walls = np.bincount(own * count + across, losses, count**2).astype(float)
    walls = walls.reshape(count, count)

    cells = canvas.cell_of.ravel()[pixels]
    means = scores.sums.reshape(canvas.n_cells, -1)[cells] / scores.counts.ravel()[cells, None]
    sums = np.stack([np.bincount(own, feature, count) for feature in means.T], 1, dtype=float)
    sizes = np.bincount(own, minlength=count).astype(float)
    sums[:, MINOR_SCORES] *= _MINOR_WEIGHT
    walls = walls + walls.T + _FOAM_CUT * state.unevenness * core.boundary_lengths(foam, count)
    start = 2 * np.bincount(own, hint.ravel()[pixels], count) > sizes
    return split_off(state, label, bisect(walls, sums, sizes, start, rng)[foam])


def sides_of_curves(state: Segmentation, label: int, most: int) -> list[Mask]:
    """One side of each of the best distinct smooth curves through a region."""
    canvas, scores = state.canvas, state.scores[label]
    labels = crop(state.labels)
    region = np.pad(fill_from_nearest(labels, labels < 0) == label, BORDER)
    (box,) = ndimage.find_objects(region.view(np.uint8))
    if region[box].size > _MOST_FOR_CURVES:
        return []
    sums, total = scores.sums.copy(), scores.counts.sum()
    sums[..., MINOR_SCORES] *= _MINOR_WEIGHT
    ranked = []
    for curve in find_curves(step_gains(state, label, box), region[box]):
        side = np.zeros_like(region)
        side[box] = curve.side
        cells = side[:: canvas.cell, :: canvas.cell]
        size = scores.counts[cells].sum()
        if min(size, total - size) > _LEAST_SHARE * total:
            contrast = (sums[cells].sum(axis=0) ** 2).sum() * total / (2 * size * (total - size))
            ranked.append((curve.evidence + contrast, side))
    sides: list[Mask] = []
    area = np.count_nonzero(region)
    for _, side in sorted(ranked, key=lambda pair: -pair[0]):
        shares = (np.count_nonzero(side ^ other) / area for other in sides)
        if all(_LEAST_SHARE < share < 1 - _LEAST_SHARE for share in shares):
            sides.append(side)
    return sides[:most]


def split_off(state: Segmentation, label: int, side: Mask) -> Segmentation | None:
    cut = _with_new_region(state, label, side)
    return cut if len(cut) > len(state) else None


def _with_new_region(state: Segmentation, label: int, where: Mask) -> Segmentation:
    new = len(state)
    labels = np.where(where & (state.labels == label), np.int16(new), state.labels)
    return refit(state.canvas, labels, [*state.textures, state.textures[label]], [label, new])


def _two_means(values: Array) -> float:
    """The threshold midway between the means of the values on its two sides."""
    threshold = values.mean()
    for _ in range(10):
        above = values > threshold
        if above.all() or not above.any():
            break
        threshold = (values[above].mean() + values[~above].mean()) / 2
    return threshold


def _foam(inside: Mask, hint: Mask, rng: np.random.Generator) -> Map:
    """Bubbles laid like bricks, numbered from 0, with -1 outside."""
    side = max(_BUBBLE, math.isqrt(np.count_nonzero(inside) // _MOST_BUBBLES))
    while np.count_nonzero(block_sums(inside, side)) > 1.5 * _MOST_BUBBLES:  # A thin region.
        side *= 2
    rows, columns = np.nonzero(inside)
    course = (rows + rng.integers(side)) // side
    brick = (columns + rng.integers(side) + course % 2 * (side // 2)) // side
    brick = 2 * brick + hint[inside]
    foam = np.full(inside.shape, -1, np.int16)
    foam[inside] = np.unique(course * (brick.max() + 1) + brick, return_inverse=True)[1]
    return foam
