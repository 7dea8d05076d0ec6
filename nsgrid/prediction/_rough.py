"""Kriging with several members, by a few iterations and a local correction.

An unfinished solve gives the exact kriging surface of slightly different data. The difference is
kriged from a few neighbours and added. What remains is the product of two small errors, that of
the solve and that of the local predictor.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid._util.progress import Report
from nsgrid.estimation import Problem
from nsgrid.kernels import (
    Kernel,
    Lags,
    Matern,
    WindowLags,
    add_terms,
    lags_on,
    total_nugget,
    value_of,
    with_added_nugget,
    with_values,
    without_nugget,
)
from nsgrid.linalg import ConvergenceError, Layout, Spectrum, TabulatedSystem, without_gaps
from nsgrid.prediction._kriging import Kriging
from nsgrid.prediction._local import LocalKriging
from nsgrid.prediction._members import Member
from nsgrid.prediction._predict import coefficient_modes

# Nuggets, as shares of the data's variance. Each costs a solve, so the steps are wide.
_JITTERS = (0, 1e-6, 1e-4, 1e-2)
# The logarithm of the stretch that a derivative is taken over: far above rounding, and so small
# that the kernel changes in proportion.
_STEP = 1e-4
# Derivatives are kriged with the kernel that the local correction has, so their solves can be
# this many times rougher.
_ROUGHER = 5


@dataclass(frozen=True, eq=False)
class Prepared:
    """A member, with what all sets of gaps have in common."""

    member: Member
    spectrum: Spectrum
    #: For the first member only: its lags less the nugget; and, if it is directed, the derivatives
    #: by the logarithm of a stretch along x, and of one along the diagonal.
    lags: Lags | None
    derivatives: list[Spectrum]

    @classmethod
    def of(cls, member: Member, layout: Layout, first: bool) -> Self:
        kernel, grid = without_nugget(member.kernel), layout.grid
        lags = lags_on(kernel, grid, grid.shape, threads=layout.threads)
        lags = WindowLags(lags) if first else lags
        spectrum, derivatives = Spectrum.of(lags, grid, layout.threads), []
        for angle in (0, math.pi / 4) if first and member.directed else ():
            other = lags_on(_stretched(kernel, angle), grid, grid.shape, threads=layout.threads)
            derivatives.append(spectrum.slope_to(other, _STEP, layout.threads))
        noisy = spectrum.with_nugget(total_nugget(member.kernel))
        return cls(member, noisy, lags if first else None, derivatives)


@dataclass(frozen=True, eq=False)
class Kriged:
    """In units of `Problem.scale`, about the least-squares mean."""

    #: At the targets: each member's mean; the first one's derivatives, as in `Prepared`; and its
    #: variance, which is a local predictor's and so a few percent above the exact one.
    means: Array
    derivatives: Array
    variance: Array
    #: A grid of the data and the members' average, which is rough in the gaps that are no targets.
    filled: Array
    #: A grid of K⁻¹ times the residuals, for the first member.
    solution: Array


def krige_members(
    problem: Problem,
    members: list[Prepared],
    layout: Layout,
    targets: Mask,
    tolerance: float,
    report: Report,
) -> Kriged:
    """From the pixels that `layout` observes. The `tolerance` is in the energy norm."""
    whole, observed = without_gaps(layout), layout.observed.ravel()
    whole.scratch, response = layout.scratch, problem.response() * observed
    first, count = members[0], len(members)
    modes = coefficient_modes(first.member.coefficient_covariance)
    # Each row becomes a surface in the gaps, and what that misses of the data elsewhere.
    rows = np.empty((count + len(first.derivatives) + len(modes), layout.grid.size))
    means, derivatives, shifts = np.split(rows, [count, len(rows) - len(modes)])

    def surface(coefficients: Array) -> Array:
        return np.nan_to_num(problem.regression.surface(coefficients).ravel(), copy=False)

    def spread(spectrum: Spectrum, solutions: Array) -> Array:
        whole.threads = layout.threads
        return spectrum.multiply(whole, solutions)

    for i, each in reversed(list(enumerate(members))):
        report("Kriging", (count - 1 - i) / (count + 2))
        means[i] = surface(each.member.coefficients)
        system, solution = _solve(layout, each, (response - means[i])[None] * observed, tolerance)
        means[i] += spread(system.spectrum, solution)[0]
    report("Kriging", count / (count + 2))
    if first.derivatives:
        # The derivative of k'K⁻¹r is what kriging misses of the field dK K⁻¹r.
        for row, spectrum in zip(derivatives, first.derivatives, strict=True):
            row[:] = spread(spectrum, solution)[0]
        solved = system.solve(derivatives * observed, _ROUGHER * tolerance, in_energy=True)
        derivatives -= spread(system.spectrum, np.nan_to_num(solved.x, copy=False))
    for row, mode in zip(shifts, modes, strict=True):
        row[:] = surface(mode)

    report("Kriging", (count + 1) / (count + 2))
    kriging = Kriging(layout, system.model)
    del system
    layout.release_memory()
    local = LocalKriging(kriging, targets, first.lags)
    means -= response
    variance, corrections = local(rows)
    found = rows.take(local.pixels, axis=1) - corrections
    variance += (found[len(rows) - len(modes) :] ** 2).sum(axis=0) + kriging.nuggets[0]

    misses = means.mean(axis=0)
    filled = response + misses - misses.take(local.nearest.ravel())
    filled[local.pixels] = found[:count].mean(axis=0)
    return Kriged(
        found[:count],
        found[count : len(rows) - len(modes)],
        np.maximum(variance, 1e-30),
        filled.reshape(targets.shape),
        solution.reshape(targets.shape),
    )


def _solve(
    layout: Layout, prepared: Prepared, fields: Array, tolerance: float
) -> tuple[TabulatedSystem, Array]:
    """With more nugget if the kernel is too near singular without."""
    for extra in _JITTERS:
        kernel = with_added_nugget(prepared.member.kernel, extra)
        system = TabulatedSystem(layout, kernel, prepared.spectrum.with_nugget(extra))
        try:
            return system, system.solve(fields, tolerance, in_energy=True).checked().x
        except ConvergenceError as error:
            failure = error
    raise failure


def with_more_nugget(kernel: Kernel) -> Iterator[Kernel]:
    """The kernel, then others to try in turn if it is too near singular to solve with."""
    for extra in _JITTERS:
        yield with_added_nugget(kernel, extra)


def _stretched(kernel: Kernel, angle: float) -> Kernel:
    """With its ellipses drawn out a little along `angle`, and their areas kept."""

    def rotation(by: float) -> Array:
        return np.array([[math.cos(by), -math.sin(by)], [math.sin(by), math.cos(by)]])

    stretch = rotation(angle) * [math.exp(_STEP / 2), math.exp(-_STEP / 2)] @ rotation(-angle)
    terms = []
    for term in kernel.terms:
        assert isinstance(term, Matern)
        ellipse = rotation(value_of(term, "angle")) * [1, value_of(term, "anisotropy")]
        axes, (major, minor), _ = np.linalg.svd(stretch @ ellipse)
        terms.append(
            with_values(
                term,
                range=value_of(term, "range") * major,
                anisotropy=minor / major,
                angle=math.atan2(axes[1, 0], axes[0, 0]),
            )
        )
    return add_terms(terms)
