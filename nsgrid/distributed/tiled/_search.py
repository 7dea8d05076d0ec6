"""A start for the exact passes: the Vecchia likelihood's maximum on a sample of the tiles."""

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.checks import Array
from nsgrid.distributed.tiled._objective import Part, Plan, SummedObjective
from nsgrid.distributed.tiled._tiles import Tile
from nsgrid.estimation import (
    Evaluation,
    ExactObjective,
    Objective,
    Space,
    Variogram,
    VecchiaObjective,
    guesses,
    measure_variograms,
    resume,
    sample_stencils,
    search,
)
from nsgrid.linalg import Model, draw_signs


def sample_tiles(sizes: NDArray[np.intp], count: int) -> list[int]:
    """About `count` tiles, spread evenly over the observed pixels of each region."""
    chosen: set[int] = set()
    for region in sizes.T[np.argsort(sizes.sum(axis=0), kind="stable")]:
        wanted = -(-count // sizes.shape[1])
        # Golden-ratio steps do not fall in one column of tiles, as equal steps can.
        shares = (0.5 + 0.6180339887 * np.arange(wanted)) % 1
        chosen |= set(np.searchsorted(np.cumsum(region), shares * region.sum(), "right").tolist())
    return sorted(chosen)


def search_tiles(
    plan: Plan, space: Space, earlier: Model | None, *tiles: Tile
) -> tuple[list[Evaluation], Array, Array]:
    """On one worker: the likeliest maxima, a safe point to retreat to, and new lower bounds."""
    parts = [Part(plan, tile) for tile in tiles]
    starts = guesses(space, _variograms(parts, len(plan.pattern)))
    # An earlier fit only adds a start, since trying them all costs little beside the exact passes.
    if earlier is not None:
        starts.append(resume(space, starts[0], earlier))
    maxima = search(_SampleObjectives(plan, parts), space, starts, race=False)[0]
    return [each.best for each in maxima], starts[0], space.lower


def _variograms(parts: list[Part], n_processes: int) -> list[Variogram]:
    """Each process's variogram in the tile where its variance is the median one."""
    seen: list[list[Variogram]] = [[] for _ in range(n_processes)]
    for part in parts:
        variograms = measure_variograms(part.problem, part.space)
        for process, variogram in zip(part.processes, variograms, strict=True):
            seen[process].append(variogram)
    return [sorted(each, key=lambda t: t.variance)[len(each) // 2] for each in seen]


class _SampleObjectives:
    """The `Objectives` of a few tiles. The fullest stands for all in the exact likelihood."""

    def __init__(self, plan: Plan, parts: list[Part]) -> None:
        self._plan, self._parts = plan, parts

    def approximate(self, budget: int, effort: float) -> tuple[Objective, float]:
        shares = budget // len(self._parts), effort / len(self._parts)
        terms = {
            part: VecchiaObjective(part.problem, part.space, sample_stencils(part.problem, *shares))
            for part in self._parts
        }
        objective = SummedObjective(
            lambda x, held: (part.evaluate(term, x, held) for part, term in terms.items()),
            np.zeros(len(self._plan.offset)),
            sum(part.problem.layout.n_observed for part in terms),
        )
        return objective, max(term.thinning for term in terms.values())

    def exact_at(self, near: Evaluation, iterations: int) -> Evaluation:
        part = max(self._parts, key=lambda part: part.problem.layout.n_observed)
        signs = draw_signs(part.problem.layout, 1, np.random.default_rng(self._plan.seed))
        exact = ExactObjective(part.problem, part.space, signs, climbing=True)
        return exact(near.x[part.slots], iterations=iterations)
