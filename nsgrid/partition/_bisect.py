"""Divide a small graph in two, when cutting an edge may be a gain as well as a cost."""

import numpy as np
from scipy import sparse

from nsgrid._util.checks import Array, Mask

_STARTS = 48
_STEPS = 80
_TABU = 10
_LEAST_SHARE = 0.05
_SMOOTHING_STEPS = 12


def bisect(walls: Array, sums: Array, sizes: Array, start: Mask, rng: np.random.Generator) -> Mask:
    """One side of the best division that a tabu search finds from many smooth random starts.

    A division gains half the squared standardised difference between its sides' mean scores, and
    pays `walls[a, b]` for each pair of nodes that it parts. Node a has `sizes[a]` pixels, whose
    scores add up to `sums[a]`.
    """
    count, total = len(sizes), sizes.sum()
    walls = walls * (1 - np.eye(count))
    centred = sums - sizes[:, None] * sums.sum(axis=0) / total
    gram = np.einsum("af,bf->ab", centred, centred)

    # Noise spreads across cheap walls slowly, so that the starts tend to change sign at them.
    links = np.where(walls != 0, walls.clip(0) + 0.05, 0) + 1e-3 * np.eye(count)
    spread = sparse.csr_matrix(links / links.sum(axis=1, keepdims=True))
    noise = rng.standard_normal((count, _STARTS))
    for _ in range(_SMOOTHING_STEPS):
        noise = (noise + 3 * spread @ noise) / 4
    sides = (noise > np.quantile(noise, 0.5, axis=0)).T.astype(float)

    # Half of the starts are the given one, with a smooth piece turned over.
    pieces = noise > np.quantile(noise, 0.8, axis=0)
    sides[::2] = start ^ pieces.T[::2]
    sides[0] = start

    # Per start: each node's walls and products with the chosen side, and that side's totals.
    walled, shared = np.einsum("sa,ab->sb", sides, walls), np.einsum("sa,ab->sb", sides, gram)
    around, own = walls.sum(axis=1), gram.diagonal()
    cost = (sides * (around - walled)).sum(axis=1, keepdims=True)
    square = (sides * shared).sum(axis=1, keepdims=True)
    size = (sides * sizes).sum(axis=1, keepdims=True)

    free_at = np.zeros(sides.shape, int)
    starts = np.arange(_STARTS)
    best, chosen = -np.inf, np.zeros(count, bool)
    for step in range(_STEPS):
        signs = 1 - 2 * sides
        costs = cost + signs * (around - 2 * walled)
        squares = square + 2 * signs * shared + own
        filled = size + signs * sizes
        balance = filled * (total - filled) / total
        gains = squares / (2 * balance.clip(1)) - costs
        gains[(free_at > step) | (balance < _LEAST_SHARE * total)] = -np.inf
        moves = starts, gains.argmax(axis=1)
        cost, square, size = (table[moves][:, None] for table in (costs, squares, filled))
        walled += signs[moves][:, None] * walls[moves[1]]
        shared += signs[moves][:, None] * gram[moves[1]]
        sides[moves] += signs[moves]
        free_at[moves] = step + min(_TABU, count // 2)
        leader = gains[moves].argmax()
        if gains[moves][leader] > best:
            best, chosen = gains[moves][leader], sides[leader] > 0
    return chosen
