"""The joint model of a stack, against dense algebra."""

import pickle

import dense
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import nsgrid
from nsgrid import Coregional, Matern, QuasiMatern
from nsgrid._result import parts_of
from nsgrid.datasets import SCENES, observed_pixels, standard_regions
from nsgrid.estimation import FREE, ExactObjective, VecchiaObjective
from nsgrid.estimation._joint_estimation import JointEstimation
from nsgrid.linalg import draw_signs

SHAPE = 14, 19
REGIONS = (standard_regions(SHAPE) > 0).astype(int)
UNITS = np.array([1e3, 1, 1e-4])


def matrix(variance, correlation, units=(1, 1, 1)):
    count = len(units)
    return variance * np.outer(units, units) * (correlation + (1 - correlation) * np.eye(count))


def random_kernel(rng, count, rank=None):
    half, white = rng.standard_normal((count, rank or count)), rng.standard_normal((count, count))
    family = (QuasiMatern, Matern)[rng.integers(2)]
    own = family(1, rng.uniform(0.5, 4), rng.uniform(0.3, 1.2), 0.01, 0.6, rng.uniform(0, 3))
    return Coregional(own, half @ half.T, 0.05 * (white @ white.T + np.eye(count)))


def dense_covariance(shape, *, shared=None, local=(), regions=None, weights=None, observed=None):
    grid = shape[1:]
    if weights is None:
        weights = [np.equal(regions, k) for k in range(len(local))]
    out = 0
    for kernel, weight in zip([shared, *local], [np.ones(grid), *weights], strict=True):
        for term in kernel.terms if kernel else ():
            out += np.kron(
                term.matrix, dense.covariance(grid, local=[term.kernel], weights=[weight])
            )
            out += np.kron(term.noise, np.diag(np.ravel(weight) ** 2.0))
    kept = np.ones(len(out), bool) if observed is None else np.ravel(observed)
    return out[kept][:, kept]


def model(units=(1, 1, 1)):
    return {
        "shared": Coregional(QuasiMatern(1, 5, 0.8), matrix(0.5, 0.3, units)),
        "local": [
            Coregional(QuasiMatern(1, 1.5, 0.6), matrix(1, 0.9, units), matrix(0.05, 0.3, units)),
            Coregional(QuasiMatern(1, 3, 1), matrix(2, -0.3, units), matrix(0.1, 0.5, units)),
        ],
        "regions": REGIONS,
    }


def draw(units=(1, 1, 1), rng=0):
    shape = len(units), *SHAPE
    observed = np.array([observed_pixels(SHAPE, "clouds", layer) for layer in range(len(units))])
    truth = nsgrid.Covariance(shape, **model(units)).sample(rng=rng)
    return np.where(observed, truth + 3 * np.array(units)[:, None, None], np.nan)


def design(count):
    return np.hstack([np.kron(np.eye(count), (k == REGIONS).reshape(-1, 1)) for k in (0, 1)])


@pytest.fixture(scope="module")
def stack():
    return draw(UNITS)


@pytest.fixture(scope="module")
def fitted(stack):
    return nsgrid.fit(dict(zip(["Zn", "Fe", "Ca.K"], stack, strict=True)), regions=REGIONS)


@pytest.fixture(scope="module")
def held(stack):
    return nsgrid.fit(stack, **model(UNITS))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(1, 7), st.integers(2, 8), st.integers(0, 2**16))
def test_products_solves_and_matrices_match_dense_algebra(count, rows, columns, seed):
    rng, shape = np.random.default_rng(seed), (count, rows, columns)
    observed = rng.random(shape) < rng.uniform(0.3, 1.2)
    observed.flat[0] = True
    options = {
        "shared": random_kernel(rng, count, 1) + random_kernel(rng, count),
        "local": [random_kernel(rng, count), random_kernel(rng, count)],
        "observed": observed,
    }
    if seed % 2:
        options["regions"] = rng.integers(2, size=shape[1:])
    else:
        options["weights"] = rng.standard_normal((2, *shape[1:]))
    K, exact = nsgrid.Covariance(shape, **options), dense_covariance(shape, **options)
    b = rng.standard_normal((len(exact), 5))
    np.testing.assert_allclose(K.to_dense(), exact, atol=1e-9)
    np.testing.assert_allclose(K @ b, exact @ b, atol=1e-9)
    np.testing.assert_allclose(exact @ K.solve(b, rtol=1e-10), b, atol=1e-7)
    if rows * columns <= 8:  # Every pixel is then regressed on all the earlier ones.
        np.testing.assert_allclose(K.preconditioner() @ exact, np.eye(len(exact)), atol=1e-6)


@pytest.mark.parametrize("gaps", ["clouds", "scattered"])
def test_three_layers_with_gaps_of_their_own_take_few_iterations(gaps):
    shape = 70, 90
    shared, *local = (
        Coregional(QuasiMatern(1, a, nu), matrix(v, r), matrix(nugget, 0.3))
        for (v, a, nu, nugget), r in zip(SCENES["medium"], (0.8, 0.95, -0.4, 0.5), strict=True)
    )
    observed = np.array([observed_pixels(shape, gaps, layer) for layer in range(3)])
    options = {"shared": shared, "local": local, "regions": standard_regions(shape)}
    one, two = (
        nsgrid.Covariance((3, *shape), **options, observed=observed, threads=n) for n in (1, 2)
    )
    b = one.sample(rng=0)[observed]
    found = nsgrid.pcg(one, b)
    assert found.converged
    assert found.iterations <= 20
    np.testing.assert_array_equal(nsgrid.pcg(two, b).x, found.x)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(one)) @ b, one @ b)


def test_draws_and_the_log_determinant_match_dense_algebra():
    shape, rng = (2, 3, 4), np.random.default_rng(1)
    options = {
        "shared": random_kernel(rng, 2, 1),
        "local": [random_kernel(rng, 2)],
        "weights": rng.standard_normal((1, 3, 4)),
    }
    exact = dense_covariance(shape, **options)
    draws = nsgrid.Covariance(shape, **options).sample(1500, rng=0).reshape(1500, -1)
    white = np.linalg.solve(np.linalg.cholesky(exact), draws.T)
    assert np.abs(np.cov(white) - np.eye(24)).max() < 5 * np.sqrt(2 / 1500)

    shape = 3, *SHAPE
    value, error = nsgrid.Covariance(shape, **model()).logdet(return_error=True)
    assert abs(value - np.linalg.slogdet(dense_covariance(shape, **model()))[1]) < 4 * error + 0.02


def dense_likelihood(estimation, x):
    layout = estimation.layout
    shared, *local = estimation.space.model(x)
    kept = layout.observed.ravel()
    K = dense_covariance(layout.shape, shared=shared, local=local, regions=REGIONS, observed=kept)
    return K, dense.log_likelihood(K, estimation.problem.y.ravel()[kept], design(3)[kept])


def test_the_scores_and_the_information_are_those_of_the_likelihoods(fitted):
    estimation = JointEstimation(parts_of(fitted).problem, (FREE,) * 3)
    problem, space, rng = estimation.problem, estimation.space, np.random.default_rng(0)
    x = estimation.starts(None)[0]
    x = x + 0.1 * rng.standard_normal(len(x)) * space.units(x, None)
    vecchia = estimation.adapt(VecchiaObjective(problem, space, problem.layout.stencils))
    signs = draw_signs(problem.layout, 32, rng)
    rough, at = vecchia(x), estimation.adapt(ExactObjective(problem, space, signs))(x)
    K, exact = dense_likelihood(estimation, x)
    assert at.log_likelihood == pytest.approx(exact, abs=0.3)

    for step in 1e-5 * rng.standard_normal((3, len(x))) * space.units(x, None):
        change = (vecchia(x + step).log_likelihood - vecchia(x - step).log_likelihood) / 2
        assert rough.score @ step == pytest.approx(change, rel=1e-4)
        (up, high), (down, low) = (dense_likelihood(estimation, x + s) for s in (step, -step))
        error = (at.probe_scores @ step).std() / np.sqrt(32)
        assert abs(at.score @ step - (high - low) / 2) < 4 * error + 1e-3 * abs(high - low)

    for step in 1e-5 * rng.standard_normal((2, len(x))) * space.shapes:
        (up, _), (down, _) = (dense_likelihood(estimation, x + s) for s in (step, -step))
        half = np.linalg.solve(K, up - down) / 2
        assert step @ at.information @ step == pytest.approx((half * half.T).sum() / 2, rel=0.1)


def test_the_fit_is_at_the_maximum_of_the_dense_likelihood(stack, fitted):
    kept = ~np.isnan(stack).ravel()
    y, X = (stack / UNITS[:, None, None]).ravel()[kept], design(3)[kept]

    def likelihood(shared, local):
        K = dense_covariance(
            stack.shape, shared=shared, local=local, regions=REGIONS, observed=kept
        )
        sizes = np.repeat(UNITS, REGIONS.size)[kept]
        return dense.log_likelihood(K / np.outer(sizes, sizes), y, X) - np.log(sizes).sum()

    best = likelihood(fitted.shared, fitted.local)
    assert fitted.converged
    assert fitted.log_likelihood == pytest.approx(best, abs=0.3)
    assert best > likelihood(model(UNITS)["shared"], model(UNITS)["local"])
    first, second = fitted.local

    def along(t):
        moved = first.matrix * np.where(np.eye(3), 1 + t, 1)
        return likelihood(fitted.shared, [Coregional(first.kernel, moved, first.noise), second])

    gain = -scipy.optimize.minimize_scalar(
        lambda t: -along(t), bounds=(0, 0.5), options={"maxiter": 5}
    ).fun
    assert gain < best + 0.3


def test_correlations_are_those_of_the_fitted_matrices_and_near_the_truth(fitted):
    def correlations(shared, local):
        totals = np.array([shared.matrix + each.matrix for each in local])
        sizes = np.sqrt(np.einsum("rkk->rk", totals))
        return totals / sizes[:, :, None] / sizes[:, None]

    np.testing.assert_allclose(fitted.correlation, correlations(fitted.shared, fitted.local))
    errors = fitted.correlation_std_error
    truth = correlations(model()["shared"], model()["local"])
    assert (np.abs(fitted.correlation - truth) <= 3 * errors + 1e-12).all()
    assert 0.02 < errors[:, 0, 1].min() < errors.max() < 0.5
    found = fitted.derived["region[1].correlation[Zn,Ca.K]"]
    assert (found.value, found.std_error) == (fitted.correlation[1, 0, 2], errors[1, 2, 0])

    assert fitted.compare(*(f"region[{k}].correlation[Zn,Fe]" for k in (0, 1))).p_value < 0.05
    assert fitted.compare("region[0]", "region[1]").p_value < 0.05
    assert fitted.compare("local[1].nugget[Fe]", "local[0].nugget[Fe]").df == 1
    assert fitted.compare("mean[0].intercept[Zn]", "mean[0].intercept[Fe]").p_value < 0.01
    lags = fitted.shared(0, [0, 1], shape=SHAPE) + fitted.local[1](0, [0, 1], shape=SHAPE)
    found = fitted.derived["region[1].semivariance_1[Ca.K]"]
    assert found.value == pytest.approx((lags[0] - lags[1])[2, 2], rel=0.01)


@pytest.mark.parametrize("noise", [True, False])
def test_cokriging_matches_dense_algebra_whatever_the_units(stack, held, noise):
    K, X, seen = dense_covariance(stack.shape, **model()), design(3), ~np.isnan(stack).ravel()
    quiet = {"local": [Coregional(k.kernel, k.matrix) for k in model()["local"]]}
    wanted = K if noise else dense_covariance(stack.shape, **model() | quiet)
    y, inner = (stack / UNITS[:, None, None]).ravel()[seen], K[seen][:, seen]
    beta, spread = dense.gls(inner, y, X[seen])
    weights = np.linalg.solve(inner, wanted[seen]).T
    left = X - weights @ X[seen]
    covariance = wanted - weights @ wanted[seen] + left @ spread @ left.T
    exact, errors = X @ beta + weights @ (y - X[seen] @ beta), np.sqrt(np.abs(np.diag(covariance)))

    mean, std = (each / UNITS[:, None, None] for each in held.predict(noise=noise))
    np.testing.assert_allclose(mean.ravel(), exact, atol=1e-4)
    np.testing.assert_allclose(std.ravel(), errors, rtol=0.06, atol=1e-5)
    assert np.std((std.ravel() + 1e-4) / (errors + 1e-4)) < 0.01
    draws = held.simulate(100, noise=noise, rng=0) / UNITS[:, None, None]
    scores = (draws.reshape(100, -1) - exact)[:, errors > 1e-4] / errors[errors > 1e-4]
    assert abs(scores.mean()) < 0.05
    assert scores.std() == pytest.approx(1, abs=0.04)

    share = np.kron([0, 1, 0], REGIONS.ravel()) / REGIONS.sum()
    if not noise:
        level = held.derived["region[1].level[1]"]
        assert level.value == pytest.approx(share @ exact, abs=1e-3)
        assert level.std_error == pytest.approx(np.sqrt(share @ covariance @ share), rel=0.01)


def test_where_and_bounds_apply_to_each_layer(stack, held):
    left = np.arange(SHAPE[1]) < 9 + np.zeros((SHAPE[0], 1))
    mean, _ = held.predict(where=left, bounds=(-1e4, None))
    np.testing.assert_array_equal(np.isnan(mean), np.isnan(stack) & ~left)
    margins = np.isnan(held.predict(where="holes")[0])
    np.testing.assert_array_equal(margins[:, [0, -1]], np.isnan(stack)[:, [0, -1]])
    assert held.simulate(conditional=False, bounds=(-1e4, 1e4), rng=0).max() <= 1e4


def test_a_saved_or_pickled_fit_is_whole(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nsgrid")
    for other in (nsgrid.load(tmp_path / "fit.nsgrid"), pickle.loads(pickle.dumps(fitted))):
        assert type(other) is nsgrid.JointFit
        assert other.layers == ["Zn", "Fe", "Ca.K"]
        assert other.summary() == fitted.summary()
        np.testing.assert_array_equal(other.correlation_std_error, fitted.correlation_std_error)
        np.testing.assert_array_equal(other.simulate(rng=0), fitted.simulate(rng=0))
    assert "region[0].correlation[Zn,Fe]" in fitted.summary()


def test_a_fit_resumes_from_an_earlier_one_with_the_same_bits_on_any_threads(stack, fitted):
    one, two = (nsgrid.fit(stack, regions=REGIONS, start=fitted, threads=n) for n in (1, 2))
    assert one.log_likelihood == two.log_likelihood == pytest.approx(fitted.log_likelihood, abs=0.5)
    np.testing.assert_array_equal(one.correlation_std_error, two.correlation_std_error)


def test_dataarrays_and_covariates_come_back_in_their_own_form(tmp_path):
    xr = pytest.importorskip("xarray")
    x = np.random.default_rng(0).standard_normal(SHAPE)
    values = np.moveaxis(draw((1, 1)) + np.multiply.outer([2, -1], x), 0, -1)
    coords = {"y": -2.0 * np.arange(SHAPE[0]), "x": 2.0 * np.arange(SHAPE[1]), "band": ["r", "g"]}
    y = xr.DataArray(values, coords, name="light")
    first = nsgrid.fit(y, covariates={"dem": x}, regions=None)
    first.save(tmp_path / "fit.nsgrid")
    for fit in (first, nsgrid.load(tmp_path / "fit.nsgrid")):
        assert fit.parameters["mean.dem[r]"].value == pytest.approx(2, abs=0.15)
        assert fit.parameters["mean.dem[g]"].value == pytest.approx(-1, abs=0.15)
        assert (fit.correlation.shape, fit.regions.dims) == ((1, 2, 2), ("y", "x"))
        xr.testing.assert_equal(fit.predict()[0].where(y.notnull()), y)


def test_one_layer_is_fitted_as_an_image_is():
    y = draw((1,))
    joint, alone = nsgrid.fit(y, regions=None), nsgrid.fit(y[0], regions=None)
    assert joint.log_likelihood == pytest.approx(alone.log_likelihood, abs=0.2)
    for name in ("mean.intercept", "shared.nugget", "shared.variance"):
        own, other = joint.parameters[f"{name}[0]"], alone.parameters[name]
        assert own.value == pytest.approx(other.value, abs=0.3 * other.std_error)
        assert own.std_error == pytest.approx(other.std_error, rel=0.25)


def test_a_layer_that_misses_a_region_is_still_fitted():
    y = draw((1, 1))
    y[1, REGIONS == 0] = np.nan
    fit = nsgrid.fit(y, regions=REGIONS, shared=None)
    assert "Layer 1 has no pixel in region 0" in " ".join(fit.summary().split())
    assert fit.derived["region[0].correlation[0,1]"].status == "unidentified"
    assert np.isfinite(fit.predict()).all()


def test_a_diagnosis_names_the_layer_of_an_outlier(stack):
    spoilt = stack.copy()
    place = 1, *np.argwhere(~np.isnan(stack[1]))[100]
    spoilt[place] += 30
    found = nsgrid.fit(spoilt, **model(UNITS)).diagnose()
    assert np.argwhere(found.outliers).tolist() == [list(place)]
    assert found.problems["outliers"].startswith("Layer 1: ")
    assert np.nanstd(found.residuals[[0, 2]], axis=(1, 2)) == pytest.approx(1, abs=0.15)
    assert found.plot(figure=pytest.importorskip("matplotlib.figure").Figure(), layer=2).axes


def test_the_figure_shows_each_layer_and_each_regions_correlations(fitted):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    titles = [axes.get_title("left") for axes in fitted.plot(figure=figure).axes]
    assert [title[4:10] for title in titles[:6]] == ["Zn", "Fe", "Ca.K", *["Region"] * 3]
    first = figure.axes[4].texts[0].get_text()
    assert first.startswith(f"{fitted.correlation[0, 0, 1]:.2f}")


PAIR = Coregional(Matern(1, 2, 0.5), np.eye(2))
TWO = draw((1, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Coregional(Matern(1, 2, 0.5), [[1, 2], [2, 1]]), "eigenvalue -1"),
        (lambda: Coregional(Matern(1, 2, 0.5), [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: Coregional(Matern(1, 2, 0.5), [1, 2]), r"\(layers, layers\)"),
        (lambda: Coregional(Matern(1, 2, 0.5), np.eye(2), [1, 2, 3]), "for 3 layers"),
        (lambda: Coregional(Matern(), np.eye(2)), "needs a number"),
        (lambda: Coregional(PAIR, np.eye(2)), "kernel for one layer"),
        (lambda: nsgrid.Covariance((4, 5), shared=PAIR), "kernel for a stack"),
        (lambda: nsgrid.Covariance((3, 4, 5), shared=PAIR), "stack has 3"),
        (lambda: nsgrid.Covariance((2, 4, 5), shared=PAIR.kernel), "pass Coregional"),
        (lambda: nsgrid.Covariance((2, 4, 5), shared=PAIR).preconditioner("g1"), "one layer"),
        (lambda: nsgrid.fit(np.ones((13, 4, 5))), "at most 12"),
        (lambda: nsgrid.fit([TWO[0], TWO[0] * np.nan]), "Layer '1' has no usable pixel"),
        (lambda: nsgrid.fit([TWO[0], TWO[0] * 0], regions=None), "Layer '1'"),
        (lambda: nsgrid.fit([*TWO, 1 - TWO.sum(axis=0)], regions=None), "Layer '2' follows"),
        (lambda: nsgrid.fit(TWO, regions=None, shared=Matern(variance=2)), "matrix between"),
        (lambda: nsgrid.fit(TWO, regions=None, shared=FREE + nsgrid.Stripes()), "stripes"),
        (lambda: nsgrid.fit(TWO, shared="auto"), "one image"),
        (lambda: nsgrid.fit(TWO, solver="paper"), "one image"),
        (lambda: nsgrid.fit(TWO[0], start=nsgrid.fit(TWO, regions=None)), "stack of 2 layers"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
