"""Maximise the tiles' summed likelihood, with as few passes over all of them as will do."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.checks import Array
from nsgrid._util.progress import Report, part_of
from nsgrid.distributed._cluster import Client, results
from nsgrid.distributed.tiled._objective import Plan, SummedObjective, exact_term
from nsgrid.distributed.tiled._search import sample_tiles, search_tiles
from nsgrid.distributed.tiled._tiles import Tiling
from nsgrid.estimation import (
    Estimate,
    Estimation,
    Evaluation,
    Maximum,
    Secant,
    Space,
    finish,
    first_solvable,
    summarise,
    term_key,
)
from nsgrid.kernels import is_matern, value_of
from nsgrid.linalg import Model

# The search holds its tiles on one worker, so they must be few.
_SEARCHED_TILES = 4
# Each exact stage before the last takes this many times fewer tiles than the next. It then
# costs about as much as one pass of the next, and saves several.
_STAGE_RATIO = 12
# The χ² distance from the best coefficients at which the last score may have been taken.
_SETTLED_MEAN = 0.1
# With fewer ranges in a tile, standard errors are clearly too small: see docs/distributed.md.
_RANGES_PER_TILE = 10


def estimate_tiled(
    client: Client,
    tiling: Tiling,
    sizes: NDArray[np.intp],
    plan: Plan,
    estimation: Estimation,
    earlier: Model | None,
    report: Report,
) -> Estimate:
    """`sizes[tile, region]` counts the observed pixels; `earlier` is a standardised start."""
    space, windows = estimation.space, tiling.windows
    stages = [np.flatnonzero(sizes.any(axis=1)).tolist()]
    safe = np.zeros(0)
    starts = [safe]
    coefficients = np.zeros(len(plan.offset))
    if space.slots:
        report("Searching a sample of tiles", 0)
        sample = [windows[i] for i in sample_tiles(sizes, _SEARCHED_TILES)]
        task = tiling.task(search_tiles, sample, plan, space, earlier)
        ((maxima, safe, space.lower),) = results(client, [task])
        starts, coefficients = [at.x for at in maxima], maxima[0].coefficients
        while (count := len(stages[0]) // _STAGE_RATIO) > max(_SEARCHED_TILES, sizes.shape[1]):
            stages.insert(0, sample_tiles(sizes, count))

    secants: list[Secant] = []
    for stage, chosen in enumerate(stages, 1 - len(stages)):
        share = part_of(report, 0.1 if stage else 0.2, 0.2 if stage else 1)
        passes = _Passes(client, tiling, plan, chosen, share)
        n_observed = int(sizes[chosen].sum())
        objective = SummedObjective(passes, coefficients, n_observed)
        scaled = [(moved, surplus * n_observed) for moved, surplus in secants]
        climbs = (
            _climb(objective, space, first_solvable(objective, space, x, safe), scaled)
            for x in starts
        )
        found = max(climbs, key=lambda maximum: maximum.best.log_likelihood)
        starts, coefficients = [found.best.x], found.best.coefficients
        secants = [(moved, surplus / n_observed) for moved, surplus in found.secants]

    at = found.best
    log_likelihoods = at.log_likelihood + estimation.shift - (at.logdets - at.logdets.mean()) / 2
    found = dataclasses.replace(found, evaluations=passes.count)
    estimate = summarise(estimation, found, log_likelihoods, plan.seed)
    report("Done", 1)
    notes = _remarks(estimate.model, plan, len(stages[-1])) if len(windows) > 1 else []
    return dataclasses.replace(estimate, notes=(*estimate.notes, *notes))


class _Passes:
    """The exact terms of some tiles, from the cluster."""

    def __init__(
        self, client: Client, tiling: Tiling, plan: Plan, chosen: list[int], report: Report
    ) -> None:
        self._client, self._tiling, self._plan, self._report = client, tiling, plan, report
        windows = tiling.windows
        self._windows = [windows[i] for i in chosen]
        self.count = 0

    def __call__(self, x: Array, held: Array) -> Iterator[Evaluation]:
        self.count += 1
        tasks = (self._tiling.task(exact_term, [w], self._plan, x, held) for w in self._windows)
        for done, term in enumerate(results(self._client, tasks), 1):
            # How many passes there will be is not known: each takes half of what is left.
            passes = self.count - 1 + done / len(self._windows)
            self._report(f"Pass {self.count} over {len(self._windows)} tiles", 1 - 0.5**passes)
            yield term


def _climb(
    objective: SummedObjective,
    space: Space,
    at: Evaluation,
    secants: list[Secant],
) -> Maximum:
    found = finish(objective, space, at, secants, n_observed=objective.n_observed)
    if space.slots and found.converged and objective.lag(found.best) > _SETTLED_MEAN:
        return finish(
            objective,
            space,
            objective.settled(found.best),
            found.secants,
            n_observed=objective.n_observed,
        )
    return found


def _remarks(model: Model, plan: Plan, n_tiles: int) -> list[str]:
    grid = plan.grid
    notes = [
        f"The likelihood is the sum over {n_tiles} tiles of at most {grid.shape[0]} x "
        f"{grid.shape[1]} pixels. It ignores the dependence between them, as the intervals do."
    ]
    side = max(n * abs(step) for n, step in zip(grid.shape, grid.spacing, strict=True))
    long = [
        term_key(process)
        for process, kernel in enumerate(model)
        for term in (kernel.terms if kernel else ())
        if is_matern(term)
        and value_of(term, "variance")
        and value_of(term, "range") * max(value_of(term, "anisotropy"), 1) > side / _RANGES_PER_TILE
    ]
    if long:
        notes.append(
            f"The range of {', '.join(dict.fromkeys(long))} is long against a tile, so the "
            "intervals of its variance and range, and of the mean, are too narrow. "
            "Use larger tiles."
        )
    return notes
