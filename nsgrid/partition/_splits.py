"""Two ways to propose a split of one region: by its texture, and along jumps in its values."""

import math

import numpy as np

from nsgrid._checks import Array, Mask
from nsgrid._native import core
from nsgrid.partition._canvas import Map
from nsgrid.partition._moves import anneal, reassign, refit
from nsgrid.partition._segmentation import APART, Segmentation

_BUBBLE = 9
_FOAM_SWEEPS = 24
_MOST_BUBBLES = 600
_FL = 0.3
_FW = 1.0
_FB = 5.0


def split_by_texture(state: Segmentation, label: int, width: float) -> Segmentation | None:
    """Cut along the direction in which the scores, blurred over `width` pixels, vary most."""
    canvas, scores = state.canvas, state.scores[label]
    weights = canvas.blur(scores.counts, width) + 1e-9
    blurred = canvas.blur(scores.sums, width) / np.sqrt(weights)[..., None]
    inside = blurred[scores.counts > 0]
    direction = np.linalg.eigh(np.einsum("ni,nj->ij", inside, inside))[1][:, -1]
    height = np.einsum("rci,i->rc", blurred, direction)
    cut = _with_new_region(
        state, label, canvas.enlarge(height > _two_means(height[scores.counts > 0]))
    )
    for share in (1, 0.6):
        if len(cut) > len(state):
            cut = reassign(cut, [label, len(state)], share * width)
    return cut if len(cut) > len(state) else None


def split_along_jumps(
    state: Segmentation, label: int, rng: np.random.Generator
) -> Segmentation | None:
    """Fill the region with a foam, let its walls settle on jumps, and burst the weakest walls."""
    canvas, texture, scores = state.canvas, state.textures[label], state.scores[label]
    inside = state.labels == label
    foam = _foam(inside, rng)
    count = int(foam.max()) + 1
    if count < 2:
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
    chosen = _burst(walls + walls.T, core.boundary_lengths(foam, count), sums, sizes)
    cut = _with_new_region(state, label, chosen[foam])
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


def _foam(inside: Mask, rng: np.random.Generator) -> Map:
    """Bubbles laid like bricks, numbered from 0, with -1 outside."""
    side = max(_BUBBLE, math.isqrt(np.count_nonzero(inside) // _MOST_BUBBLES))
    rows, columns = np.nonzero(inside)
    course = (rows + rng.integers(side)) // side
    brick = (columns + rng.integers(side) + course % 2 * (side // 2)) // side
    foam = np.full(inside.shape, -1, np.int16)
    foam[inside] = np.unique(course * (brick.max() + 1) + brick, return_inverse=True)[1]
    return foam


def _burst(walls: Array, lengths: Array, sums: Array, sizes: Array) -> Mask:
    """Join bubbles, the most alike first, and return the group that stood out most."""
    count = len(sizes)
    walls = walls + _FL * lengths
    np.fill_diagonal(walls, 0)
    total, total_sum = sizes.sum(), sums.sum(axis=0)
    members = np.eye(count, dtype=bool)

    def contrast(size_a: Array, sum_a: Array, size_b: Array, sum_b: Array) -> Array:
        """The gain in log-likelihood from two textures, beyond what chance gives."""
        a, b = size_a + 1e-9, size_b + 1e-9
        gaps = ((sum_a / a[..., None] - sum_b / b[..., None]) ** 2).sum(axis=-1)
        return _FW * (gaps * a * b / (a + b) - sums.shape[1]) / 2

    def urge(a: int) -> Array:
        near = np.flatnonzero(lengths[a])
        out = np.full(count, -np.inf)
        gain = walls[a, near] - contrast(sizes[a], sums[a], sizes[near], sums[near])
        out[near] = gain / (lengths[a, near] + _FB)
        return out

    urges = np.array([urge(a) for a in range(count)])
    best, chosen = -np.inf, np.zeros(count, bool)
    for _ in range(count - 2):
        a, b = divmod(int(urges.argmax()), count)
        if urges[a, b] == -np.inf:
            break
        for table in (walls, lengths):
            table[a] += table[b]
            table[b] = table[a, a] = table[a, b] = table[:, b] = 0
            table[:, a] = table[a]
        sizes[a] += sizes[b]
        sums[a] += sums[b]
        members[a] |= members[b]
        urges[b] = urges[:, b] = -np.inf
        urges[a] = urges[:, a] = urge(a)
        if 0.04 * total < sizes[a] < 0.96 * total:
            gain = contrast(sizes[a], sums[a], total - sizes[a], total_sum - sums[a])
            if gain - walls[a].sum() > best:
                best, chosen = gain - walls[a].sum(), members[a].copy()
    return chosen
