"""Slopes on covariates that are measured with white noise, by regression calibration.

Each covariate is replaced by its expected value without the noise: Carroll, Ruppert, Stefanski and
Crainiceanu (2006), Measurement Error in Nonlinear Models, chapter 4. docs/conclusions.md has the
estimating equations.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid.estimation._denoising import LEAST_PIXELS, Noise, NoiseFit, fit_noise, region_masks
from nsgrid.estimation._problem import Problem, Regression
from nsgrid.estimation._record import SHORTFALL, Estimate, NoisyCovariates, as_correlations
from nsgrid.estimation._search import POLISH_BUDGET
from nsgrid.estimation._uncertainty import Parameter, normal_parameter
from nsgrid.linalg import ConvergenceError, Model, System

# In the energy norm, for the design's columns, which only weigh small corrections.
_TOLERANCE = 1e-4
# The stencils that the check may spend on each kernel: one for this many pixels, within these
# counts. That keeps it cheaper than the fit, and they hold most pixels unless gaps are many.
_PIXELS_A_STENCIL, _CHECK_BUDGETS = 10, (300, 4000)
# An estimate of noise is taken seriously at this many standard errors, in one region or over all.
# An exact covariate then raises a false alarm in about one region out of 160.
_EVIDENT = 2.5


@dataclass(frozen=True, eq=False)
class Denoised:
    """A problem whose covariates have lost their expected noise."""

    problem: Problem
    calibration: NoisyCovariates
    fits: list[NoiseFit]


def denoise(problem: Problem, noise: Noise, pattern: Model) -> Denoised:
    layout, measured = problem.layout, problem.regression.covariates
    covariates, fits, masks = dict(measured), [], region_masks(layout)
    for fit in fit_noise(layout, measured, noise, pattern, POLISH_BUDGET):
        others = masks[fit.region] & ~layout.observed & ~np.isnan(measured[fit.name])
        covariates[fit.name] = covariates[fit.name] - fit.noise(others)
        fit.release_memory()
        fits.append(fit)
    regression = Regression(layout, covariates, problem.regression.mean)
    offset = regression.least_squares(problem.y)
    calibration = NoisyCovariates(noise, {name: measured[name] for name in noise})
    return Denoised(
        Problem.checked(problem.y, regression, offset, problem.scale), calibration, fits
    )


def _weights(regression: Regression, model: Model) -> Array:
    """K⁻¹ times each column of the design."""
    columns = regression.fields(range(regression.size))
    return System(regression.layout, model).solve(columns, _TOLERANCE, in_energy=True).checked().x


def _equations(regression: Regression, measured: Mapping[str, Array], weights: Array) -> Array:
    """The matrix of the estimating equations, for the columns' `_weights`.

    Each covariate was denoised by itself, and what it lost may be correlated with another's signal.
    So a covariate's own equation takes the others as measured: their noise is independent of it.
    """
    layout, names = regression.layout, list(regression.covariates)
    owners, matrix = np.arange(regression.size) % regression.width, []
    for index, j in enumerate(owners):
        column = core.gram(weights, regression.column(index)[None], layout.threads)[:, 0]
        if j and names[j - 1] in measured and regression.width > 2:
            lost = measured[names[j - 1]] - regression.covariates[names[j - 1]]
            inside = layout.observed & regression.inside(index // regression.width)
            field = np.where(inside, lost, 0).reshape(1, -1) * regression.to_user[index, index]
            others = (owners > 0) & (owners != j)
            column += others * core.gram(weights, field, layout.threads)[:, 0]
        matrix.append(column)
    return np.transpose(matrix) + np.diag(regression.aliased)


def calibrated(denoised: Denoised, estimate: Estimate) -> Estimate:
    """The estimate on denoised covariates, with the slopes and errors that allow for the noise.

    Its `coefficients` stay as they are, since they give the best surface on those covariates.
    """
    problem, calibration = denoised.problem, denoised.calibration
    notes = [*estimate.notes, *_notes(denoised)]
    failed = sorted({fit.name for fit in denoised.fits if not fit.converged})
    if failed:
        notes.insert(0, f"{SHORTFALL} did not converge on the noise of {', '.join(failed)}.")
    estimate = dataclasses.replace(
        estimate,
        notes=tuple(notes),
        converged=estimate.converged and not failed,
        calibration=calibration,
    )
    if not denoised.fits:
        return estimate

    regression = problem.regression
    weights = _weights(regression, problem.standardise(estimate.model))
    information = _equations(regression, {}, weights)
    inverse = regression.to_user @ np.linalg.inv(
        _equations(regression, calibration.measured, weights)
    )
    change = inverse @ information
    values = change @ estimate.coefficients
    covariance = change @ estimate.coefficient_covariance @ change.T

    owners = np.arange(regression.size) % regression.width
    rises = np.zeros((len(denoised.fits), regression.size))
    for fit, rise in zip(denoised.fits, rises, strict=True):
        j = 1 + list(regression.covariates).index(fit.name)
        slope = values[(fit.region if regression.n_groups > 1 else 0) * regression.width + j]
        own = (owners == 0) | (owners == j)
        *spreads, products = fit.spreads(weights)
        rise[:] = slope * inverse[:, own] @ products[own]
        for rows, spread in zip((own, ~own), spreads, strict=True):
            effect = slope * inverse[:, rows]
            covariance += effect @ spread[np.ix_(rows, rows)] @ effect.T
        fit.release_memory()

    covariance = (covariance + covariance.T) / 2 + np.diag(regression.aliased)
    parameters, correlations = dict(estimate.parameters), estimate.correlations.copy()
    evidence = np.array([fit.evidence for fit in denoised.fits])
    for i in np.flatnonzero(~regression.aliased):
        parameters[regression.keys[i]] = _coefficient(
            values[i], covariance[i, i], rises[:, i], evidence
        )
    correlations[: regression.size, : regression.size] = as_correlations(covariance)
    return dataclasses.replace(estimate, parameters=parameters, correlations=correlations)


def _coefficient(value: float, variance: float, rises: Array, evidence: Array) -> Parameter:
    """With a normal interval, cut back where it would need noise of a negative variance.

    It moves by `rises` for each standard error of the noises, which are `evidence` of those from 0.
    """
    whole = normal_parameter(value, math.sqrt(variance))
    low, high = (
        normal_parameter(
            value - float(rises[side] @ evidence[side]),
            math.sqrt(max(variance - float(rises[side] @ rises[side]), 0)),
        ).interval
        for side in (rises > 0, rises < 0)
    )
    interval = max(whole.interval[0], low[0]), min(whole.interval[1], high[1])
    return dataclasses.replace(whole, interval=interval)


def _notes(denoised: Denoised) -> list[str]:
    layout, notes = denoised.problem.layout, []
    for name in denoised.calibration.option:
        found = {fit.region: fit.variance for fit in denoised.fits if fit.name == name}
        cells = []
        for k, size in enumerate(layout.region_sizes()):
            variance, error = found.get(k, (0, 0))
            cell = f"{variance:.3g}" + (f" (std err {error:.2g})" if error else "")
            cells.append(cell if size >= LEAST_PIXELS else "0 (too few pixels to denoise)")
        notes.append(
            f"The slopes of {name} and their intervals allow for its white noise, whose variance "
            f"is{', by region,' * (len(cells) > 1)} {'; '.join(cells)}."
        )
    return notes


def noise_warning(problem: Problem, estimate: Estimate) -> str | None:
    """A message if evident noise in a covariate moves a slope by more than its standard error.

    It is a rough `calibrated`: the noise is fitted on a small sample, and y's kernels are held.
    """
    try:
        return _noise_warning(problem, estimate)
    except (ValueError, ConvergenceError):  # A check must not cost the user the summary.
        return (
            "The covariates could not be checked for noise, which would bias their slopes. Their "
            "values may be too large, too small or too nearly collinear."
        )
    finally:
        problem.layout.release_memory()


def _evident_noise(problem: Problem, estimate: Estimate, fits: list[NoiseFit]) -> Array:
    """The grid of one covariate's expected noise; 0 unless it or the image shows that there is any.

    In a rough covariate, noise looks much like signal, but the image follows only the signal. The
    image then says how much there is, up to the most that the covariate allows.
    """
    evidence = [fit.evidence for fit in fits]
    evident = max(*evidence, sum(evidence) / math.sqrt(len(fits))) > _EVIDENT
    noise = np.zeros(problem.y.shape)
    for fit in fits:
        noise += fit.noise() * (1 if evident or not fit.evidence else 1 + _EVIDENT / fit.evidence)
        fit.release_memory()
    return noise if evident else noise * _share_ignored(problem, estimate, fits[0].name, noise)


def _share_ignored(problem: Problem, estimate: Estimate, name: str, part: Array) -> float:
    """The share of a part of a covariate that the image does not follow; 0 if within chance.

    This is a score test for adding the part to the mean, in the manner of Hausman (1978),
    Econometrica 46, 1251–1271.
    """
    regression, layout = problem.regression, problem.layout
    slopes = (regression.to_user @ estimate.coefficients).reshape(regression.n_groups, -1)
    field = np.zeros(part.shape)
    for group, slope in enumerate(slopes[:, 1 + list(regression.covariates).index(name)]):
        field += np.where(layout.observed & regression.inside(group), slope * part, 0)
    field = field.reshape(1, -1) / problem.scale
    system = System(layout, problem.standardise(estimate.model))
    weights = system.solve(field, _TOLERANCE, in_energy=True).checked().x

    def product(grid: Array) -> float:
        seen = np.where(layout.observed.ravel(), grid.ravel(), 0)[None]
        return float(core.gram(weights, seen, layout.threads)[0, 0])

    explained = np.array([product(regression.column(i)) for i in range(regression.size)])
    explained /= problem.scale
    variance = product(field) - explained @ estimate.coefficient_covariance @ explained
    score = product((problem.y - regression.surface(estimate.coefficients)) / problem.scale)
    if variance > _TOLERANCE * product(field) and -score > _EVIDENT * math.sqrt(variance):
        return min(-score / variance, 1.0)
    return 0.0


def _noise_warning(problem: Problem, estimate: Estimate) -> str | None:
    layout, measured = problem.layout, problem.regression.covariates
    declared = estimate.calibration.option if estimate.calibration else {}
    unknown: Noise = {name: "auto" for name in measured if name not in declared}
    if not unknown:
        return None
    budget = int(np.clip(layout.n_observed // _PIXELS_A_STENCIL, *_CHECK_BUDGETS))
    fits = list(fit_noise(layout, measured, unknown, estimate.model, budget))
    covariates, noisy = dict(measured), []
    for name in unknown:
        own = [fit for fit in fits if fit.name == name and fit.has_signal]
        if own and (noise := _evident_noise(problem, estimate, own)).any():
            noisy.append(name)
            covariates[name] = covariates[name] - noise
    if not noisy:
        return None

    regression = Regression(layout, covariates, problem.regression.mean)
    weights = _weights(regression, problem.standardise(estimate.model))
    offset = regression.least_squares(problem.y)
    residuals = np.where(layout.observed, problem.y - regression.surface(offset), 0).reshape(1, -1)
    as_measured = measured | (estimate.calibration.measured if estimate.calibration else {})
    products = _equations(regression, {}, weights) @ offset
    products += core.gram(weights, residuals, layout.threads)[:, 0]
    values = regression.to_user @ np.linalg.solve(
        _equations(regression, as_measured, weights), products
    )

    moves = []
    for i, (key, value) in enumerate(zip(regression.keys, values, strict=True)):
        slope, (group, j) = estimate.parameters[key], divmod(i, regression.width)
        if j and (errors := abs(value - slope.value) / slope.std_error) > 1:
            name = list(measured)[j - 1] + f" in region {group}" * (regression.n_groups > 1)
            moves.append(f"{name} from {slope.value:.3g} to about {value:.3g} ({errors:.1f})")
    if not moves:
        return None
    return (
        f"There seems to be white noise in {' and '.join(noisy)}, which biases slopes, and by a "
        "different factor in each texture. Allowing for it would move these slopes (by so many "
        f'standard errors): {"; ".join(moves)}. Fit again with covariate_noise="auto", which in '
        "the command is --covariate-noise=auto."
    )
