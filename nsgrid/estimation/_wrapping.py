"""Whether it matters that a quasi-Matérn ties the opposite edges of the grid together.

The embedding changes a model only in its longest waves and near the edges. So what a wider one
would add to the log-likelihood and its score is found from a few hundred pixels, by dense algebra.
One step of Fisher scoring then says where a new fit would end.
"""

import dataclasses
import math

import numpy as np
import scipy.linalg

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._util.checks import Array
from nsgrid.estimation._estimation import Estimation
from nsgrid.estimation._objectives import Evaluation
from nsgrid.estimation._parameters import Space
from nsgrid.estimation._uncertainty import Parameter, vector_covariance
from nsgrid.kernels import (
    Kernel,
    add_terms,
    is_periodic,
    lags_on,
    periodic_spectrum,
    value_of,
    with_values,
)

# Opposite edges that are less correlated than this are not worth a closer look.
_WRAPPED_CORRELATION = 0.1
# The pixels lie on this many rows and columns, of a lattice that has at most this side.
_LINES, _MOST_SIDE = 16, 128
# In standard errors. So few pixels see about three quarters of a move, and this one then takes an
# estimate out of its interval.
_NOTABLE_MOVE = 1.5
# In BIC: very strong evidence for Kass and Raftery (1995), JASA 90, 773–795; and so much that it
# would decide a comparison of models, whatever the estimates do.
_CLEAR_GAIN, _DECISIVE_GAIN = 10, 50
# Of the differences, in steps of length 1; and the white noise that keeps them from rounding.
_STEP, _JITTER = 1e-4, 1e-9


def wrapping_notes(
    estimation: Estimation, at: Evaluation, parameters: dict[str, Parameter]
) -> list[str]:
    """A note, if twice the embedding would change a conclusion."""
    space = estimation.space
    if not _ties_edges(space, at.x):
        return []
    sample = _Sample(estimation, at)
    try:
        (before, old), (after, new) = (sample.likelihood(g) for g in (sample.narrow, sample.wide))
    except np.linalg.LinAlgError:
        return []  # With fewer pixels than the fit's, only a kernel at the edge of validity fails.
    covariance = vector_covariance(space, at)
    step = covariance @ (new - old)
    moves = {
        key: move
        for slot, move in zip(space.slots, np.abs(step) / np.diag(covariance) ** 0.5, strict=True)
        if move > _NOTABLE_MOVE and parameters[key := space.key(slot)].status == "ok"
    }
    gain = 2 * (after - before) + step @ (new - old)
    if not gain > (_CLEAR_GAIN if moves else _DECISIVE_GAIN):
        return []
    effect = ""
    if moves:
        most = max(moves, key=lambda key: moves[key])
        effect = f", and move {most} by about {moves[most]:.0f} standard errors or more"
    grid = space.layout.grid
    factor = 2 * max(m / n for m, n in zip(grid.torus, grid.shape, strict=True))
    return [
        "The model ties opposite edges of the grid together, and the data disagree. A wider "
        f"embedding would lower BIC by about {float(f'{gain:.1g}'):,.0f} or more{effect}. Raise "
        f"`embedding` to {math.floor(2 * factor) / 2:g}, use Matern, or add a trend as covariates."
    ]


def _ties_edges(space: Space, x: Array) -> bool:
    grid = space.layout.grid
    for kernel, box in zip(space.model(x), space.layout.boxes, strict=True):
        for term in kernel.terms if kernel is not None else ():
            if is_periodic(term) and box is not None and value_of(term, "variance"):
                lags = lags_on(with_values(term, variance=1, nugget=0), grid, box.shape)
                ends = lags.at(np.array([box.rows - 1, 0]), np.array([0, box.columns - 1]))[0]
                nearer = [2 * (n - 1) > m for n, m in zip(box.shape, grid.torus, strict=True)]
                if (ends * nearer * np.logical_not(grid.wraps)).max() > _WRAPPED_CORRELATION:
                    return True
    return False


class _Sample:
    """The residuals on a few rows and columns, which crowd towards the edges."""

    def __init__(self, estimation: Estimation, at: Evaluation) -> None:
        problem, layout = estimation.problem, estimation.problem.layout
        grid, box = layout.grid, layout.boxes[0]
        assert box is not None
        self._space, self._x = estimation.space, at.x
        self._steps = _STEP * self._space.units(at.x, at.information)
        strides = np.ceil(np.divide(box.shape, _MOST_SIDE)).astype(int)
        thinned = tuple(slice(s.start, s.stop, n) for s, n in zip(box.slices, strides, strict=True))
        shape = _pair(layout.observed[thinned].shape)
        torus = np.maximum(np.rint(grid.torus / strides), shape)
        spacing = float(grid.spacing[0] * strides[0]), float(grid.spacing[1] * strides[1])
        self.narrow = Geometry(shape, spacing, _pair(torus), grid.wraps)
        self.wide = dataclasses.replace(
            self.narrow, torus=_pair(torus * np.where(grid.wraps, 1, 2))
        )

        chosen, places = np.zeros(shape, bool), np.sin(np.linspace(0, np.pi / 2, _LINES)) ** 2
        chosen[np.ix_(*(np.rint((n - 1) * places).astype(int) for n in shape))] = True
        chosen &= layout.observed[thinned]
        self._weights = [layout.weight(p)[thinned][chosen] for p in range(1 + layout.n_local)]
        self._residuals = problem.response(at.coefficients).reshape(grid.shape)[thinned][chosen]
        dy, dx = (place[:, None] - place for place in np.nonzero(chosen))
        self._lags = np.abs(dy) * (2 * shape[1] - 1) + np.where(dy < 0, -dx, dx) + shape[1] - 1

    def likelihood(self, grid: Geometry) -> tuple[float, Array]:
        """The log-likelihood less its constant, and its score."""
        space, x = self._space, self._x
        parts = [self._covariance(p, x, grid) for p in range(len(self._weights))]
        total = np.sum(parts, axis=0)
        factor = scipy.linalg.cho_factor(total + _JITTER * np.diag(np.diag(total)))
        inverse = scipy.linalg.cho_solve(factor, np.eye(len(total)))
        solved = inverse @ self._residuals
        gradient, score = (np.outer(solved, solved) - inverse) / 2, np.zeros(len(x))
        for i, (slot, step) in enumerate(zip(space.slots, np.diag(self._steps), strict=True)):
            change = self._covariance(slot.process, x + step, grid) - parts[slot.process]
            score[i] = np.sum(gradient * change) / step[i]
        return -np.log(np.diag(factor[0])).sum() - solved @ self._residuals / 2, score

    def _covariance(self, process: int, x: Array, grid: Geometry) -> Array:
        if (kernel := self._space.model(x)[process]) is None:
            return np.zeros(self._lags.shape)
        if grid is not self.narrow:
            kernel = add_terms([self._widened(term) for term in kernel.terms])
        table = lags_on(kernel, grid, grid.shape).window((grid.shape[0] - 1, grid.shape[1] - 1))
        return table[0].take(self._lags) * np.outer(self._weights[process], self._weights[process])

    def _widened(self, term: Kernel) -> Kernel:
        """With the variance that gives it the same spectrum, which the other pixels hold fast."""
        if not is_periodic(term):
            return term
        unit = with_values(term, variance=1, nugget=0)
        old, new = (periodic_spectrum(unit, g, g.torus)[0, 0] for g in (self.narrow, self.wide))
        return with_values(term, variance=value_of(term, "variance") * old / new)


def _pair(values: Array | tuple[int, ...]) -> Pair:
    return int(values[0]), int(values[1])
