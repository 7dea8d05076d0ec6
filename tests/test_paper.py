"""The paper's own algorithm: its probes, its profiled score and its solver."""

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nsgrid
from nsgrid import QuasiMatern
from nsgrid._data.geometry import Geometry
from nsgrid._util.progress import silent
from nsgrid.datasets import make_scene
from nsgrid.estimation import Problem, Regression, _paper
from nsgrid.estimation._estimate import Estimation
from nsgrid.estimation._objectives import RawProbes
from nsgrid.estimation._paper import ProfiledScore, dependent_signs, solve_as_in_paper
from nsgrid.linalg import PRECONDITIONERS, Layout, System
from nsgrid.linalg._logdet import draw_signs

FREE = QuasiMatern()
DESIGNS = {"independent": draw_signs, "dependent": dependent_signs}


class Small:
    """A scene small enough for dense algebra, at its true parameters."""

    def __init__(self, pattern=(FREE,) * 4, shape=(10, 16)):
        self.scene = scene = make_scene("medium", shape, gaps="scattered", rng=3)
        self.layout = Layout(Geometry.of(shape), scene.observed, regions=scene.regions, n_local=3)
        self.problem = Problem.of(scene.y + 4, Regression(self.layout, {}, "global"))
        estimation = Estimation(self.problem, pattern)
        self.space = estimation.space
        self.x = estimation.starts((scene.shared, *scene.local))[0]
        self.y = self.problem.response()[self.layout.pixels]

    def matrix(self, x):
        (shared, *local), scene = self.space.model(x), self.scene
        place = {"regions": scene.regions, "observed": scene.observed}
        return dense.covariance(scene.y.shape, shared=shared, local=local, **place)

    def log_likelihood(self, x):
        return dense.log_likelihood(self.matrix(x), self.y, np.ones((len(self.y), 1)))

    def system(self, x):
        return System(self.layout, self.space.model(x), self.space.names)

    def exact_probes(self, preconditioner="vecchia"):
        """The rows of a Hadamard matrix, whose mean is the trace itself."""
        count = 1 << (self.layout.n_observed - 1).bit_length()
        signs = dependent_signs(self.layout, count, np.random.default_rng(0))
        return RawProbes(signs, preconditioner)


def gradient(function, at, step=1e-6):
    moves = step * np.eye(len(at))
    return np.array([function(at + move) - function(at - move) for move in moves]) / (2 * step)


@pytest.fixture(scope="module")
def small():
    return Small()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 5), st.integers(0, 99))
def test_dependent_probes_are_signs_and_orthogonal_in_blocks(rows, columns, power, seed):
    rng, count = np.random.default_rng(seed), 2**power
    observed = rng.random((rows, columns)) < 0.8
    observed.flat[0] = True
    signs = dependent_signs(Layout(Geometry.of(observed.shape), observed), count, rng)
    assert (np.abs(signs) == observed.ravel()).all()
    kept = signs[:, observed.ravel()].astype(int)
    products = kept.T @ kept
    # The last block may be short.
    assert ((products == 0).sum(axis=1) >= (len(products) - 1) % count).all()


def test_dependent_blocks_are_squares_of_neighbours():
    layout = Layout(Geometry.of((8, 12)), np.ones((8, 12), bool))
    signs = dependent_signs(layout, 16, np.random.default_rng(0)).reshape(16, 8, 12).astype(int)
    block = signs[:, 4:, 8:].reshape(16, 16)
    np.testing.assert_array_equal(block.T @ block, 16 * np.eye(16))


def test_raw_traces_are_unbiased_and_dependent_ones_steadier(small):
    exact = gradient(lambda x: np.linalg.slogdet(small.matrix(x))[1], small.x)
    system, rng, variances = small.system(small.x), np.random.default_rng(1), {}
    for name, draw in DESIGNS.items():
        probes = [RawProbes(draw(small.layout, 16, rng), "vecchia") for _ in range(80)]
        means = np.array([each.traces(system).mean(axis=0) for each in probes])
        means *= small.space.slopes(small.x)
        variances[name] = means.var(axis=0, ddof=1)
        assert (np.abs(means.mean(axis=0) - exact) < 4 * np.sqrt(variances[name] / 80)).all()
    assert np.median(variances["dependent"] / variances["independent"]) < 0.7


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_profiled_score_matches_dense_algebra(small, preconditioner):
    probes = small.exact_probes(preconditioner)
    evaluate = ProfiledScore(small.problem, small.space, probes, preconditioner)
    coordinates = evaluate.coordinates
    scales = small.space.named("variance") | small.space.named("nugget")
    # Nine times too large, so that the profile has work to do.
    x, score = evaluate(small.space.encode(small.space.decode(small.x) * np.where(scales, 9, 1)))
    exact = gradient(lambda t: small.log_likelihood(coordinates.back(t)), coordinates.of(x))
    variances = small.space.named("variance")
    assert abs(exact[variances].sum()) < 0.01  # The overall scale is at its maximum.
    exact[variances.argmax()] = 0
    np.testing.assert_allclose(score, exact, atol=0.02)


def test_a_held_variance_rules_out_the_profile():
    small = Small((QuasiMatern(variance=0.9), FREE, FREE, FREE))
    evaluate = ProfiledScore(small.problem, small.space, small.exact_probes(), "vecchia")
    x, score = evaluate(small.x)
    np.testing.assert_allclose(x, small.x, atol=1e-14)
    t, back = evaluate.coordinates.of(x), evaluate.coordinates.back
    np.testing.assert_allclose(
        score, gradient(lambda t: small.log_likelihood(back(t)), t), atol=0.02
    )


def test_warm_starts_save_iterations_and_change_no_answer(small, monkeypatch):
    iterations, solve = [], System.solve

    def counting(*arguments, **options):
        solved = solve(*arguments, **options)
        iterations.append(solved.iterations.sum())
        return solved

    def fresh():
        signs = draw_signs(small.layout, 5, np.random.default_rng(0))
        return ProfiledScore(small.problem, small.space, RawProbes(signs, "g2"), "g2")

    warm = fresh()
    warm(small.x)
    monkeypatch.setattr(System, "solve", counting)
    nearby = small.x + 0.01 * small.space.logged
    from_warm = warm(nearby)[1]
    from_cold = fresh()(nearby)[1]
    np.testing.assert_allclose(from_warm, from_cold, atol=0.03)
    warm_iterations, cold_iterations = np.reshape(iterations, (2, -1)).sum(axis=1)
    assert warm_iterations < 0.75 * cold_iterations


def test_solver_climbs_and_stops_by_the_papers_rule(small):
    start = Estimation(small.problem, (FREE,) * 4).starts(None, pooled=True)[0]
    arguments = small.problem, small.space
    x, converged, _ = solve_as_in_paper(*arguments, start, small.exact_probes(), "g2", silent)
    evaluate = ProfiledScore(*arguments, small.exact_probes(), "g2")
    (start, first), (_, last) = evaluate(start), evaluate(x)
    assert converged
    assert np.abs(last).max() <= 2 * np.abs(first).max() / np.sqrt(len(small.y)) + 0.02
    assert small.log_likelihood(x) > small.log_likelihood(start) + 3


@pytest.fixture(scope="module")
def scene():
    return make_scene("mild", (20, 40), gaps="clouds", rng=0)


def dense_log_likelihood(scene, model):
    place = {"regions": scene.regions, "observed": scene.observed}
    K = dense.covariance(scene.y.shape, shared=model.shared, local=model.local, **place)
    return dense.log_likelihood(K, scene.y[scene.observed])


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_fit_comes_near_the_truths_likelihood(scene, preconditioner, design):
    options = {"solver": "paper", "preconditioner": preconditioner, "probe_design": design}
    fit = nsgrid.fit(scene.y, regions=scene.regions, mean="zero", **options)
    exact = dense_log_likelihood(scene, fit)
    assert fit.converged
    assert exact > dense_log_likelihood(scene, scene) - 1
    assert fit.log_likelihood == pytest.approx(exact, abs=1)


@pytest.mark.parametrize("design", DESIGNS)
def test_default_solver_takes_raw_probes(scene, design):
    fit = nsgrid.fit(scene.y, regions=scene.regions, mean="zero", probe_design=design)
    assert dense_log_likelihood(scene, fit) > dense_log_likelihood(scene, scene)


def test_fit_gives_the_dense_regression_in_any_units(scene):
    x = np.random.default_rng(0).standard_normal(scene.y.shape)
    y, options = scene.y + 3 + 2 * x, {"regions": scene.regions, "mean": "global"}
    fit = nsgrid.fit(y, covariates={"x": x}, solver="paper", **options)
    design = np.column_stack([np.ones(x.size), x.ravel()])[scene.observed.ravel()]
    exact, spread = dense.gls(fit.covariance.to_dense(), y[scene.observed], design)
    slope = fit.parameters["mean.x"]
    assert slope.value == pytest.approx(exact[1], abs=0.01 * slope.std_error)
    assert slope.std_error == pytest.approx(spread[1, 1] ** 0.5, rel=0.01)
    scaled = nsgrid.fit(1e8 * y, covariates={"x": x}, solver="paper", **options)
    assert scaled.local[1].variance == pytest.approx(1e16 * fit.local[1].variance, rel=1e-3)


def test_thread_count_changes_no_bit(scene):
    options = {"regions": scene.regions, "solver": "paper", "preconditioner": "g2"}
    one, three = (nsgrid.fit(scene.y, threads=threads, **options) for threads in (1, 3))
    assert one.parameters == three.parameters


def test_a_parameter_pressed_against_its_bound_has_no_score():
    y = np.add.outer(np.sin(np.arange(20) / 3), np.cos(np.arange(24) / 4))
    layout = Layout(Geometry.of(y.shape), np.ones(y.shape, bool))
    problem = Problem.of(y, Regression(layout, {}, "global"))
    space = Estimation(problem, (QuasiMatern(1, 0.2, None, 0.01),)).space
    probes = RawProbes(draw_signs(layout, 4, np.random.default_rng(0)), "vecchia")
    evaluate = ProfiledScore(problem, space, probes, "vecchia")
    assert evaluate(space.upper - 1e-3)[1] > 1
    assert evaluate(np.nextafter(space.upper, 0))[1] == 0


def test_running_out_of_steps_is_said(scene, monkeypatch):
    monkeypatch.setattr(_paper, "_MOST_EVALUATIONS", 3)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not nsgrid.fit(scene.y, regions=scene.regions, solver="paper").converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probe_design": "dependent", "probes": 5}, "power of two"),
        ({"probe_design": "whitened", "solver": "paper"}, "'independent', 'dependent'"),
    ],
)
def test_impossible_probes_are_refused(scene, options, message):
    with pytest.raises(ValueError, match=message):
        nsgrid.fit(scene.y, regions=scene.regions, **options)
