"""The Fisher information of the model itself, where that of Vecchia's likelihood will not do.

Vecchia's likelihood regresses each pixel on a few neighbours. Under a covariance that does not
decay, each of those regressions learns the same far-reaching part anew, and their sum counts it
many times. The standard errors are then too small.
"""

import dataclasses

import numpy as np

from nsgrid._native import core
from nsgrid.estimation._objectives import Evaluation
from nsgrid.estimation._parameters import Space
from nsgrid.kernels import is_matern, is_stripes
from nsgrid.linalg import Sampler, System

# Where solves take no more iterations than this, Vecchia's likelihood is all but the model's own.
_FEW_ITERATIONS = 8
# The draws hold about this many pixels, within these counts. One draw gives a standard error that
# rests on m degrees of freedom to within 1/√(2m), so only small images need many.
_DRAWN_PIXELS, _LEAST_DRAWS, _MOST_DRAWS = 200_000, 8, 128
# The information errs by about the square of this.
_TOLERANCE = 0.03
# Of the central differences, in steps of length 1.
_STEP = 1e-4


def with_stripes_information(space: Space, at: Evaluation) -> Evaluation:
    """An evaluation of Vecchia's likelihood, with the information that the exact one has."""
    system = System(space.layout, space.model(at.x), space.names)
    if system.stripes is None:
        return at
    information = system.factor_score(np.zeros((1, space.layout.grid.size, 1)))[0]
    slopes = space.slopes(at.x)
    return dataclasses.replace(at, information=information * np.outer(slopes, slopes))


def with_exact_information(space: Space, at: Evaluation, rng: np.random.Generator) -> Evaluation:
    """`at`, with the mean over simulated images of the average information (Kᵢw)'K⁻¹(Kⱼw)/2.

    Here w is K⁻¹ times an image. See Gilmour, Thompson and Cullis (1995), Biometrics 51, 1440–1450.
    Only a user's own kernel can need this.
    """
    layout, model = space.layout, space.model(at.x)
    terms = [term for kernel in model if kernel is not None for term in kernel.terms]
    built_in = all(is_matern(term) or is_stripes(term) for term in terms)
    if built_in or not space.slots or at.iterations <= _FEW_ITERATIONS:
        return at
    system, steps = System(layout, model), _STEP * space.units(at.x, at.information)
    count = int(np.clip(_DRAWN_PIXELS // layout.grid.size, _LEAST_DRAWS, _MOST_DRAWS))
    images = [
        (y * layout.observed).ravel() for y in Sampler(layout, model, _TOLERANCE).draw(count, rng)
    ]
    weights = system.solve(np.array(images), _TOLERANCE, in_energy=True).checked().x

    slopes = np.empty((count, len(steps), layout.grid.size))
    for i, step in enumerate(np.diag(steps)):
        up, down = space.clip(at.x + step), space.clip(at.x - step)
        high, low = (System(layout, space.model(x)).multiply(weights) for x in (up, down))
        slopes[:, i] = (high - low) / ((up - down)[i] or 1)
    information = np.zeros_like(at.information)
    for fields in slopes:
        solved = system.solve(fields, _TOLERANCE, in_energy=True).checked().x
        # This form errs only to second order in the solves, along the likelihood's ridges too.
        half = core.gram(solved, fields - system.multiply(solved) / 2, layout.threads)
        information += (half + half.T) / (2 * count)
    return dataclasses.replace(at, information=information)
