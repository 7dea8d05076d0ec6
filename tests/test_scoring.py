"""The trust-region solver, on likelihoods whose maximum is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nsgrid.estimation import Evaluation, Maximum, maximise
from nsgrid.estimation._search import distinct_maxima

PLANE = SimpleNamespace(
    lower=np.full(2, -np.inf),
    upper=np.full(2, np.inf),
    units=lambda x, information: np.ones(2),
    move=np.add,
)


def evaluation(x, log_likelihood, score=None, information=None):
    none = np.zeros(0)
    return Evaluation(np.array(x), log_likelihood, score, information, none, none, none, none)


@pytest.mark.parametrize("narrowness", [1e1, 1e2, 1e3, 1e4])
def test_a_narrow_curved_ridge_takes_few_steps(narrowness):
    def objective(x):
        misfit = np.array([narrowness * (x[1] - 0.1 * x[0] ** 2), 3 * (x[0] - 2)])
        slopes = np.array([[-0.2 * narrowness * x[0], narrowness], [3, 0]])
        return evaluation(x, -misfit @ misfit / 2, -slopes.T @ misfit, slopes.T @ slopes)

    found = maximise(objective, PLANE, objective(np.zeros(2)), tolerance=1e-4, most_evaluations=15)
    assert found.converged
    assert_allclose(found.best.x, [2, 0.4], atol=0.01)


@pytest.mark.parametrize(("thinning", "kept"), [(1, [1]), (3, [1, 3]), (100, [1, 3, 0])])
def test_a_thinner_sample_keeps_more_of_the_distinct_maxima(thinning, kept):
    places, heights = [[2, 0], [0, 0], [0.01, 0], [0, 1]], [-500, 0, -1, -10]
    maxima = [
        Maximum(evaluation(x, height), True, 0, 0)
        for x, height in zip(places, heights, strict=True)
    ]
    assert distinct_maxima(PLANE, maxima, thinning, 0.05) == [maxima[i] for i in kept]
