"""A start for the exact passes: the Vecchia likelihood's maximum on a sample of the tiles."""

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.checks import Array
from nsgrid.distributed.tiled._objective import Part, Plan, SummedObjective
from nsgrid.distributed.tiled._tiles import Tile
from nsgrid.estimation import (
    FLOOR_FACTOR,
    FLOOR_RAISES,
    Evaluation,
    ExactObjective,
    Space,
    Texture,
    VecchiaObjective,
    guesses,
    if_well_conditioned,
    maximise,
    measure_textures,
    resume,
    rivals,
    sample_stencils,
)
from nsgrid.linalg import Model, draw_signs

# The stencils that all the sampled tiles may spend on trying each start, then on the best ones,
# with the log-likelihood that may be left to gain, and the length of a step that parts two maxima.
_TRIAL = 6_000, 0.2, 0.05
_POLISH = 40_000, 0.02, 0.5
_MOST_EVALUATIONS = 150


def sample_tiles(sizes: NDArray[np.intp], count: int) -> list[int]:
    """About `count` tiles, spread evenly over the observed pixels of each region."""
    chosen: set[int] = set()
    for region in sizes.T[np.argsort(sizes.sum(axis=0), kind="stable")]:
        wanted = -(-count // sizes.shape[1])
        # Golden-ratio steps do not fall in one column of tiles, as equal steps can.
        shares = (0.5 + 0.6180339887 * np.arange(wanted)) % 1
        chosen |= set(np.searchsorted(np.cumsum(region), shares * region.sum(), "right").tolist())
    return sorted(chosen)


def search(
    plan: Plan, space: Space, earlier: Model | None, *tiles: Tile
) -> tuple[list[Evaluation], Array, Array]:
    """On one worker: the likeliest maxima, a tame point to retreat to, and new lower bounds."""
    parts = [Part(plan, tile) for tile in tiles]
    starts = guesses(space, _textures(parts, len(plan.pattern)))
    tame, size = starts[0], len(plan.offset)
    if earlier is not None:
        starts = [resume(space, tame, earlier)]
    trials = _climb(parts, space, starts, *_TRIAL, size)
    best, *others = _climb(parts, space, [at.x for at in trials], *_POLISH, size)

    # On data without noise, the likelihood peaks where K is too near singular to solve with.
    fullest = max(parts, key=lambda part: part.problem.layout.n_observed)
    signs = draw_signs(fullest.problem.layout, 1, np.random.default_rng(plan.seed))
    exact = ExactObjective(
        fullest.problem, fullest.space, signs, best.coefficients[fullest.columns]
    )
    for _ in range(FLOOR_RAISES if space.named("nugget").any() else 0):
        if if_well_conditioned(exact, best.x[fullest.slots]) is not None:
            break
        space.raise_nugget_floor(FLOOR_FACTOR)
        best, *others = _climb(parts, space, [space.clip(best.x)], *_POLISH, size)
    return [best, *others], space.clip(tame), space.lower


def _textures(parts: list[Part], n_processes: int) -> list[Texture]:
    """Each process's texture in the tile where its variance is the median one."""
    seen: list[list[Texture]] = [[] for _ in range(n_processes)]
    for part in parts:
        textures = measure_textures(part.problem, part.space)
        for process, texture in zip(part.processes, textures, strict=True):
            seen[process].append(texture)
    return [sorted(each, key=lambda t: t.variance)[len(each) // 2] for each in seen]


def _climb(
    parts: list[Part],
    space: Space,
    starts: list[Array],
    budget: int,
    tolerance: float,
    apart: float,
    size: int,
) -> list[Evaluation]:
    """The best maximum from `starts`, then its rivals."""
    objectives = [
        VecchiaObjective(p.problem, p.space, sample_stencils(p.problem, budget // len(parts)))
        for p in parts
    ]
    objective = SummedObjective(
        lambda x, held: (p.evaluate(o, x, held) for p, o in zip(parts, objectives, strict=True)),
        np.zeros(size),
        sum(part.problem.layout.n_observed for part in parts),
    )
    thinning = max(each.thinning for each in objectives)
    tolerance *= thinning
    found = [
        maximise(
            objective, space, objective(x), tolerance=tolerance, most_evaluations=_MOST_EVALUATIONS
        )
        for x in starts
    ]
    return rivals(space, [maximum.best for maximum in found], thinning, apart)
