"""Each region's total semivariance, which the data identify even where its parts trade off."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from nsgrid._data.geometry import Pair
from nsgrid._util.checks import Array
from nsgrid.estimation._estimation import Estimation
from nsgrid.estimation._information import with_stripes_information
from nsgrid.estimation._parameters import Space, term_key
from nsgrid.estimation._problem import Problem
from nsgrid.estimation._record import Estimate
from nsgrid.estimation._search import POLISH_BUDGET
from nsgrid.estimation._uncertainty import vector_covariance
from nsgrid.kernels import add_terms, lags_on, parameters_of, value_of
from nsgrid.linalg import Layout, Model

#: Lags (dy, dx) in pixels, with dy ≥ 0, whose semivariances are averaged.
Directions = Sequence[Pair]


@dataclass(frozen=True, eq=False)
class Semivariances:
    """Half the expected squared difference of two residuals in one region, nuggets included.

    A model without regions is one region. With weights, the mean is taken over all pairs of pixels.
    Errors come from the delta method (Oehlert 1992, The American Statistician 46, 27–29).
    """

    space: Space
    x: Array
    #: Of `x`, for the standardised problem.
    covariance: Array
    scale: float

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "Semivariances":
        """An estimate has no errors for unidentified parameters, so the information is redone."""
        estimation = Estimation(problem, free_pattern(estimate))
        space, model = estimation.space, problem.standardise(estimate.model)
        terms = [kernel.terms if kernel is not None else () for kernel in model]
        x = space.encode(np.array([value_of(terms[p][t], name) for p, t, name in space.slots]))
        covariance = np.zeros((0, 0))
        if len(x):
            at = with_stripes_information(space, estimation.approximate(POLISH_BUDGET)[0](x))
            covariance = vector_covariance(space, at)
            problem.release_memory()
            problem.layout.release_memory()
        return cls(space, x, covariance, problem.scale)

    def at(self, lags: Iterable[int], axis: int | None = None) -> tuple[Array, Array]:
        """The semivariances `[region, lag]`, and the standard errors of their logarithms.

        Lags are whole pixels along `axis`, or by default along each axis that is long enough.
        """
        logs, gradients = self.logarithms([self.along(int(lag), axis) for lag in lags])
        variances = np.einsum("kli,ij,klj->kl", gradients, self.covariance, gradients)
        return np.exp(logs), np.sqrt(np.maximum(variances, 0))

    def along(self, lag: int, axis: int | None = None) -> Directions:
        both = [(lag, 0), (0, lag)]
        if axis is not None:
            return [both[axis]]
        return [each for each, n in zip(both, self.space.layout.grid.shape, strict=True) if lag < n]

    def logarithms(self, lags: Sequence[Directions]) -> tuple[Array, Array]:
        """The semivariances' logarithms `[region, lag]`, and their gradients by `x`."""
        space, layout = self.space, self.space.layout
        steps = [(0, 0), *(step for directions in lags for step in directions)]
        dy, dx = np.array(steps).T
        box = int(dy.max()) + 1, int(np.abs(dx).max()) + 1
        by_region = layout.weights is None
        totals = np.zeros((max(layout.n_local, 1) if by_region else 1, 1 + len(self.x), len(dy)))
        for process, kernel in enumerate(space.model(self.x)):
            if kernel is None:
                continue
            values = lags_on(kernel, layout.grid, box, space.names[process]).at(dy, dx)
            squares, products = _pair_weights(layout, process, steps)
            rows = [0, *(1 + i for i, slot in enumerate(space.slots) if slot.process == process)]
            for total in totals[process - 1 : process] if process and by_region else totals:
                total[rows] += squares * values[:, :1] - products * values
        counts = np.array([len(directions) for directions in lags])
        sums = np.add.reduceat(totals, 1 + np.cumsum(counts) - counts, axis=2)
        values = np.maximum(sums[:, 0], np.finfo(float).tiny)
        gradients = sums[:, 1:].swapaxes(1, 2) * space.slopes(self.x) / values[..., None]
        return np.log(values / counts) + 2 * np.log(self.scale), gradients


def free_pattern(estimate: Estimate) -> Model:
    """The estimate's kernels, with None for each parameter that was estimated."""
    pattern = list(estimate.model)
    for process, kernel in enumerate(estimate.model):
        if kernel is not None:
            terms = []
            for i, term in enumerate(kernel.terms):
                owner = term_key(process, i, len(kernel.terms))
                free = {
                    n: None for n in parameters_of(term) if f"{owner}.{n}" in estimate.parameters
                }
                terms.append(dataclasses.replace(term, **free) if free else term)  # type: ignore[type-var]
            pattern[process] = add_terms(terms)
    return tuple(pattern)


def _pair_weights(layout: Layout, process: int, steps: Directions) -> tuple[Array, Array]:
    """For the weights a and b of pixels a step apart, the means of (a² + b²)/2 and of ab."""
    squares, products = np.ones((2, len(steps)))
    if process and layout.weights is not None:
        weight, (rows, columns) = layout.weights[process - 1], layout.grid.shape
        for i, (dy, dx) in enumerate(steps):
            a = weight[: rows - dy, max(-dx, 0) : columns - max(dx, 0)]
            b = weight[dy:, max(dx, 0) : columns - max(-dx, 0)]
            squares[i], products[i] = np.mean(a * a + b * b) / 2, np.mean(a * b)
    return squares, products
