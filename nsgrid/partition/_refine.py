"""The default method, from standardised layers to candidates."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from nsgrid._data.labels import fill_from_nearest
from nsgrid._util.checks import Array
from nsgrid._util.memory import bytes_to_find_regions, check_memory
from nsgrid._util.progress import Report
from nsgrid.partition._canvas import Canvas, crop
from nsgrid.partition._moves import least_size
from nsgrid.partition._partition import Candidate, make_candidate
from nsgrid.partition._prepare import condense, dither, hide_spikes
from nsgrid.partition._search import search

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
        bytes_to_find_regions(rows * columns, depth, threads),
        f"Finding the regions of a {rows}×{columns} grid",
        "Crop or coarsen the image.",
    )
    if most == 1 or np.count_nonzero(~np.isnan(layers[..., 0])) < 2 * least_size(depth - 1):
        return [make_candidate(np.zeros((1, 1), int), max(shape), shape, 0)]
    hide_spikes(layers)
    layers, step = condense(layers)
    dither(layers, rng)
    canvas = Canvas(layers)

    best: dict[int, Candidate] = {}
    bic = 0.0
    pool = ThreadPoolExecutor(threads)
    try:
        for state, gain in search(canvas, most, rng, pool.map if threads > 1 else map, report):
            bic -= 2 * gain
            labels = crop(state.labels)
            labels = fill_from_nearest(labels, labels < 0)
            best[len(state)] = make_candidate(labels, step, shape, bic)
    finally:
        pool.shutdown(cancel_futures=True)
    return list(best.values())
