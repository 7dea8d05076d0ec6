from types import SimpleNamespace

import dense
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from models import random_model
from scipy.optimize import lsq_linear

from nsgrid import Covariance, Matern, QuasiMatern
from nsgrid._data.geometry import Geometry
from nsgrid.datasets import make_scene
from nsgrid.estimation import Estimation, Problem, Regression
from nsgrid.estimation._objectives import ExactObjective, VecchiaObjective, sample_stencils
from nsgrid.estimation._parameters import Space
from nsgrid.estimation._scoring import QuadraticModel
from nsgrid.kernels import is_matern, parameters_of
from nsgrid.linalg import Layout, System
from nsgrid.linalg._logdet import draw_signs

PARAMETERS = tuple(parameters_of(Matern()))
STEP = 1e-5


def differences(function, x):
    return np.array(
        [(function(x + d) - function(x - d)) / (2 * STEP) for d in STEP * np.eye(len(x))]
    )


@given(st.integers(0, 2**32))
@settings(max_examples=40)
def test_bilinear_forms_match_dense(seed):
    """K is linear in each variance and nugget, so its derivatives by them add up to itself."""
    shape, options = random_model(seed)
    K = Covariance(shape, **options)
    layout, model = K._layout, K._system.model
    terms = [term for kernel in model if kernel for term in kernel.terms]
    assume(all(is_matern(term) for term in terms))
    names = [[PARAMETERS] * len(kernel.terms) if kernel else [] for kernel in model]
    values = np.ravel([[term.variance, 0, 0, term.nugget, 0, 0] for term in terms])
    a, b = np.random.default_rng(seed).standard_normal((2, 3, K.shape[0]))
    forms = System(layout, model, names).bilinear(layout.to_fields(a), layout.to_fields(b))
    exact = dense.covariance(shape, **options)
    np.testing.assert_allclose(forms @ values, np.diag(a @ exact @ b.T), atol=1e-11 * exact.trace())


class Case:
    """A small problem with every kind of parameter free, and its dense likelihood."""

    def __init__(self, by_weights, shape=(13, 22)):
        scene, rng = make_scene("noisy", shape, gaps="clouds"), np.random.default_rng(1)
        covariate = rng.standard_normal(shape)
        self.options = {"observed": scene.observed, "spacing": (-1, 1.5)}
        if by_weights:
            placement = {"weights": np.array([scene.regions > 0, rng.random(shape), covariate])}
        else:
            placement = {"regions": scene.regions}
        self.options.update(placement)
        self.layout = Layout(Geometry.of(shape, (-1, 1.5)), scene.observed, **placement, n_local=3)
        regression = Regression(
            self.layout, {"x": covariate}, "global" if by_weights else "regional"
        )
        self.problem = Problem.of(scene.y + covariate, regression)
        shared = QuasiMatern(nugget=0, anisotropy=None, angle=None) + Matern(None, None, 1.5, 0)
        self.space = Space((shared, QuasiMatern(), Matern(), QuasiMatern(1, 2, 1)), self.layout)
        values = [1, 5, 1.5, 0.5, 0.7, 0.3, 9, 1, 2, 1, 0.2, 0.5, 3, 0.8, 0.3, 0.1]
        self.x = self.space.encode(np.array(values, float))
        self.y = self.problem.response()[self.layout.pixels]
        self.X = self.layout.to_vectors(regression.fields(range(regression.size))).T

    def matrix(self, x):
        shared, *local = self.space.model(x)
        return dense.covariance(self.layout.grid.shape, shared=shared, local=local, **self.options)

    def log_likelihood(self, x):
        return dense.log_likelihood(self.matrix(x), self.y, self.X)


@pytest.fixture(scope="module", params=["regions", "weights"])
def case(request):
    return Case(request.param == "weights")


def test_stochastic_score_and_likelihood_average_to_the_dense_ones(case):
    signs = draw_signs(case.layout, 400, np.random.default_rng(0))
    at = ExactObjective(case.problem, case.space, signs)(case.x)
    error = at.probe_scores.std(axis=0) / 20
    assert (np.abs(at.score - differences(case.log_likelihood, case.x)) < 4 * error + 0.01).all()
    assert at.log_likelihood == pytest.approx(
        case.log_likelihood(case.x), abs=at.logdets.std() / 10 + 1e-3
    )
    coefficients, spread = dense.gls(case.matrix(case.x), case.y, case.X)
    assert (np.abs(at.coefficients - coefficients) < 0.01 * np.sqrt(np.diag(spread))).all()
    np.testing.assert_allclose(
        np.diag(np.linalg.inv(at.coefficient_information)), np.diag(spread), rtol=0.01
    )
    # One probe drawn from the model would have a variance equal to the information.
    assert (at.probe_scores.var(axis=0) < 0.2 * np.diag(at.information)).all()


def test_a_climbing_evaluation_settles_to_the_dense_mean(case):
    signs = draw_signs(case.layout, 3, np.random.default_rng(0))
    objective = ExactObjective(case.problem, case.space, signs, climbing=True)
    at, full = objective(case.x), ExactObjective(case.problem, case.space, signs)(case.x)
    assert (np.abs(at.score - full.score) < 0.3 * np.sqrt(np.diag(full.information))).all()
    settled = objective.settled(at)[0]
    assert settled.log_likelihood == pytest.approx(full.log_likelihood, abs=0.01)
    coefficients, spread = dense.gls(case.matrix(case.x), case.y, case.X)
    assert (np.abs(settled.coefficients - coefficients) < 0.01 * np.sqrt(np.diag(spread))).all()
    variances = np.diag(np.linalg.inv(settled.coefficient_information))
    np.testing.assert_allclose(variances, np.diag(spread), rtol=0.01)


def test_solving_one_at_a_time_changes_nothing(case, monkeypatch):
    signs = draw_signs(case.layout, 6, np.random.default_rng(0))
    together = ExactObjective(case.problem, case.space, signs)(case.x)
    monkeypatch.setattr("nsgrid.linalg._logdet._MOST_SHARING_CELLS", 0)
    alone = ExactObjective(case.problem, case.space, signs)(case.x)
    for name in ("probe_scores", "logdets", "coefficients", "coefficient_information", "rounding"):
        np.testing.assert_allclose(getattr(alone, name), getattr(together, name), 1e-6, 1e-6)


def test_rougher_stencils_regress_as_dense_algebra_does(case):
    stencils, K = case.layout.stencils.nearest(7), case.matrix(case.x)
    diagonal = System(case.layout, case.space.model(case.x), stencils=stencils).factor.diagonal
    for anchor, offsets, value in zip(stencils.anchors, stencils.offsets, diagonal, strict=True):
        cells = anchor + np.append(offsets[offsets != 0], 0)
        points = np.searchsorted(case.layout.pixels, cells)
        assert len(points) <= 8
        assert value**2 == pytest.approx(np.linalg.inv(K[np.ix_(points, points)])[-1, -1])


def test_thinned_stencils_stand_for_all_their_pixels():
    whole = Layout(Geometry.of((200, 180)), np.ones((200, 180), bool)).stencils
    thin = whole.thinned(9000)
    assert 8500 < len(thin.pixels) <= 9000
    np.testing.assert_allclose(thin.weights * thin.counts, whole.counts)
    kinds = dict(zip(whole.pixels.tolist(), whole.stencil_of.tolist(), strict=True))
    assert [kinds[pixel] for pixel in thin.pixels.tolist()] == thin.stencil_of.tolist()


def test_a_bent_step_keeps_to_the_ridge():
    scene = make_scene("medium", (60, 60))
    layout = Layout(Geometry.of((60, 60)), scene.observed, regions=scene.regions, n_local=3)
    problem = Problem.of(scene.y, Regression(layout, {}, "zero"))
    estimation = Estimation(problem, (QuasiMatern(nugget=0), *[QuasiMatern(nugget=0.01)] * 3))
    space, at = estimation.space, estimation.search(estimation.starts(None)).best
    objective, losses = estimation.approximate(10**6)[0], np.zeros(2)
    for direction in np.linalg.eigh(at.information)[1].T[:4]:
        step = 0.7 * direction / np.abs(direction / space.units(at.x, at.information)).max()
        expected = at.log_likelihood + at.score @ step - step @ at.information @ step / 2
        ends = space.move(at.x, step), space.clip(at.x + step)
        losses += [abs(expected - objective(x).log_likelihood) for x in ends]
    assert losses[0] < losses[1] / 3


@pytest.mark.parametrize(("budget", "effort"), [(10**6, np.inf), (60, np.inf), (60, 20)])
def test_vecchia_score_is_the_gradient_of_its_likelihood(case, budget, effort):
    stencils = sample_stencils(case.problem, budget, effort)
    objective = VecchiaObjective(case.problem, case.space, stencils)
    gradient = differences(lambda x: objective(x).log_likelihood, case.x)
    np.testing.assert_allclose(objective(case.x).score, gradient, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("shape", "rtol"), [((5, 8), 1e-5), ((13, 22), 0.1)])
@pytest.mark.parametrize("by_weights", [False, True])
def test_information_matches_dense(shape, rtol, by_weights):
    """With no more than 31 pixels the factor is exact; beyond that it is close."""
    case = Case(by_weights, shape)
    products = np.linalg.solve(case.matrix(case.x), differences(case.matrix, case.x))
    exact = np.einsum("aij,bji->ab", products, products) / 2
    at = VecchiaObjective(case.problem, case.space, case.layout.stencils)(case.x)
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(at.information / scale, exact / scale, atol=rtol)


def test_moves_are_first_order_and_stay_in_bounds(case):
    step = np.random.default_rng(0).standard_normal(len(case.x))
    np.testing.assert_allclose(
        (case.space.move(case.x, 1e-5 * step) - case.x) / 1e-5, step, atol=2e-3
    )
    far = case.space.move(case.x, 4 * step)
    assert (case.space.lower <= far).all()
    assert (far <= case.space.upper).all()


@given(st.integers(0, 2**32))
@settings(max_examples=20)
def test_steps_solve_the_bounded_quadratic_problem(seed):
    rng = np.random.default_rng(seed)
    root, score = rng.standard_normal((9, 7)), rng.standard_normal(7)
    lower, upper = -rng.random(7) * (rng.random(7) < 0.7), rng.random(7) + 1e-3
    space, at = (
        SimpleNamespace(lower=lower, upper=upper),
        SimpleNamespace(x=np.zeros(7), score=score),
    )
    step, _ = QuadraticModel(space, at, np.ones(7), 100 * root.T @ root).step(2)
    target = np.linalg.pinv(10 * root.T) @ score
    np.testing.assert_allclose(
        step, lsq_linear(10 * root, target, (lower, upper), "bvls").x, atol=1e-4
    )
