"""The likelihood of independent tiles that share their kernels and the mean's coefficients.

This is the independent-blocks composite likelihood of Caragea and Smith (2007), "Asymptotic
properties of computationally efficient alternative estimators for a class of multivariate normal
models".
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.geometry import Geometry
from nsgrid._util.checks import Array
from nsgrid.distributed.tiled._tiles import Tile, grid_of
from nsgrid.estimation import Evaluation, ExactObjective, Problem, Regression, Space, solve_normal
from nsgrid.kernels import unknowns
from nsgrid.linalg import Box, Layout, Model, draw_signs

# Moving the mean changes the score by about as much as the quadratic form, and the score's own
# spread is about the root of the number of pixels. A pass is repeated beyond this ratio of the two.
_STALE_MEAN = 0.02


class Outline(Layout):
    """Stands for the whole raster where only its counts and the grid of a tile matter."""

    def __init__(self, grid: Geometry, sizes: NDArray[np.intp], n_local: int) -> None:
        super().__init__(grid, np.ones((0, 0), bool), n_local=n_local)
        self.n_observed = int(sizes.sum())
        self._sizes = sizes

    @property
    def boxes(self) -> list[Box | None]:  # type: ignore[override]
        return [Box(0, 0, *self.grid.shape)] * (1 + self.n_local)

    def region_sizes(self) -> NDArray[np.intp]:
        return self._sizes


def problem_without_pixels(
    layout: Outline,
    names: list[str],
    mean: str,
    scaling: tuple[Array, Array],
    offset: Array,
    scale: float,
) -> Problem:
    """The whole raster's problem, as far as its parameters and their summary need it."""
    nothing = np.zeros((0, 0))
    regression = Regression(layout, dict.fromkeys(names, nothing), mean, scaling)
    return Problem.checked(nothing, regression, offset, scale)


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to set up a tile as a part of the whole problem."""

    grid: Geometry
    #: The stored label of each region; empty in a stationary model.
    labels: list[int]
    mean: str
    scaling: tuple[Array, Array]
    offset: Array
    scale: float
    #: Standardised, and with the confounded nuggets held.
    pattern: Model
    probes: int
    seed: int
    threads: int

    def regions(self, labels: Array) -> NDArray[np.intp]:
        """Each stored label's region. What is no label gets any."""
        return np.searchsorted(self.labels, labels).clip(max=len(self.labels) - 1)

    def rng(self, tile: Tile) -> np.random.Generator:
        return np.random.default_rng([self.seed, *(part.start for part in tile.window)])


class Part:
    """A tile as a problem of its own, with only the regions that it has observed."""

    def __init__(self, plan: Plan, tile: Tile) -> None:
        observed, present = tile.observed, np.zeros(0, int)
        placement: dict[str, Any] = {}
        if tile.labels is not None:
            regions = plan.regions(tile.labels)
            present = np.unique(regions[observed])
            own = np.where(observed, np.searchsorted(present, regions), 0).astype(np.int32)
            placement = {"regions": own, "n_local": len(present)}
        layout = Layout(
            grid_of(tile.window, plan.grid), observed, **placement, threads=plan.threads
        )

        centres, scales = plan.scaling
        groups = present if plan.mean == "regional" else np.arange(len(centres))
        regression = Regression(
            layout, tile.covariates, plan.mean, (centres[groups], scales[groups])
        )
        #: Where this tile's processes, coefficients and parameters are among the whole problem's.
        self.processes = [0, *(1 + present).tolist()]
        self.columns = np.arange(centres.size).reshape(centres.shape)[groups].ravel()
        counts = [len(unknowns(kernel)) if kernel else 0 for kernel in plan.pattern]
        self.slots = np.flatnonzero(np.repeat(np.isin(range(len(counts)), self.processes), counts))

        self.problem = Problem(tile.y, regression, plan.offset[self.columns], plan.scale)
        self.space = Space(tuple(plan.pattern[p] for p in self.processes), layout)

    def evaluate(self, objective: Callable[..., Evaluation], x: Array, held: Array) -> Evaluation:
        """This tile's term of the sum, with zeros for what it lacks.

        In place of `coefficients` it has the likelihood's gradient by them, since that adds.
        """
        own = objective(x[self.slots], held[self.columns])
        gradient = own.coefficient_information @ (own.coefficients - held[self.columns])
        slots, columns = np.eye(len(x))[self.slots], np.eye(len(held))[self.columns]
        return Evaluation(
            x,
            own.log_likelihood,
            own.score @ slots,
            slots.T @ own.information @ slots,
            gradient @ columns,
            columns.T @ own.coefficient_information @ columns,
            own.logdets,
            own.probe_scores @ slots,
            rounding=own.rounding,
        )


def exact_term(plan: Plan, x: Array, held: Array, tile: Tile) -> Evaluation:
    part = Part(plan, tile)
    signs = draw_signs(part.problem.layout, plan.probes, plan.rng(tile))
    objective = ExactObjective(part.problem, part.space, signs)
    return part.evaluate(objective, x, held)


class SummedObjective:
    """The sum of `terms(x, held)`, with the pooled mean profiled out.

    The best coefficients are known only when every tile has been seen. So each pass takes the
    score at those of the pass before, which differ little, and the likelihood at the best.
    """

    def __init__(
        self,
        terms: Callable[[Array, Array], Iterable[Evaluation]],
        coefficients: Array,
        n_observed: int,
    ) -> None:
        self._terms = terms
        self._coefficients = coefficients
        self.n_observed = n_observed
        self._stale = _STALE_MEAN * math.sqrt(n_observed)
        #: For each x tried, how far the held coefficients were from the best, as a χ² statistic.
        self._lags: dict[bytes, float] = {}

    def __call__(self, x: Array) -> Evaluation:
        at = self._pass(x)
        return self.settled(at) if len(x) and self.lag(at) > self._stale else at

    def settled(self, at: Evaluation) -> Evaluation:
        """The same point again, with the score taken at its best coefficients."""
        self._coefficients = at.coefficients
        return self._pass(at.x)

    def lag(self, at: Evaluation) -> float:
        return self._lags[at.x.tobytes()]

    def _pass(self, x: Array) -> Evaluation:
        names = [field.name for field in dataclasses.fields(Evaluation) if field.name != "x"]
        sums: dict[str, Any] = dict.fromkeys(names, 0)
        for term in self._terms(x, self._coefficients):
            sums = {name: total + getattr(term, name) for name, total in sums.items()}
        gradient = sums["coefficients"]
        change = solve_normal(sums["coefficient_information"], gradient)
        self._lags[x.tobytes()] = lag = float(gradient @ change)
        sums["log_likelihood"] += lag / 2
        sums["coefficients"] = self._coefficients = self._coefficients + change
        return Evaluation(x, **sums)
