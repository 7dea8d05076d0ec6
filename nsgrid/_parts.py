"""What a fitted model is made of. Summaries, figures and files take this, never a `Fit`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nsgrid._data.dataarrays import Frame
from nsgrid._derived import Derived, derive
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Labels
from nsgrid.estimation import (
    Estimate,
    Problem,
    Semivariances,
    Settings,
    build_problem,
    calibrated,
    denoise,
    estimate,
    noise_warning,
    term_key,
)
from nsgrid.kernels import Description, parameters_of
from nsgrid.linalg import Layout, Model
from nsgrid.partition import Partition


@dataclass(frozen=True, eq=False)
class Origin:
    """What it takes to make a fit again with other plausible regions."""

    #: Of plain grids.
    partition: Partition
    #: The kernels as they were given, with None for what was estimated.
    pattern: Model


@dataclass(frozen=True, eq=False)
class Parts:
    """The data, the estimates, and a DataArray's labels. Its grids are plain arrays."""

    problem: Problem
    estimate: Estimate
    frame: Frame = field(default_factory=Frame)
    origin: Origin | None = field(default=None, kw_only=True)

    @property
    def confidence(self) -> Array | None:
        return None if self.origin is None else self.origin.partition.confidence

    def refitted(self, regions: Labels, pattern: Model) -> Estimate:
        """The same model on other labels, starting from these estimates."""
        old, regression, noisy = (
            self.problem.layout,
            self.problem.regression,
            self.estimate.calibration,
        )
        layout = Layout(
            old.grid, old.observed, regions=regions, n_local=old.n_local, threads=old.threads
        )
        covariates = {**regression.covariates, **(noisy.measured if noisy else {})}
        problem = build_problem(self.problem.y, covariates, regression.mean, layout, pattern)
        denoised = denoise(problem, noisy.option, pattern) if noisy else None
        result = estimate(
            denoised.problem if denoised else problem,
            pattern,
            Settings(seed=self.estimate.seed),
            start=self.estimate.model,
        )
        return calibrated(denoised, result) if denoised else result

    @property
    def regions(self) -> Labels:
        layout = self.problem.layout
        if layout.regions is None:
            return np.zeros(layout.grid.shape, np.int32)
        return layout.regions.copy()

    @property
    def residuals(self) -> Array:
        return self.problem.y - self.problem.regression.surface(self.estimate.coefficients)

    @property
    def descriptions(self) -> Mapping[str, Description]:
        """Of the kernels' parameters, by name."""
        return {
            f"{term_key(process, i, len(kernel.terms))}.{name}": description
            for process, kernel in enumerate(self.estimate.model)
            if kernel is not None
            for i, term in enumerate(kernel.terms)
            for name, description in parameters_of(term).items()
        }

    @cached_property
    def semivariances(self) -> Semivariances:
        return Semivariances.of(self.problem, self.estimate)

    @cached_property
    def derived(self) -> Derived:
        return derive(self.problem, self.estimate, self.regions, self.semivariances)

    @cached_property
    def noise_warning(self) -> str | None:
        return noise_warning(self.problem, self.estimate)

    @property
    def log_likelihood(self) -> float:
        return float(self.estimate.log_likelihoods.mean())

    @property
    def log_likelihood_error(self) -> float:
        return math.sqrt(variance_of_mean(self.estimate.log_likelihoods))

    @property
    def n_estimated(self) -> int:
        """The parameters, less slopes set to 0 as their covariate adds nothing in their region."""
        return len(self.estimate.parameters) - int(self.problem.regression.aliased.sum())

    @property
    def bic(self) -> float:
        return self.n_estimated * math.log(self.problem.layout.n_observed) - 2 * self.log_likelihood


def variance_of_mean(values: Array) -> float:
    return float(values.var(ddof=1)) / len(values)
