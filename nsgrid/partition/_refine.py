"""The default method, from standardised layers to candidates."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from nsgrid._checks import Array
from nsgrid._memory import check_memory
from nsgrid._progress import Report
from nsgrid.partition._canvas import Canvas, crop, fill_from_nearest
from nsgrid.partition._moves import least_size
from nsgrid.partition._partition import Candidate, make_candidate
from nsgrid.partition._prepare import condense, dither, hide_spikes
from nsgrid.partition._search import search
from nsgrid.partition._segmentation import Segmentation

# The search never has more jobs than this at once.
_MOST_THREADS = 4


def refined_candidates(
    layers: Array, most: int, rng: np.random.Generator, threads: int, report: Report
) -> list[Candidate]:
    """The best partition found for each number of regions on the way to the chosen one."""
    rows, columns, depth = layers.shape
    shape = rows, columns
    threads = min(threads, _MOST_THREADS)
    check_memory(
        rows * columns * (200 + 24 * depth + 40 * threads),
        f"Finding the regions of a {rows}×{columns} grid",
        "Crop or coarsen the image.",
    )
    single = [make_candidate(np.zeros((1, 1), int), max(shape), shape, 0)]
    if most == 1 or np.count_nonzero(~np.isnan(layers[..., 0])) < 2 * least_size(depth - 1):
        return single
    hide_spikes(layers)
    layers, step = condense(layers)
    dither(layers, rng)
    canvas = Canvas(layers)

    best: dict[int, Segmentation] = {}
    pool = ThreadPoolExecutor(threads)
    try:
        for state in search(canvas, most, rng, pool.map if threads > 1 else map, report):
            best = {count: old for count, old in best.items() if count < len(state)}
            best[len(state)] = state
    finally:
        pool.shutdown(cancel_futures=True)

    unevenness = min(state.unevenness for state in best.values())
    base = best.pop(1).energy(unevenness)
    candidates = single
    for state in best.values():
        labels = crop(state.labels)
        bic = 2 * (state.energy(unevenness) - base)
        candidates.append(make_candidate(fill_from_nearest(labels, labels < 0), step, shape, bic))
    return candidates
