"""The trust-region solver, on likelihoods whose maximum is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsgrid.estimation import (
    Evaluation,
    Maximum,
    finish,
    first_solvable,
    maximise,
    search,
    vector_covariance,
)
from nsgrid.estimation._search import distinct_maxima
from nsgrid.linalg import ConvergenceError

PLANE = SimpleNamespace(
    lower=np.full(2, -np.inf),
    upper=np.full(2, np.inf),
    units=lambda x, information: np.ones(2),
    move=np.add,
    clip=np.array,
    named=lambda name: np.zeros(2, bool),
)


def evaluation(x, log_likelihood, score=None, information=None):
    none = np.zeros(0)
    probes = np.zeros((0, 2))
    return Evaluation(np.array(x), log_likelihood, score, information, none, none, none, probes)


@pytest.mark.parametrize("narrowness", [1e1, 1e2, 1e3, 1e4])
def test_a_narrow_curved_ridge_takes_few_steps(narrowness):
    def objective(x):
        misfit = np.array([narrowness * (x[1] - 0.1 * x[0] ** 2), 3 * (x[0] - 2)])
        slopes = np.array([[-0.2 * narrowness * x[0], narrowness], [3, 0]])
        return evaluation(x, -misfit @ misfit / 2, -slopes.T @ misfit, slopes.T @ slopes)

    found = maximise(objective, PLANE, objective(np.zeros(2)), tolerance=1e-4, most_evaluations=15)
    assert found.converged
    assert_allclose(found.best.x, [2, 0.4], atol=0.01)


def test_any_model_can_use_the_search():
    def likelihood(x, shift=0.0):
        misfit = np.array([10 * (x[0] ** 2 - 1), x[0] - 1, 20 * (x[1] - shift)])
        slopes = np.array([[20 * x[0], 0], [1, 0], [0, 20]])
        return evaluation(x, -misfit @ misfit / 2, -slopes.T @ misfit, slopes.T @ slopes)

    def exact(x):
        if x[1] < 0.1:
            raise ConvergenceError("singular")
        return likelihood(x, 0.5)

    objectives = SimpleNamespace(approximate=lambda budget, effort: (likelihood, 1.0))
    starts = [np.array([-2.0, 1.0]), np.array([2.0, 1.0])]
    (rough,), _ = search(objectives, PLANE, starts)
    start = first_solvable(exact, PLANE, rough.best.x, starts[1])
    found = finish(exact, PLANE, start, [], n_observed=100)
    assert_allclose(found.best.x, [1, 0.5], atol=0.02)
    assert_allclose(np.diag(vector_covariance(PLANE, found.best)), [1 / 401, 1 / 400], rtol=0.05)


@pytest.mark.parametrize(("deficit", "kept"), [(0, [1]), (40, [1, 3]), (2000, [1, 3, 0])])
def test_a_larger_deficit_keeps_more_of_the_distinct_maxima(deficit, kept):
    places, heights = [[2, 0], [0, 0], [0.01, 0], [0, 1]], [-500, 0, -1, -10]
    maxima = [
        Maximum(evaluation(x, height), True, 0, 0)
        for x, height in zip(places, heights, strict=True)
    ]
    assert distinct_maxima(PLANE, maxima, deficit, 0.05) == [maxima[i] for i in kept]
