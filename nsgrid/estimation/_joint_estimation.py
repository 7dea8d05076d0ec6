"""A pattern of kernels on a stack: its parameters, its starts and its likelihoods."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nsgrid._util.checks import Array, Mask
from nsgrid.estimation._estimation import Estimation, keep_tiny_regions_noisy
from nsgrid.estimation._joint_parameters import JointSpace, single_layer_pattern
from nsgrid.estimation._objectives import Evaluation, VecchiaObjective, sample_stencils
from nsgrid.estimation._parameters import Space
from nsgrid.estimation._problem import Problem
from nsgrid.estimation._stack_problem import regression_of, standardised
from nsgrid.estimation._starts import Variogram, guesses, read_variogram, resume
from nsgrid.kernels import Coregional, add_terms, coregional_terms, matrix_root, noise_of
from nsgrid.linalg import Model

# Correlations measured on each pair's own pixels may contradict each other, and noise keeps the
# true ones from 1. Their eigenvalues are raised to this, and to this many over the pairs of pixels.
_LEAST_EIGENVALUE, _PRIOR_PAIRS = 0.01, 10
# A start from an earlier fit keeps each root's eigenvalues above this share of the largest.
_RESUMED_SHARE = 0.01
# A smaller sample has too few pixels for all the entries of the matrices. It then has maxima of its
# own, which cost a climb each.
_LEAST_STENCILS = 2_000


class JointEstimation(Estimation):
    """Its `problem` has layers of variance 1: the user's, divided by `scales`."""

    space: Any

    def __init__(self, problem: Problem, pattern: Model) -> None:
        regression = regression_of(problem)
        self.layout = layout = regression.layout
        single = Space(single_layer_pattern(pattern, layout), layout.plane)
        self.problem, self.scales = standardised(problem, needs_variation=bool(single.slots))
        self._fields = self.problem.response().reshape(layout.shape)
        self._observed = layout.observed.reshape(layout.shape)
        width = regression.width * (regression.mean == "regional")
        self.tiny_regions = keep_tiny_regions_noisy(single, width + layout.n_layers - 1)

        weights = np.abs(layout.process_weights).reshape(-1, *layout.shape[1:])
        self._places = [weight > 0.3 * weight.max() for weight in weights]
        bases, steps = zip(*map(self._basis, self._places), strict=True)
        self.space = JointSpace(
            rescaled(pattern, 1 / self.scales),
            single,
            np.array(bases),
            np.array(steps) / np.sqrt(single.strengths),
        )
        self.shift = -float(self._observed.sum(axis=(1, 2)) @ np.log(self.scales))

    def _basis(self, place: Mask) -> tuple[Array, float]:
        """A root of the semivariances between adjacent pixels, as a matrix of size 1 and a size."""
        inside = np.where(self._observed & place, self._fields, np.nan)
        steps = np.concatenate(
            [np.diff(inside, axis=a).reshape(len(inside), -1) for a in (1, 2)], 1
        )
        known = np.isfinite(steps).astype(float)
        steps = np.nan_to_num(steps)
        products, squares, counts = (
            np.einsum("kn,ln->kl", a, b)
            for a, b in ((steps, steps), (steps**2, known), (known, known))
        )
        correlations = products / np.sqrt(squares * squares.T + 1e-300)
        correlations *= counts / (counts + _PRIOR_PAIRS)
        np.fill_diagonal(correlations, 1)
        values, vectors = np.linalg.eigh(correlations)
        sizes = np.sqrt((np.diag(squares) / 2 + 1e-9) / (np.diag(counts) + 1e-9))
        half = sizes[:, None] * vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
        left, roots, _ = np.linalg.svd(half)
        size = float(np.exp(np.log(sizes).mean()))
        return (left * roots / size) @ left.T, size

    def _variogram(self, place: Mask) -> Variogram:
        """The geometric mean of the layers' own, with the direction of the best seen."""
        masks = sorted(
            zip(self._fields, self._observed & place, strict=True), key=lambda pair: -pair[1].sum()
        )
        found = [read_variogram(f, mask, self.space.single) for f, mask in masks if mask.any()]
        if not found:
            return self._variogram(self._places[0])
        names = "variance", "range", "smoothness", "nugget"
        means = np.exp(np.log([[getattr(v, name) for name in names] for v in found]).mean(axis=0))
        return dataclasses.replace(found[0], **dict(zip(names, means.tolist(), strict=True)))

    def starts(self, earlier: Model | None, *, pooled: bool = False) -> list[Array]:
        space, single = self.space, self.space.single
        if not space.slots:
            return [np.zeros(0)]
        fresh = guesses(single, [self._variogram(place) for place in self._places])
        if earlier is None:
            return [space.expanded(guess) for guess in fresh]
        terms = [coregional_terms(kernel) for kernel in rescaled(earlier, 1 / self.scales)]
        kernels = tuple(add_terms([t.kernel for t in own]) if own else None for own in terms)
        x = space.expanded(resume(single, fresh[0], kernels))
        for i, block in space.blocks.items():
            process, term, name = single.slots[i]
            x[block] = space.expanded(fresh[0])[block]
            if process < len(terms) and term < len(own := terms[process]):
                noise = noise_of(add_terms(own), space.n_layers)
                if (matrix := noise if name == "nugget" else own[term].matrix).any():
                    half = np.linalg.solve(space.bases[process], matrix_root(matrix))
                    left, roots, _ = np.linalg.svd(half)
                    roots = np.maximum(roots, _RESUMED_SHARE * roots[0])
                    x[block] = space.entries((left * roots) @ left.T)
        return [x]

    def model(self, x: Array) -> Model:
        return rescaled(self.space.model(x), self.scales)

    def adapt(self, objective: Callable[..., Evaluation]) -> Callable[..., Evaluation]:
        return lambda x, **options: self.space.by_roots(objective(x, **options))

    def approximate(self, budget: int, effort: float = math.inf) -> tuple[Any, float]:
        # A stencil of a stack holds as many values as one for each layer would. It has few
        # neighbours as it is, so it keeps them whatever the `effort`.
        budget = max(budget // self.layout.n_layers, min(budget, _LEAST_STENCILS))
        stencils = sample_stencils(self.problem, budget)
        objective = VecchiaObjective(self.problem, self.space, stencils)
        return self.adapt(objective), objective.thinning


def rescaled(model: Model, scales: Array) -> Model:
    """The model of the layers times `scales`. Terms that are not `Coregional` stay as they are."""
    factors = np.outer(scales, scales)
    return tuple(
        kernel
        and add_terms(
            [
                Coregional(t.kernel, t.matrix * factors, t.noise * factors)
                if isinstance(t, Coregional)
                else t
                for t in kernel.terms
            ]
        )
        for kernel in model
    )
