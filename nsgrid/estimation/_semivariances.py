"""Each region's total semivariance, which the data identify even where its parts trade off."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from nsgrid._data.geometry import Pair
from nsgrid._util.checks import Array
from nsgrid.estimation._estimation import Estimation
from nsgrid.estimation._information import with_stripes_information
from nsgrid.estimation._least_squares import ROUNDING
from nsgrid.estimation._objectives import Evaluation, VecchiaObjective, sample_stencils
from nsgrid.estimation._parameters import Space, term_key
from nsgrid.estimation._problem import Problem
from nsgrid.estimation._record import Estimate
from nsgrid.estimation._search import POLISH_BUDGET
from nsgrid.estimation._uncertainty import vector_covariance
from nsgrid.kernels import QuasiMatern, add_terms, lags_on, parameters_of, unknowns, value_of
from nsgrid.linalg import Layout, Model, System
from nsgrid.linalg._system import to_panels

#: Lags (dy, dx) in pixels, with dy ≥ 0, whose semivariances are averaged.
Directions = Sequence[Pair]

#: The lags that are reported, in pixels: the grain, the texture and the patches.
LAGS = 1, 4, 16
# A process of this range in pixels shows at the longest lag, where it has half of its variance, and
# hardly at the others. So this many standard errors of variance raise that lag by two and a half,
# to about the top of its interval. Half the range leaves that top too low in smooth scenes.
_LONG_RANGE, _LONG_SIZE = 12, 5.0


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
    #: Of `x`, from estimating the mean on the same data.
    bias: Array
    scale: float
    #: The same model with a long scale added, whose errors count where they are larger.
    longer: "Semivariances | None" = None

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "Semivariances":
        """An estimate has no errors for unidentified parameters, so the information is redone."""
        pattern = _free_pattern(estimate)
        found = cls._around(problem, pattern, estimate.model)
        owners = {slot.process for slot in found.space.slots if slot.name == "range"}
        if 0 in owners and len(owners) > 1 and found.along(LAGS[-1]):
            longer = cls._around(problem, *found._with_long_scale(pattern, estimate.model))
            found = dataclasses.replace(found, longer=longer)
        problem.release_memory()
        problem.layout.release_memory()
        return found

    @classmethod
    def _around(cls, problem: Problem, pattern: Model, model: Model) -> "Semivariances":
        space = Estimation(problem, pattern).space
        terms = [k.terms if k is not None else () for k in problem.standardise(model)]
        x = space.encode(np.array([value_of(terms[p][t], name) for p, t, name in space.slots]))
        if not len(x):
            return cls(space, x, np.zeros((0, 0)), x, problem.scale)
        stencils = sample_stencils(problem, POLISH_BUDGET)
        at = with_stripes_information(space, VecchiaObjective(problem, space, stencils)(x))
        covariance = vector_covariance(space, at)
        system = System(problem.layout, space.model(x), space.names, stencils)
        bias = -covariance @ (_restricted_score(problem, system, at) * space.slopes(x))
        return cls(space, x, covariance, bias, problem.scale)

    def _with_long_scale(self, pattern: Model, model: Model) -> tuple[Model, Model]:
        """Both, with a local term that lifts the longest of `LAGS` to the top of its interval.

        A shared and a local kernel often settle on short scales by chance. The errors there are
        too small, so as in a score interval they are also taken at the other end.
        """
        values, errors = self.at(LAGS[-1:])
        sizes = np.resize(_LONG_SIZE * values * np.minimum(errors, 1), len(model) - 1)
        pixel = math.sqrt(abs(math.prod(self.space.layout.grid.spacing)))
        patterns, kernels = list(pattern), list(model)
        for process, (free, fitted) in enumerate(zip(pattern, model, strict=True)):
            if process and free is not None and fitted is not None and unknowns(free):
                size = sizes[process - 1] / self.space.strengths[process]
                patterns[process] = free + QuasiMatern(None, _LONG_RANGE * pixel, 1, 0)
                kernels[process] = fitted + QuasiMatern(size, _LONG_RANGE * pixel, 1, 0)
        return tuple(patterns), tuple(kernels)

    def at(self, lags: Sequence[int]) -> tuple[Array, Array]:
        """The semivariances `[region, lag]`, and the standard errors of their logarithms.

        Lags are whole pixels, along each axis that is long enough.
        """
        logs, gradients = self.logarithms([self.along(lag) for lag in lags])
        return np.exp(logs), self._errors(gradients)

    def _errors(self, gradients: Array) -> Array:
        variances = np.einsum("kli,ij,klj->kl", gradients, self.covariance, gradients)
        return np.sqrt(np.maximum(variances, np.finfo(float).tiny))

    def hidden_nuggets(self) -> Array:
        """For each process, by how much its nugget is expected to exceed its estimate.

        A rough field and white noise look alike, so a nugget is often estimated as 0. This takes
        it as normal, but confined between 0 and the semivariance of neighbouring pixels.
        """
        space, hidden = self.space, np.zeros(len(self.space.pattern))
        most = self.at([1])[0][:, 0] / self.scale**2 if self.along(1) else np.ones(1)
        for i in np.flatnonzero(space.named("nugget")):
            process, error = space.slots[i].process, math.sqrt(self.covariance[i, i])
            top = most[process - 1] if process and len(most) > 1 else most.min()
            ends = (np.array([0, top / space.strengths[process]]) - self.x[i]) / error
            densities = np.exp(-(ends**2) / 2) / math.sqrt(2 * math.pi)
            if (mass := np.diff(special.ndtr(ends))[0]) > 0:
                hidden[process] += error * max(densities[0] - densities[1], 0) / mass
        return hidden * self.scale**2

    def along(self, lag: int) -> Directions:
        both = [(lag, 0), (0, lag)]
        return [each for each, n in zip(both, self.space.layout.grid.shape, strict=True) if lag < n]

    def logarithms(self, lags: Sequence[Directions]) -> tuple[Array, Array]:
        """The semivariances' logarithms `[region, lag]`, and their gradients by `x`.

        A gradient is stretched where `longer` gives the larger error.
        """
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
        if self.longer is not None:
            stretch = self.longer._errors(self.longer.logarithms(lags)[1]) / self._errors(gradients)
            gradients *= np.maximum(stretch, 1)[..., None]
        return np.log(values / counts) + 2 * np.log(self.scale), gradients


def _free_pattern(estimate: Estimate) -> Model:
    """The estimate's kernels, with None for each parameter that was estimated."""
    pattern = list(estimate.model)
    for process, kernel in enumerate(estimate.model):
        if kernel is not None:
            terms = []
            for i, term in enumerate(kernel.terms):
                owner = term_key(process, i, len(kernel.terms))
                names = [n for n in parameters_of(term) if f"{owner}.{n}" in estimate.parameters]
                free = dict.fromkeys(names)
                terms.append(dataclasses.replace(term, **free) if free else term)  # type: ignore[type-var]
            pattern[process] = add_terms(terms)
    return tuple(pattern)


def _restricted_score(problem: Problem, system: System, at: Evaluation) -> Array:
    """What REML adds to the score: Patterson and Thompson (1971), Biometrika 58, 545–554."""
    regression = problem.regression
    fields = np.zeros((1 + regression.size, problem.layout.grid.size))
    values, vectors = np.linalg.eigh(at.coefficient_information)
    known = values > ROUNDING * values.max(initial=0)
    for field, mode in zip(
        fields[1:], (vectors[:, known] / np.sqrt(values[known])).T, strict=False
    ):
        field[:] = np.where(problem.layout.observed, regression.surface(mode), 0).ravel()
    scores = system.factor_score(to_panels(fields))[1][: len(fields)]
    return (scores - scores[0]).sum(axis=0)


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
