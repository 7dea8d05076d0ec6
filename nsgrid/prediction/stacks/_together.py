"""Run the steps that fill layers from each other, on the real gaps and on hidden pixels."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from nsgrid._data.geometry import Geometry
from nsgrid._util.checks import Array, Mask
from nsgrid._util.progress import Report, part_of
from nsgrid.kernels import Kernel
from nsgrid.prediction._learning import blocks_of
from nsgrid.prediction.stacks._blend import UNTRIED, Blend, Trial, learn_blends
from nsgrid.prediction.stacks._borrowing import Loan, borrow
from nsgrid.prediction.stacks._folds import gap_groups, stack_hold_outs
from nsgrid.prediction.stacks._plain import Plain, krige_plainly
from nsgrid.prediction.stacks._regression import Candidates, Regressed, regress
from nsgrid.prediction.stacks._view import View

#: A layer draws on this many layers to each side, or on twice as many to one side at an end.
LAYER_REACH = 16
# Each fold costs as much as the fill itself, so there are fewer where they hold many pixels.
_MOST_FOLDS, _FOLD_PIXELS = 3, 200_000
# No more of a layer's hidden pixels are kept from each fold.
_MOST_HIDDEN = 10_000

#: Applies a function to layers' numbers, perhaps on threads, and reports under a stage's name.
Each: TypeAlias = Callable[[Callable[[int], Any], Iterable[int], str, Report], dict[int, Any]]


@dataclass(frozen=True, eq=False)
class Joined:
    """A layer's fill at its targets, in its own units."""

    mean: Array
    std: Array
    #: The mean of kriging alone, and the share of its variance that the other layers leave.
    alone: Array
    unexplained: Array
    blend: Blend
    #: The layers with the largest slopes, largest first.
    helpers: list[int]
    converged: bool


def nearest(times: Array, time: float, place: int, count: int) -> list[int]:
    """Which of the sorted `times` are nearest to `time`, in that order. It falls at `place`."""
    near = np.arange(max(place - count, 0), min(place + count + 1, len(times)))
    order = np.lexsort((np.abs(near - place), np.abs(times[near] - time)))
    return list(near[order[:count]].tolist())


class Together:
    """Two layers or more, sorted by time, each with enough observed pixels, which vary.

    `design(i)` gives a constant grid and then the standardised covariates of layer i.
    """

    def __init__(
        self,
        stack: Array,
        times: Array,
        design: Callable[[int], Array],
        wanted: Mask,
        grid: Geometry,
        each: Each,
    ) -> None:
        self._stack, self._design, self._grid, self._each = stack, design, grid, each
        self._observed, self._wanted = ~np.isnan(stack), wanted
        self._matters = (self._observed | wanted).any(axis=0)
        self._scalings = [scaling_of(layer[~np.isnan(layer)]) for layer in stack]
        self._partners = [
            [j for j in nearest(times, time, i, 2 * LAYER_REACH + 1) if j != i]
            for i, time in enumerate(times)
        ]
        self._plains: dict[int, Plain] = {}
        self._loans: dict[int, Loan | None] = {}

    def fill(self, targets: Mask, rng: np.random.Generator, report: Report) -> dict[int, Joined]:
        """For each layer that has targets."""
        each, todo = self._each, np.flatnonzero(targets.any(axis=(1, 2))).tolist()
        lenders = self._with_partners(todo)
        self._plains = each(
            lambda i: krige_plainly(self._view(i), self._standardised(i), self._design(i)),
            self._with_partners(lenders),
            "Kriging each layer",
            part_of(report, 0, 0.15),
        )
        self._loans = each(
            lambda i: self._borrow(i, self._plains),
            lenders,
            "Cokriging",
            part_of(report, 0.15, 0.3),
        )
        finals: dict[int, Regressed] = each(
            lambda i: self._regress(i, targets[i], self._plains, self._loans),
            todo,
            "Regressing",
            part_of(report, 0.3, 0.6),
        )

        n_folds = min(max(_FOLD_PIXELS // (len(todo) * self._grid.size), 1), _MOST_FOLDS)
        groups = gap_groups(self._observed, self._wanted)
        masks = stack_hold_outs(self._observed, rng, self._wanted, groups)
        shares = np.linspace(0.6, 1, n_folds + 1)
        folds = [
            self._try(hidden, groups, finals, part_of(report, *shares[n : n + 2]))
            for n, hidden in enumerate(itertools.islice(masks, n_folds))
        ]
        blends = learn_blends({i: _pooled([fold[i] for fold in folds]) for i in todo})
        return {i: self._join(i, finals[i], blends.get(i, UNTRIED)) for i in todo}

    def _try(
        self, hidden: Mask, groups: list[int], finals: dict[int, Regressed], report: Report
    ) -> dict[int, Trial]:
        """Each layer is tried with its own group hidden, and the other layers as they are."""
        stage, tried = "Checking on hidden pixels", {groups[i] for i in finals}
        changed = [i for i in self._loans if groups[i] in tried]
        plains = self._each(
            lambda i: krige_plainly(
                self._view(i, self._observed[i] & ~hidden[i]),
                self._standardised(i),
                self._design(i),
                self._plains[i].kernel,
            ),
            changed,
            stage,
            part_of(report, 0, 0.15),
        )

        def seen_by(i: int, real: dict[int, Any], fold: dict[int, Any]) -> dict[int, Any]:
            return {
                j: fold[j] if groups[j] == groups[i] and j in fold else real[j]
                for j in (i, *self._partners[i])
            }

        loans = self._each(
            lambda i: self._borrow(i, seen_by(i, self._plains, plains)),
            changed,
            stage,
            part_of(report, 0.15, 0.4),
        )

        def trial(i: int) -> Trial:
            pixels = np.flatnonzero(hidden[i])
            pixels = pixels[:: 1 + len(pixels) // _MOST_HIDDEN]
            targets = np.zeros_like(hidden[i])
            targets.flat[pixels] = True
            own = seen_by(i, self._plains, plains), seen_by(i, self._loans, loans)
            found = self._regress(i, targets, *own, finals[i].kernels)
            blocks = blocks_of(pixels, self._observed[i], 1)
            return Trial(found.candidates, self._standardised(i)[targets], blocks)

        return self._each(trial, finals, stage, part_of(report, 0.4, 1))

    def _with_partners(self, layers: list[int]) -> list[int]:
        return sorted({j for i in layers for j in (i, *self._partners[i])})

    def _standardised(self, i: int) -> Array:
        centre, scale = self._scalings[i]
        return np.asarray((self._stack[i] - centre) / scale)

    def _view(self, i: int, observed: Mask | None = None) -> View:
        observed = self._observed[i] if observed is None else observed
        return View(self._grid, observed, self._matters & ~observed)

    def _borrow(self, i: int, plains: Mapping[int, Plain]) -> Loan | None:
        view = self._view(i, plains[i].observed)
        if not view.gaps.any():
            return None
        return borrow(view, plains[i], {j: plains[j] for j in self._partners[i]})

    def _regress(
        self,
        i: int,
        targets: Mask,
        plains: Mapping[int, Plain],
        loans: Mapping[int, Loan | None],
        kernels: tuple[Kernel, Kernel] | None = None,
    ) -> Regressed:
        others = np.empty((len(self._partners[i]), *self._grid.shape))
        for grid, j in zip(others, self._partners[i], strict=True):
            loan, plain = loans[j], plains[j]
            grid[:] = loan.completed(plain, i) if loan else plain.residuals
            grid /= plain.residuals[plain.observed].std() or 1
        view, loan = self._view(i, plains[i].observed), loans[i]
        assert loan is not None
        return regress(view, plains[i], loan, others, self._design(i), targets, kernels)

    def _join(self, i: int, final: Regressed, blend: Blend) -> Joined:
        (centre, scale), candidates = self._scalings[i], final.candidates
        mean, std = blend(candidates)
        order = np.argsort(-np.abs(final.slopes), kind="stable")
        return Joined(
            centre + scale * mean,
            scale * std,
            centre + scale * candidates.means[0],
            candidates.unexplained,
            blend,
            [self._partners[i][k] for k in order],
            final.converged,
        )


def scaling_of(values: Array) -> tuple[float, float]:
    """The mean and the standard deviation of values that vary, however large or small they are."""
    centre = float(values.mean())
    largest = float(np.abs(values - centre).max())
    return centre, largest * float(((values - centre) / largest).std())


def _pooled(trials: list[Trial]) -> Trial:
    parts = [vars(trial.candidates).values() for trial in trials]
    return Trial(
        Candidates(*(np.concatenate(rows, axis=-1) for rows in zip(*parts, strict=True))),
        np.concatenate([trial.truth for trial in trials]),
        np.concatenate([trial.blocks for trial in trials]),
    )
