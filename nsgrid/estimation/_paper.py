"""The paper's probes (its Appendix A) and sign-preserving gradient solver (its Appendix E)."""

import math

import numpy as np
import scipy.linalg
from scipy import special

from nsgrid._util.checks import Array
from nsgrid._util.progress import Report
from nsgrid.estimation._mean import fit_mean
from nsgrid.estimation._objectives import RawProbes
from nsgrid.estimation._parameters import Space
from nsgrid.estimation._problem import Problem
from nsgrid.kernels import is_matern, value_of
from nsgrid.linalg import ConvergenceError, Layout, Signs, System, likelihood_tolerance

# Gradient steps are many and short, so these only end a climb that crawls or has stopped moving.
_MOST_EVALUATIONS = 3000
_LEAST_MOVE = 1e-6
# Allows for the rounding of a trip to the paper's scale and back.
_AT_BOUND = 1e-12


def dependent_signs(layout: Layout, count: int, rng: np.random.Generator) -> Signs:
    """Probes that are orthogonal within compact blocks of `count` pixels (Stein et al., 2013).

    The pairs within a block then add no noise to a trace. `count` is a power of two.
    """
    rows, columns = np.divmod(layout.pixels, layout.grid.shape[1])
    along_curve = np.zeros(layout.n_observed, np.int64)
    for bit in range(max(layout.grid.shape).bit_length()):
        along_curve |= (rows >> bit & 1) << (2 * bit + 1) | (columns >> bit & 1) << (2 * bit)
    block, place = np.divmod(np.arange(layout.n_observed), count)
    flips = np.array([-1, 1], np.int8)
    signs = np.zeros((count, layout.grid.size), np.int8)
    signs[:, layout.pixels[np.argsort(along_curve)]] = (
        scipy.linalg.hadamard(count, np.int8)[:, place]
        * rng.choice(flips, layout.n_observed)
        * rng.choice(flips, (count, block[-1] + 1))[:, block]
    )
    return signs


class _Coordinates:
    """The paper's scale: logarithms, with a free variance and nugget as log σ² and logit τ."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._logged = space.logged | space.named("nugget")
        self._pairs = [
            (i, space.index[slot._replace(name="nugget")])
            for slot, i in space.index.items()
            if slot.name == "variance" and slot._replace(name="nugget") in space.index
        ]

    def of(self, x: Array) -> Array:
        values = self.space.decode(x)
        t = np.log(values, out=values.copy(), where=self._logged)
        for i, j in self._pairs:
            t[i], t[j] = math.log(values[i] + values[j]), t[j] - t[i]
        return t

    def back(self, t: Array) -> Array:
        """The nearest vector within the bounds."""
        values = np.exp(np.minimum(t, 700), out=t.copy(), where=self._logged)
        for i, j in self._pairs:
            values[i], values[j] = values[i] * special.expit([-t[j], t[j]])
        return self.space.clip(self.space.encode(values))

    def score(self, x: Array, by_value: Array) -> Array:
        values = self.space.decode(x)
        score = by_value * np.where(self._logged, values, 1)
        for i, j in self._pairs:
            tau = values[j] / (values[i] + values[j])
            score[i], score[j] = score[i] + score[j], (1 - tau) * score[j] - tau * score[i]
        return score


def _can_profile(space: Space) -> bool:
    """Whether the whole covariance can be rescaled: no variance or nugget is held above 0."""
    terms = [term for kernel in space.pattern if kernel is not None for term in kernel.terms]
    free = all(is_matern(t) and not value_of(t, "variance") + value_of(t, "nugget") for t in terms)
    return free and bool(space.named("variance").any())


class ProfiledScore:
    """The stochastic score on the paper's scale, at the best mean and overall scale."""

    def __init__(
        self, problem: Problem, space: Space, probes: RawProbes, preconditioner: str
    ) -> None:
        self.coordinates = _Coordinates(space)
        self._problem = problem
        self._space = space
        self._probes = probes
        self._preconditioner = preconditioner
        self._profiled = _can_profile(space)
        self._solutions: dict[int, Array] = {}

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """(x with every variance and nugget multiplied by the best factor, the score there)."""
        problem, space, layout = self._problem, self._space, self._problem.layout
        system = System(layout, space.model(x), space.names)
        near, tolerance = np.zeros(problem.regression.size), likelihood_tolerance(layout)
        mean = fit_mean(problem, system, near, tolerance, self._preconditioner, self._solutions)
        factor = mean.quadratic / layout.n_observed if self._profiled else 1.0
        data_term = system.bilinear(mean.weights, mean.weights)[0] / factor
        traces = self._probes.traces(system).mean(axis=0)
        score = self.coordinates.score(x, (data_term - traces) / 2)
        if self._profiled:
            score[space.named("variance").argmax()] = 0
        # A parameter that the projection would stop has nowhere to go, and must not set the
        # threshold for the others.
        low, high = x <= space.lower + _AT_BOUND, x >= space.upper - _AT_BOUND
        score[(low & (score < 0)) | (high & (score > 0))] = 0
        scales = space.named("variance") | space.named("nugget")
        return space.clip(space.encode(space.decode(x) * np.where(scales, factor, 1))), score


def solve_as_in_paper(
    problem: Problem, space: Space, x: Array, probes: RawProbes, preconditioner: str, report: Report
) -> tuple[Array, bool, int]:
    """(the last vector, whether one of the paper's stopping rules ended it, evaluations)."""
    evaluate = ProfiledScore(problem, space, probes, preconditioner)
    coordinates = evaluate.coordinates
    x, score = evaluate(x)
    first = float(np.abs(score).max())
    size, goal = 0.5 / max(first, 1e-300), 2 * first / math.sqrt(problem.layout.n_observed)
    for evaluations in range(1, _MOST_EVALUATIONS):
        largest = np.abs(score).max()
        if largest <= goal:
            return x, True, evaluations
        report("Fitting", max(math.log(first / largest) / math.log(first / goal), 0))
        moving, here = np.abs(score) > largest / 10, coordinates.of(x)
        candidate = coordinates.back(here + size * score * moving)
        if np.abs(coordinates.of(candidate) - here).max() < _LEAST_MOVE:
            return x, True, evaluations
        try:
            new_x, new_score = evaluate(candidate)
        except ConvergenceError:
            size *= 0.1
            continue
        # The paper tests every sign. But a score that is already near 0 changes sign at the least
        # step of the others, which would stall the solver, so only those that moved count.
        if (score * new_score >= 0)[moving].all():
            x, score, size = new_x, new_score, 2 * size
        else:
            size *= 0.1
    return x, False, _MOST_EVALUATIONS
