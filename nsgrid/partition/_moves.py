"""Moves that improve a segmentation's boundaries."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import ndimage

from nsgrid._data.labels import fill_from_nearest
from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid.partition._canvas import BORDER, Canvas, Map, block_sums
from nsgrid.partition._cut import minimum_cut
from nsgrid.partition._segmentation import APART, Segmentation, count_labels, tension
from nsgrid.partition._texture import Texture, fit_texture

# The cost of a unit of length while annealing. It is far above the penalty by which the result
# is judged, because a supple boundary would fray to fit the noise.
_STIFFNESS = 2.5
# A separate patch must gain this much, and have more pixels than a speck.
_PATCH_COST = 8.0
_SPECK = 30
# No single pixel counts for more than this in a vote.
_MOST_EVIDENCE = 3.0


def least_size(n_covariates: int) -> int:
    """The fewest observed pixels that a region may hold."""
    return 100 + 10 * n_covariates


def refit(
    canvas: Canvas, labels: Map, textures: Sequence[Texture], which: Collection[int], steps: int = 2
) -> Segmentation:
    """Update the textures in `which`, after dissolving the regions that are too small."""
    sizes = count_labels(canvas, labels, len(textures))
    kept = np.flatnonzero(sizes >= min(least_size(canvas.n_covariates), sizes.max()))
    if len(kept) < len(textures):
        renumber = np.full(len(textures) + 1, -1, np.int16)
        renumber[kept] = np.arange(len(kept))
        labels = renumber[labels]
        if ((labels < 0) & (canvas.blank == 0)).any():
            labels = np.where(canvas.blank < 0, canvas.blank, fill_from_nearest(labels, labels < 0))
    fitted = [
        fit_texture(canvas, labels, new, textures[old], steps) if old in which else textures[old]
        for new, old in enumerate(kept.tolist())
    ]
    return Segmentation(canvas, labels, fitted)


def anneal(
    canvas: Canvas,
    labels: Map,
    textures: Sequence[Texture],
    which: Collection[int],
    unevenness: float,
    rng: np.random.Generator,
    sweeps: int,
) -> Map:
    """Let the boundaries of the regions in `which` wander, then freeze them."""
    movable = np.zeros(int(labels.max()) + len(textures), np.uint8)
    movable[list(which)] = 1
    cooling = np.r_[np.ones(sweeps), np.linspace(1, 0, sweeps // 4 + 1)]
    scale = unevenness**0.5
    moved = labels.copy()
    seed = int(rng.integers(2**63))
    canvas.patches.anneal(
        textures, moved, movable, APART, _STIFFNESS * scale, cooling * scale, seed
    )
    return moved


def polish(
    start: Segmentation,
    which: Collection[int],
    unevenness: float,
    rng: np.random.Generator,
    *rounds: int,
) -> Segmentation:
    """Move the boundaries of the regions in `which`, drop their weak patches, and refit them.

    `rounds` has the number of sweeps for each time that this is done.
    """
    canvas, state = start.canvas, start
    for sweeps in rounds:
        if len(state) == 1:
            break
        labels = anneal(canvas, state.labels, state.textures, which, unevenness, rng, sweeps)
        _absorb_patches(canvas, labels, state.textures, which, unevenness)
        state = refit(canvas, labels, state.textures, which)
        if len(state) < len(start):
            which = range(len(state))
    return state


def reassign(state: Segmentation, which: Sequence[int], width: float) -> Segmentation:
    """Share out the regions in `which` anew, by the blurred costs under their textures."""
    canvas = state.canvas
    inside = np.logical_or.reduce([state.labels == k for k in which])
    pixels = canvas.pixels(inside)
    costs = np.array([canvas.patches.costs(state.textures[k], pixels) for k in which], np.float32)
    costs -= costs.min(axis=0)
    votes = [canvas.blur(canvas.cell_sums(pixels, c.clip(0, _MOST_EVIDENCE)), width) for c in costs]
    winners = np.array(which, np.int16)[np.argmin(votes, axis=0)]
    labels = np.where(inside, canvas.enlarge(winners), state.labels)
    return refit(canvas, labels, state.textures, which)


def recut(state: Segmentation, first: int, second: int, length_cost: float) -> Segmentation:
    """Share out two regions anew, by the best cut through squares of two by two cells."""
    canvas = state.canvas
    inside = (state.labels == first) | (state.labels == second)
    pixels = canvas.pixels(inside)
    gains = canvas.patches.costs(state.textures[first], pixels)
    gains -= canvas.patches.costs(state.textures[second], pixels)
    sums = canvas.cell_sums(pixels, gains.clip(-_MOST_EVIDENCE, _MOST_EVIDENCE))
    side = 2 * canvas.cell
    chosen = minimum_cut(block_sums(sums, 2) / (length_cost * side), block_sums(inside, side) > 0)
    winners = np.where(chosen, np.int16(second), np.int16(first)).repeat(2, 0).repeat(2, 1)
    labels = np.where(inside, canvas.enlarge(winners), state.labels)
    return refit(canvas, labels, state.textures, [first, second])


def _absorb_patches(
    canvas: Canvas,
    labels: Map,
    textures: Sequence[Texture],
    which: Collection[int],
    unevenness: float,
) -> None:
    """Give connected patches, the smallest first, to a neighbour that explains them well enough."""
    patches = []
    for label in which:
        numbered, _ = ndimage.label(labels == label)
        own = []
        for number, box in enumerate(ndimage.find_objects(numbered), start=1):
            box = tuple(slice(side.start - BORDER, side.stop + BORDER) for side in box)
            inside = numbered[box] == number
            own.append((np.count_nonzero(inside), label, box, inside))
        patches += sorted(own, key=lambda patch: patch[0])[:-1]

    for size, label, box, inside in sorted(patches, key=lambda patch: patch[0]):
        view = labels[box]
        near = ndimage.maximum_filter(inside, 2 * BORDER + 1)
        rows, columns = np.nonzero(near & canvas.observed[box])
        pixels = ((rows + box[0].start) * labels.shape[1] + columns + box[1].start).astype(np.int32)
        around = np.unique(view[near & ~inside])
        offers = [label, *around[(around >= 0) & (around != label)]]
        if len(offers) == 1:
            continue
        energies: Array = np.zeros(len(offers))
        energies[0] = _PATCH_COST * unevenness if size > _SPECK else np.inf
        for i, offer in enumerate(offers):
            view[inside] = offer
            owners = labels.ravel()[pixels]
            for k in offers:
                costs = canvas.patches.costs(textures[k], pixels[owners == k], labels, APART)
                energies[i] += costs.sum()
            window = np.ascontiguousarray(view)
            energies[i] += (
                tension(unevenness) * core.boundary_lengths(window, len(textures)).sum() / 2
            )
        view[inside] = offers[energies.argmin()]
