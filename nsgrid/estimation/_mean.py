"""The mean's coefficients under a covariance, by generalised least squares."""

from dataclasses import dataclass, replace

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid.estimation._problem import Problem
from nsgrid.linalg import MOST_ITERATIONS, ConvergenceError, System, solves_at_once

# A design whitened by the factor is solved to this. Its information errs by about the square.
_WHITENED_TOLERANCE = 0.02
# Twice the log-likelihood that the factor's information may be trusted to win, and the most solves
# to spend on getting there, one direction at a time.
_TRUSTED_GAIN, _MOST_DIRECTIONS = 0.2, 3
# Below this share of the largest, an eigenvalue of the scaled information is rounding error.
_UNINFORMED = 1e-13


@dataclass(frozen=True, eq=False)
class MeanFit:
    coefficients: Array
    information: Array
    #: The residual r, whitened or as K⁻¹r, in one row; and r'K⁻¹r.
    weights: Array
    quadratic: float


def _roots(information: Array) -> tuple[Array, Array]:
    """(R, W), with R'R the information and W'W its inverse, in the directions that are informed."""
    norms = np.sqrt(np.abs(np.diag(information))) + 1e-150
    scaled = information / np.outer(norms, norms)
    if not np.isfinite(scaled).all():
        raise ConvergenceError("The covariance is singular to working precision. Add a nugget.")
    values, vectors = np.linalg.eigh(scaled)
    kept = values > _UNINFORMED * values.max(initial=0)
    sizes, vectors = np.sqrt(values[kept])[:, None], vectors.T[kept]
    return vectors * sizes * norms, vectors / sizes / norms


def solve_normal(information: Array, gradient: Array) -> Array:
    """The normal equations' solution; 0 in a direction that only rounding errors inform."""
    whitener = _roots(information)[1]
    return (whitener @ gradient) @ whitener


def approximate_mean(problem: Problem, system: System, held: Array | None = None) -> MeanFit:
    """With the factor's U U' for K⁻¹. The residual is that about any `held` coefficients."""
    threads, size = problem.layout.threads, problem.regression.size
    white = system.factor.whiten(problem.panels, threads)[: 1 + size]
    products = core.gram(white, white, threads)
    coefficients = solve_normal(products[1:, 1:], products[0, 1:])
    mix = np.append(1, -(coefficients if held is None else held))
    residual = np.einsum("i,in->n", mix, white)[None]
    return MeanFit(coefficients, products[1:, 1:], residual, core.gram(residual, residual, 1)[0, 0])


class MeanSolver:
    """Solving about coefficients near the best keeps the solves' errors to second order.

    `memory` keeps the solutions, as the next solver's first guesses.
    """

    def __init__(
        self,
        problem: Problem,
        system: System,
        tolerance: float,
        preconditioner: str = "vecchia",
        memory: dict[int, Array] | None = None,
    ) -> None:
        self._problem, self._system = problem, system
        self._tolerance, self._preconditioner, self._memory = tolerance, preconditioner, memory
        self._threads = problem.layout.threads

    def _solve(self, fields: Array, tolerance: float, key: int) -> Array:
        memory = {} if self._memory is None else self._memory
        memory[key] = (
            self._system.solve(
                fields,
                tolerance,
                preconditioner=self._preconditioner,
                max_iterations=MOST_ITERATIONS * (1 if self._preconditioner == "vecchia" else 10),
                start=memory.pop(key, None),
                in_energy=True,
            )
            .checked()
            .x
        )
        return memory[key]

    def about(self, near: Array, weights: Array | None = None) -> MeanFit:
        """The residual about `near`, whose `weights` may have come from a cold solve already."""
        residual = self._problem.residual(near)[None]
        if weights is None:
            weights = self._solve(residual, self._tolerance, -1)
        quadratic = core.gram(weights, residual, self._threads)[0, 0]
        return MeanFit(near, np.zeros((0, 0)), weights, quadratic)

    def _along(self, at: MeanFit, directions: Array, tolerance: float, hold: bool) -> MeanFit:
        """The best coefficients that `directions` reach, and the information along those."""
        problem, system, threads = self._problem, self._system, self._threads
        residual = problem.residual(at.coefficients)[None]
        leftover = residual - system.multiply(at.weights)
        quadratic = core.gram(at.weights, residual + leftover, threads)[0, 0]
        del residual

        count = len(directions)
        solved, half = np.empty((count, leftover.size)), np.zeros((count, count))
        width = solves_at_once(problem.layout)
        for first in range(0, count, width):
            part, end = slice(first, first + width), first + width
            fields = np.array([problem.combine(0, each) for each in directions[part]])
            solved[part] = self._solve(fields, tolerance, first)
            fields -= system.multiply(solved[part])
            half[part, :end] = core.gram(fields, solved[:end], threads)
        # With S for the solutions of the fields F, S'F + (F − KS)'S is exact to second order.
        for row, each in zip(half, solved, strict=True):
            row += directions @ problem.design_times(each)
        information = np.tril(half) + np.tril(half, -1).T

        gradient = directions @ problem.design_times(at.weights[0])
        gradient += core.gram(solved, leftover, threads)[:, 0]
        change, weights = solve_normal(information, gradient), at.weights
        if not hold:
            quadratic -= gradient @ change
            weights = weights - np.einsum("i,in->n", change, solved)
        return MeanFit(at.coefficients + change @ directions, information, weights, quadratic)

    def settle(self, at: MeanFit, guide: Array | None = None, hold: bool = False) -> MeanFit:
        """The best coefficients and their information. With `hold`, the residual stays as it is.

        A `guide`, the factor's information, lets the design's solves stop early.
        """
        if guide is None:
            return self._along(at, np.eye(len(at.coefficients)), self._tolerance, hold)
        root, whitener = _roots(guide)
        best = self._along(at, whitener, _WHITENED_TOLERANCE, hold)
        return replace(best, information=root.T @ best.information @ root)

    def follow(self, at: MeanFit, guide: Array) -> MeanFit:
        """Nearly the best coefficients, for few solves or none. The information is the `guide`."""
        for _ in range(1 + _MOST_DIRECTIONS):
            gradient = self._problem.design_times(at.weights[0])
            change = solve_normal(guide, gradient)
            if (gain := float(gradient @ change)) < _TRUSTED_GAIN:
                return MeanFit(at.coefficients + change, guide, at.weights, at.quadratic - gain)
            at = self._along(at, change[None], _WHITENED_TOLERANCE, hold=False)
        return self.settle(at, guide)


def fit_mean(
    problem: Problem,
    system: System,
    near: Array,
    tolerance: float,
    preconditioner: str = "vecchia",
    memory: dict[int, Array] | None = None,
) -> MeanFit:
    """The best coefficients, with every solve to the `tolerance`. See `MeanSolver`."""
    solver = MeanSolver(problem, system, tolerance, preconditioner, memory)
    return solver.settle(solver.about(near))
