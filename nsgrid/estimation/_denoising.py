"""The white noise in a covariate, told from its signal by a stationary kernel in each region."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Mask, as_number
from nsgrid.estimation._estimation import Estimation
from nsgrid.estimation._least_squares import ROUNDING
from nsgrid.estimation._mean import solve_normal
from nsgrid.estimation._problem import Problem, Regression
from nsgrid.estimation._scoring import Maximum
from nsgrid.estimation._uncertainty import vector_covariance
from nsgrid.kernels import Matern, QuasiMatern, is_matern, is_periodic, total_nugget, value_of
from nsgrid.linalg import Layout, Model, System

#: By covariate: "auto", one variance, or one for each region.
Noise: TypeAlias = dict[str, Literal["auto"] | float | tuple[float, ...]]

#: With fewer pixels, a region says next to nothing of a kernel's four parameters.
LEAST_PIXELS = 30
# Third differences below this share of the std leave less noise than the least nugget of a fit.
_SMOOTH = 1e-4
# Real maps have sharp edges that the instrument blurs. One kernel takes the edges for roughness at
# every scale, which hides the noise, so a second may follow the blur. Its smoothness is held, or it
# could pass for noise itself.
_FINE_SMOOTHNESS = 2.0
# The ranges in pixels at which it is tried, and the gain in log-likelihood that they promise by
# chance once in 20 times.
_TRIED, _PROMISING_GAIN = (1, 4), 3.0
# In standard errors of the neighbours' correlation. White noise passes it once in 30,000 times.
_ALIKE = 4.0
# Noise that is surely below this share of the variance is ignored. A covariate so smooth, such as
# a formula of the coordinates, has a covariance too near singular to solve with.
_NEGLIGIBLE = 1e-7
# In the energy norm: far below the error of any estimate of the noise.
_TOLERANCE = 1e-5


def as_noise(noise: Any, covariates: Mapping[str, Array]) -> Noise:
    """The argument `covariate_noise`, checked as far as it can be without the regions."""
    if noise is None:
        return {}
    if not isinstance(noise, Mapping) and not (isinstance(noise, str) and noise == "auto"):
        raise (ValueError if isinstance(noise, str) else TypeError)(
            f'covariate_noise is {noise!r}, but must be None, "auto", or a dict of variances by '
            "the covariates' names."
        )
    checked: Noise = {}
    for key, value in (
        dict.fromkeys(covariates, noise) if isinstance(noise, str) else noise
    ).items():
        name, label = str(key), f"covariate_noise[{key!r}]"
        if name not in covariates:
            raise ValueError(
                f"covariate_noise names {name!r}, but the covariates are {list(covariates)}. "
                "Use their names."
            )
        if isinstance(value, str) and value == "auto":
            checked[name] = "auto"
            continue
        several = np.ndim(value) == 1
        variances = [
            as_number(v, label, above=0, or_equal=True) for v in (value if several else [value])
        ]
        if min(variances, default=0) >= (total := float(np.nanvar(covariates[name]))) > 0:
            raise ValueError(
                f"{label} is {value}, but must be below the covariate's whole variance, "
                f"{total:.4g}. Give the noise's variance, in the covariate's squared units."
            )
        checked[name] = tuple(variances) if several else variances[0]
    return checked


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """One covariate in one region. Its kernel is fitted by the Vecchia likelihood."""

    name: str
    region: int
    estimation: Estimation
    x: Array
    covariance: Array
    coefficients: Array
    converged: bool

    @property
    def variance(self) -> tuple[float, float]:
        """Of the noise, and its standard error, which is 0 if the variance was given."""
        nugget, square = self.estimation.space.named("nugget"), self.estimation.problem.scale**2
        return self._nugget * square, math.sqrt(np.diag(self.covariance)[nugget].sum()) * square

    @property
    def evidence(self) -> float:
        """The noise's variance in standard errors; 0 if it was given."""
        variance, error = self.variance
        return variance / error if error else 0.0

    @property
    def has_signal(self) -> bool:
        """Whether neighbours are alike. If not, the covariate may as well be exact as all noise."""
        problem = self.estimation.problem
        field = problem.response().reshape(problem.y.shape)
        products = (field[1:] * field[:-1]).sum() + (field[:, 1:] * field[:, :-1]).sum()
        return bool(products > _ALIKE * math.sqrt(2 * problem.layout.n_observed))

    @property
    def _nugget(self) -> float:
        kernel = self.estimation.space.model(self.x)[0]
        assert kernel is not None
        return total_nugget(kernel)

    @cached_property
    def _system(self) -> System:
        space = self.estimation.space
        return System(space.layout, space.model(self.x), space.names)

    def _solve(self, fields: Array) -> Array:
        return self._system.solve(fields, _TOLERANCE, in_energy=True).checked().x

    @cached_property
    def _weights(self) -> Array:
        return self._solve(self.estimation.problem.response(self.coefficients)[None])

    def noise(self, others: Mask | None = None) -> Array:
        """The grid of the noise's expected values, at the fitted pixels and at `others`.

        The fitted pixels' owe nothing to the others, just as a fit owes nothing to y's gaps.
        """
        problem = self.estimation.problem
        layout, weights = problem.layout, problem.scale * self._weights[0]
        if others is not None and others.any():
            wider = Layout(layout.grid, layout.observed | others, threads=layout.threads)
            mean = problem.offset[0] + problem.scale * self.coefficients[0]
            field = np.where(wider.observed, problem.y - mean, 0).reshape(1, -1) / problem.scale
            solved = System(wider, self._system.model).solve(field, _TOLERANCE, in_energy=True)
            weights = np.where(others.ravel(), problem.scale * solved.checked().x[0], weights)
        return self._nugget * weights.reshape(layout.grid.shape)

    def spreads(self, fields: Array) -> tuple[Array, Array, Array]:
        """How the fields' products with the expected noise vary.

        First comes their covariance from the errors of the kernel's parameters, then that over
        images, and last their change for each standard error by which the noise's variance rises.
        """
        space, layout = self.estimation.space, self.estimation.problem.layout
        fields = fields * layout.observed.ravel()
        solved, square = self._solve(fields), self.estimation.problem.scale**2
        slopes = -self._nugget * self._system.bilinear(
            solved, np.repeat(self._weights, len(fields), 0)
        )
        slopes += space.named("nugget") * core.gram(fields, self._weights, layout.threads)
        slopes *= space.slopes(self.x)
        over_images = self._nugget**2 * core.gram(fields, solved, layout.threads)
        nugget = space.named("nugget")
        rise = (self.covariance[:, nugget] / np.sqrt(np.diag(self.covariance)[nugget])).sum(axis=1)
        return (
            square * slopes @ self.covariance @ slopes.T,
            square * over_images,
            math.sqrt(square) * slopes @ rise,
        )

    def release_memory(self) -> None:
        vars(self).pop("_system", None)
        self.estimation.problem.release_memory()
        self.estimation.problem.layout.release_memory()


def region_masks(layout: Layout) -> list[Mask]:
    if layout.regions is None:
        return [np.ones(layout.grid.shape, bool)]
    return [layout.regions == k for k in range(layout.n_local)]


def fit_noise(
    layout: Layout, covariates: Mapping[str, Array], noise: Noise, like: Model, budget: int
) -> Iterator[NoiseFit]:
    """Wherever there may be noise. The kernel is of the same kind as those of the model `like`."""
    masks = region_masks(layout)
    terms = [t for kernel in like if kernel is not None for t in kernel.terms if is_matern(t)]
    family = Matern if terms and not any(map(is_periodic, terms)) else QuasiMatern
    directions = (None, None) if any(value_of(t, "anisotropy") != 1 for t in terms) else (1.0, 0.0)
    for name, given in noise.items():
        if isinstance(given, tuple) and len(given) != len(masks):
            raise ValueError(
                f"covariate_noise[{name!r}] has {len(given)} variances, but there are "
                f"{len(masks)} regions. Pass one for each, or a single number."
            )
    for k, inside in enumerate(masks):
        region = Layout(layout.grid, layout.observed & inside, threads=layout.threads)
        for name, given in noise.items():
            grid, variance = covariates[name], given[k] if isinstance(given, tuple) else given
            values = grid[region.observed]
            if variance == 0 or len(values) < LEAST_PIXELS:
                continue
            if np.ptp(values) <= 4 * ROUNDING * np.abs(values).max():
                continue
            if variance == "auto" and _is_noiseless(grid, region.observed):
                continue
            problem = Problem.of(grid, Regression(region, {}, "global"))
            kernel = family(None, None, None, None if variance == "auto" else variance, *directions)
            estimation, found, thinning = _fit_scales(problem, kernel, budget)
            at, covariance = found.best, thinning * vector_covariance(estimation.space, found.best)
            problem.release_memory()
            fit = NoiseFit(name, k, estimation, at.x, covariance, at.coefficients, found.converged)
            if sum(fit.variance) > _NEGLIGIBLE * problem.scale**2:
                yield fit


def _fit_scales(
    problem: Problem, kernel: Matern | QuasiMatern, budget: int
) -> tuple[Estimation, Maximum, float]:
    """The kernel alone, or with a second scale if that lowers BIC; and the sample's thinning.

    A sample of the stencils has that many times the variance, in estimates and in chance gains.
    """
    one = Estimation(problem, (kernel,))
    first = one.search(one.starts(None), budget)
    # A score test spares most covariates the dearer search.
    short, long = (type(kernel)(None, n * one.space.pixel, _FINE_SMOOTHNESS, 0) for n in _TRIED)
    wider = Estimation(problem, (short + long + kernel,))
    objective, thinning = wider.approximate(budget)
    at = objective(np.concatenate([wider.space.lower[:2], first.best.x]))
    if at.score @ solve_normal(at.information, at.score) / 2 < _PROMISING_GAIN * thinning:
        return one, first, thinning
    fine = replace(kernel, smoothness=_FINE_SMOOTHNESS, nugget=0)
    two = Estimation(problem, (fine + kernel,))
    second = two.search(two.starts(None), budget)
    penalty = (two.n_parameters - one.n_parameters) * math.log(problem.layout.n_observed) / 2
    gain = (second.best.log_likelihood - first.best.log_likelihood) / thinning
    return (
        (two, second, thinning) if second.converged and gain > penalty else (one, first, thinning)
    )


def _is_noiseless(grid: Array, observed: Mask) -> bool:
    """Whether it is mostly flat or smooth along an axis, as a trend or an indicator is."""
    values = np.where(observed, grid, np.nan) / np.ptp(grid[observed])
    limit = _SMOOTH * values[observed].std()
    for axis in (0, 1):
        sizes = np.abs(np.diff(values, 3, axis=axis))
        if np.count_nonzero(sizes <= limit) > np.count_nonzero(sizes > limit) + LEAST_PIXELS:
            return True
    return False
