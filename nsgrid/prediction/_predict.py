"""Predictions and simulations of an image, with its regression."""

import math
import warnings

import numpy as np

from nsgrid._native import core
from nsgrid._native.room import check_room
from nsgrid._util.checks import Array, Mask
from nsgrid._util.memory import BYTES_PER_PIXEL
from nsgrid._util.progress import Report, part_of, silent
from nsgrid.estimation import Estimate, Problem
from nsgrid.kernels import lags_on
from nsgrid.linalg import JointSystem, Layout, Model, StackLayout, make_sampler
from nsgrid.prediction._bounds import UNBOUNDED, Bounds, shifts_before_clipping
from nsgrid.prediction._cokriging import make_kriging
from nsgrid.prediction._kriging import Kriging, without_nuggets
from nsgrid.prediction._variance import kriging_variance

# Relative errors in the energy norm. The data's shows in the mean itself, and a draw's in the draw.
_DATA_TOLERANCE, _DRAW_TOLERANCE = 1e-8, 1e-6
# The limits of that for the design's columns. The looser leaves under 0.5% in the std of any gap.
_DESIGN_TOLERANCES = 1e-5, 4e-3
# A prediction that misses the data by this share of their size has lost too much to rounding.
_LARGEST_MISFIT = 1e-4


def krige(
    layout: Layout,
    model: Model,
    residuals: Array,
    *,
    noise: bool = True,
    targets: Mask | None = None,
    report: Report = silent,
) -> tuple[Array, Array]:
    """Grids (mean, variance) for a known model, from an image less its known mean.

    The variance is computed only at `targets`, by default everywhere, and is 0 elsewhere.
    """
    kriging = make_kriging(layout, model)
    wanted = np.ones(layout.grid.shape, bool) if targets is None else targets
    wanted = wanted & ~layout.observed if noise else wanted
    mean = _interpolate(kriging, residuals, noise)[0]
    variance = kriging_variance(kriging, wanted, noise=noise, report=report)
    return mean.reshape(wanted.shape), variance.reshape(wanted.shape)


def predict(
    problem: Problem,
    estimate: Estimate,
    *,
    noise: bool,
    report: Report = silent,
    empty: Mask | None = None,
) -> tuple[Array, Array]:
    """Grids (mean, std) by universal kriging (Cressie 1993, Statistics for Spatial Data, 3.4).

    They are NaN at the gaps that are to stay `empty`.
    """
    layout, regression = problem.layout, problem.regression
    shape = layout.grid.shape
    check_room(
        BYTES_PER_PIXEL["predict" if noise else "denoise"] * layout.grid.size,
        f"Predicting a {shape[0]}×{shape[1]} grid",
        "Crop or coarsen the image, or fill it in tiles with nsgrid.distributed.",
    )
    surface = regression.surface(estimate.coefficients)
    given = ~np.isnan(problem.y) & noise
    settled = given if empty is None else given | empty
    targets = ~settled & ~report_lost(surface, settled)
    if not targets.any():
        return np.where(given, problem.y, np.nan), np.where(given, 0.0, np.nan)

    report("Kriging", 0)
    kriging = make_kriging(layout, estimate.model)
    mean, solution = _interpolate(kriging, problem.y - surface, noise)
    variance = kriging_variance(kriging, targets, noise=noise, report=part_of(report, 0.2, 0.9))
    modes = coefficient_modes(estimate.coefficient_covariance)
    for first in range(0, len(modes), core.LANES):
        shifts = np.array([regression.surface(m).ravel() for m in modes[first:][: core.LANES]])
        # The fit's coefficients are only as exact as a likelihood needs: one step finishes them.
        steps = core.gram(np.where(kriging.observed, shifts, 0), solution, layout.threads)[:, 0]
        tolerance = _design_tolerance(steps, layout.n_observed, noise)
        shifts -= kriging.spread(kriging.solve(shifts, tolerance), noise=noise)
        mean += np.einsum("i,in->n", steps, shifts)
        variance += np.einsum("in,in->n", shifts, shifts)
    report("Done", 1)
    std = np.where(targets, np.sqrt(variance).reshape(shape), np.where(given, 0, np.nan))
    mean = np.where(targets, surface + mean.reshape(shape), np.nan)
    return np.where(given, problem.y, mean), std


def _design_tolerance(steps: Array, n_observed: int, noise: bool) -> float:
    """At which the `steps` of the coefficients add no more error to the mean than the data's solve.

    A denoised pixel's std can be next to 0, so it needs the tightest.
    """
    enough = _DATA_TOLERANCE * math.sqrt(n_observed) / max(np.abs(steps).max(), 1e-300)
    return float(np.clip(enough if noise else 0, *_DESIGN_TOLERANCES))


def simulate(
    problem: Problem,
    estimate: Estimate,
    count: int,
    conditional: bool,
    rng: np.random.Generator,
    *,
    noise: bool = True,
    empty: Mask | None = None,
    bounds: Bounds = UNBOUNDED,
) -> Array:
    """`count` grids, NaN at the gaps that are to stay `empty`.

    Conditional ones draw the mean's coefficients too. They are conditioned by kriging (Journel
    1974, Economic Geology 69, 673–687).
    """
    layout, regression = problem.layout, problem.regression
    shape = layout.grid.shape
    check_room(
        (8 * count + BYTES_PER_PIXEL["simulate"]) * layout.grid.size,
        f"Simulating {count:,} grids of {shape[0]}×{shape[1]}",
        "Draw fewer at a time.",
    )
    surface = regression.surface(estimate.coefficients)
    given = ~np.isnan(problem.y) & (conditional and noise)
    empty = np.zeros(shape, bool) if empty is None else empty
    empty = empty | report_lost(surface, given | empty)
    out = np.empty((count, *shape))
    model = estimate.model if noise else without_nuggets(estimate.model)
    for grid, field in zip(out, make_sampler(layout, model).draw(count, rng), strict=True):
        np.add(surface, field, out=grid)
    if conditional and not (given | empty).all():
        kriging = make_kriging(layout, estimate.model)
        modes = coefficient_modes(estimate.coefficient_covariance)
        for first in range(0, count, core.LANES):
            part = out[first : first + core.LANES]
            for grid in part:
                grid += regression.surface(rng.standard_normal(len(modes)) @ modes)
            misfits = (problem.y - part).reshape(len(part), -1)
            if not noise:
                misfits -= kriging.draw_noise(len(part), rng)
            solutions = kriging.solve(misfits, _DRAW_TOLERANCE)
            part += kriging.spread(solutions, noise=noise).reshape(part.shape)
    if bounds != UNBOUNDED:
        if conditional:
            mean, std = predict(problem, estimate, noise=noise, empty=empty)
        else:
            mean, std = surface, np.sqrt(prior_variance(layout, model))
        out += shifts_before_clipping(mean, std, bounds)
        np.clip(out, *bounds, out=out)
    np.copyto(out, problem.y, where=given)
    np.copyto(out, np.nan, where=empty)
    return out


def prior_variance(layout: Layout, model: Model) -> Array:
    """Of each pixel, before any is observed."""
    if isinstance(layout, StackLayout):
        return JointSystem(layout, model).variances()
    variance, origin = np.zeros(layout.grid.shape), np.zeros(1, np.intp)
    for process, kernel in enumerate(model):
        if kernel is not None:
            own = lags_on(kernel, layout.grid, (1, 1)).at(origin, origin)
            variance += layout.weight(process) ** 2 * own
    return variance


def _interpolate(kriging: Kriging, residuals: Array, noise: bool) -> tuple[Array, Array]:
    """The kriging mean as a flat grid, and K⁻¹ times the residuals as one row."""
    data = np.where(kriging.observed, residuals.ravel(), 0)
    # Scaling by a power of two changes no bit, and keeps sums of squares in range.
    scale = math.ldexp(1, math.frexp(np.abs(data).max())[1])
    solution = scale * kriging.solve(data[None] / scale, _DATA_TOLERANCE)
    mean = kriging.spread(solution)[0]
    misfit = np.abs(mean - data).max(where=kriging.observed, initial=0) / scale
    if not misfit <= _LARGEST_MISFIT:
        warnings.warn(
            f"The kriging surface misses the data by up to {misfit * scale:.2g}, because the "
            "covariance is singular to working precision. Add a nugget.",
            RuntimeWarning,
            stacklevel=4,
        )
    if noise:
        return np.where(kriging.observed, data, mean), solution
    return mean - kriging.noise_times(solution)[0], solution


def coefficient_modes(covariance: Array) -> Array:
    """Rows whose sum, with independent standard normal weights, is the coefficients' error."""
    errors = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * errors


def report_lost(surface: Array, given: Mask, stacklevel: int = 4) -> Mask:
    """The pixels that need a value but lack a covariate."""
    lost = np.isnan(surface) & ~given
    if lost.any():
        warnings.warn(
            f"{np.count_nonzero(lost):,} pixels lack a covariate, and so are NaN. "
            "Fill the covariate's gaps first, or leave it out.",
            stacklevel=stacklevel,
        )
    return lost
