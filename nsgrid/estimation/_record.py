"""What a fit found, as plain data in the user's units."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from nsgrid._util.checks import Array
from nsgrid.estimation._denoising import Noise
from nsgrid.estimation._estimation import Estimation
from nsgrid.estimation._problem import Regression
from nsgrid.estimation._scoring import Maximum
from nsgrid.estimation._uncertainty import (
    Parameter,
    describe,
    normal_parameter,
    remarks,
    vector_covariance,
)
from nsgrid.linalg import Model

SHORTFALL = "The solver"
# In log-likelihood. Errors of about 2 can turn a likelihood-ratio test at the 5% level.
_NOTABLE_ROUNDING = 2.0
_NOTABLE_GAIN = 2.5
_ALIASED = Parameter(0.0, math.inf, (-math.inf, math.inf), "unidentified")


@dataclass(frozen=True, eq=False)
class NoisyCovariates:
    """What a fit on denoised covariates was given."""

    #: The checked `covariate_noise`.
    option: Noise
    #: The covariates that it names, before they were denoised.
    measured: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Estimate:
    model: Model
    #: Of the columns of `Regression`, which are centred and scaled.
    coefficients: Array
    coefficient_covariance: Array
    parameters: dict[str, Parameter]
    #: Between the estimates, in the order of `parameters`.
    correlations: Array
    #: One unbiased estimate from each probe, and the seed that drew the probes.
    log_likelihoods: Array
    seed: int
    converged: bool
    #: Of the exact score.
    evaluations: int
    notes: tuple[str, ...]
    calibration: NoisyCovariates | None = field(default=None, kw_only=True)

    @property
    def shortfall(self) -> str | None:
        """The note that the solver ended well below the maximum, if it did."""
        return next((note for note in self.notes if note.startswith(SHORTFALL)), None)


def summarise(
    estimation: Estimation, found: Maximum, log_likelihoods: Array, seed: int
) -> Estimate:
    problem, space, at = estimation.problem, estimation.space, found.best
    regression, model = problem.regression, estimation.model(at.x)

    coefficients = problem.offset + problem.scale * at.coefficients
    spread = problem.scale**2 * np.linalg.inv(
        at.coefficient_information + np.diag(regression.aliased)
    )
    means, mean_covariance = describe_mean(regression, coefficients, spread)

    covariance = vector_covariance(space, at)
    errors = np.sqrt(np.diag(covariance))
    user_errors = errors * np.where(space.named("nugget"), problem.scale**2, 1)
    return Estimate(
        model=model,
        coefficients=coefficients,
        coefficient_covariance=spread,
        parameters=means | describe(space, at.x, estimation.values(at.x), user_errors),
        correlations=scipy.linalg.block_diag(
            as_correlations(mean_covariance), as_correlations(covariance)
        ),
        log_likelihoods=log_likelihoods,
        seed=seed,
        converged=bool(found.converged),
        evaluations=found.evaluations,
        notes=notes_on(found, estimation.tiny_regions, remarks(space, at, covariance)),
    )


def describe_mean(
    regression: Regression, coefficients: Array, spread: Array
) -> tuple[dict[str, Parameter], Array]:
    """The mean's parameters and their covariance, from those of the centred and scaled columns."""
    covariance = regression.to_user @ spread @ regression.to_user.T + np.diag(regression.aliased)
    means = [
        _ALIASED if aliased else normal_parameter(value, math.sqrt(variance))
        for value, variance, aliased in zip(
            regression.to_user @ coefficients, np.diag(covariance), regression.aliased, strict=True
        )
    ]
    return dict(zip(regression.keys, means, strict=True)), covariance


def notes_on(found: Maximum, tiny_regions: list[int], remarked: list[str]) -> tuple[str, ...]:
    """Any shortfall of the solver, then the notes `remarked`, then those on the data."""
    notes = remarked + [
        f"Region {k} has too few pixels for a covariance of its own, so it is given at least the "
        "variance of the whole image."
        for k in tiny_regions
    ]
    if found.best.rounding > _NOTABLE_ROUNDING:
        notes.append(
            "The covariance is so nearly singular that rounding may move the log-likelihood by "
            f"{found.best.rounding:.2g}. Hold the nugget at a larger value, or the smoothness at a "
            "smaller."
        )
    if not found.converged or found.remaining_gain > _NOTABLE_GAIN:
        verb = "stopped by its own rule" if found.converged else "did not converge: it stopped"
        notes.insert(
            0,
            f"{SHORTFALL} {verb} after {found.evaluations} evaluations, with about "
            f"{found.remaining_gain:.2g} still to gain in log-likelihood.",
        )
    return tuple(notes)


def as_correlations(covariance: Array) -> Array:
    errors = np.sqrt(np.diag(covariance))
    return covariance / errors / errors[:, None]
