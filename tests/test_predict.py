import pickle
import tracemalloc

import dense
import numpy as np
import pytest
from models import random_model

import nsgrid
from nsgrid import Matern, QuasiMatern
from nsgrid._data.geometry import Geometry
from nsgrid.datasets import SCENES, make_scene
from nsgrid.kernels import without_nugget
from nsgrid.linalg import Layout
from nsgrid.prediction import _variance, krige


def dense_kriging(y, design, noise=True, **model):
    """Universal kriging's mean and error covariance, over all pixels."""
    whole = target = dense.covariance(y.shape, **model)
    if not noise:
        quiet = {
            "shared": model.get("shared") and without_nugget(model["shared"]),
            "local": [without_nugget(kernel) for kernel in model.get("local", ())],
        }
        target = dense.covariance(y.shape, **model | quiet)
    seen = ~np.isnan(y).ravel()
    K, data = whole[np.ix_(seen, seen)], y.ravel()[seen]
    weights = np.linalg.solve(K, target[seen]).T
    mean, covariance = weights @ data, target - weights @ target[seen]
    if design is not None:
        coefficients, spread = dense.gls(K, data, design[seen])
        left = design - weights @ design[seen]
        mean, covariance = mean + left @ coefficients, covariance + left @ spread @ left.T
    return mean.reshape(y.shape), covariance


def std_error(std, covariance, where):
    exact = np.sqrt(np.diag(covariance)[where.ravel()])
    return np.sqrt(np.mean((std[where] / exact - 1) ** 2))


def known_scene(name, shape, **options):
    scene = make_scene(name, shape, gaps="clouds", rng=3)
    model = {"shared": scene.shared, "local": scene.local, "regions": scene.regions}
    covariate = np.random.default_rng(0).normal(size=shape)
    y = scene.y + 10 + 2 * covariate
    inside = np.eye(3)[scene.regions.ravel()]
    design = np.hstack([inside, inside * covariate.reshape(-1, 1)])
    return nsgrid.fit(y, covariates=covariate, **model, **options), y, design, model


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("name", SCENES)
def test_scenes_match_dense(name, noise):
    fit, y, design, model = known_scene(name, (27, 38))
    mean, std = fit.predict(noise=noise)
    exact, covariance = dense_kriging(y, design, noise, **model)
    assert np.abs(mean - exact).max() < 1e-5
    assert std_error(std, covariance, np.isnan(y) | (not noise)) < 0.02
    if noise:
        seen = ~np.isnan(y)
        assert np.array_equal(mean[seen], y[seen])
        assert not std[seen].any()


@pytest.mark.parametrize("seed", range(24))
def test_random_models_match_dense(seed):
    shape, model = random_model(seed, nugget=0.05)
    observed = model.pop("observed")
    y = np.where(observed, np.random.default_rng(seed).normal(size=shape), np.nan)
    layout = nsgrid.Covariance(shape, observed=observed, **model)._layout
    noise = bool(seed % 2) and not observed.all()
    mean, variance = krige(layout, (model.get("shared"), *model["local"]), y, noise=noise)
    exact, covariance = dense_kriging(y, None, noise, **model)
    assert np.abs(mean - exact).max() < 1e-5
    assert std_error(np.sqrt(variance), covariance, ~observed | (not noise)) < 0.02


def test_one_wide_gap_with_a_long_matern():
    kernel = Matern(16, 150, 0.5, 0.05, 0.5, 0.4)
    y = 40 + nsgrid.Covariance((36, 45), shared=kernel).sample(rng=0)
    y[4:, 12:40] = np.nan
    mean, std = nsgrid.fit(y, regions=None, shared=kernel).predict()
    exact, covariance = dense_kriging(y, np.ones((y.size, 1)), shared=kernel)
    assert np.abs(mean - exact).max() < 1e-5
    assert std_error(std, covariance, np.isnan(y)) < 0.01


def test_variance_only_at_targets():
    scene = make_scene("medium", (20, 24), gaps="clouds")
    layout = Layout(Geometry.of((20, 24)), scene.observed)
    targets = np.indices((20, 24))[1] < 11
    whole = krige(layout, (scene.local[0],), scene.y)
    part = krige(layout, (scene.local[0],), scene.y, targets=targets)
    assert np.array_equal(part[0], whole[0])
    np.testing.assert_allclose(part[1], whole[1] * targets, rtol=0.02)


def test_same_bits_on_every_call_and_thread_count():
    one, two = (known_scene("medium", (70, 90), threads=n)[0] for n in (1, 3))
    assert np.array_equal(one.predict(), pickle.loads(pickle.dumps(two)).predict())
    assert np.array_equal(one.simulate(3, rng=1), two.simulate(3, rng=1))


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_do_not_matter(unit):
    y = make_scene("mild", (16, 20), gaps="clouds").y
    plain, scaled = (
        nsgrid.fit(u * y, regions=None, shared=QuasiMatern(u * u, 3, 1, 0.1 * u * u)).predict()
        for u in (1, unit)
    )
    np.testing.assert_allclose(np.array(scaled) / unit, plain, atol=1e-6)


def test_denoising_without_a_nugget_changes_nothing():
    y = make_scene("mild", (16, 20), gaps="clouds").y
    mean, std = nsgrid.fit(y, regions=None, shared=QuasiMatern(1, 3, 1, 0)).predict(noise=False)
    seen = ~np.isnan(y)
    np.testing.assert_allclose(mean[seen], y[seen], atol=1e-6)
    assert (std[seen] >= 0).all()
    assert std[seen].max() < 1e-5


def test_an_image_without_gaps_comes_back():
    y = make_scene("mild", (8, 9)).y
    fit = nsgrid.fit(y, regions=None, shared=QuasiMatern(1, 3, 1, 0.1))
    assert np.array_equal(fit.predict(), (y, 0 * y))
    assert np.array_equal(fit.simulate(), y)


def test_a_pixel_without_its_covariate_is_nan_unless_observed():
    y = make_scene("mild", (12, 14)).y
    covariate = np.random.default_rng(0).normal(size=y.shape)
    y[2:5, 3] = covariate[3, 3] = covariate[9, 9] = np.nan
    with pytest.warns(UserWarning, match="left out"):
        fit = nsgrid.fit(y, covariates=covariate, regions=None, shared=QuasiMatern(1, 3, 1, 0.1))
    with pytest.warns(UserWarning, match="1 pixels lack a covariate") as caught:
        grids = [*fit.predict(), fit.simulate(rng=0)]
    assert {warning.filename for warning in caught} == {__file__}
    for grid in grids:
        assert np.argwhere(np.isnan(grid)).tolist() == [[3, 3]]
    assert (grids[0][9, 9], grids[1][9, 9], grids[2][9, 9]) == (y[9, 9], 0, y[9, 9])
    with pytest.warns(UserWarning, match="2 pixels lack a covariate"):
        grids = fit.predict(noise=False)
    assert np.array_equal(np.isnan(grids), [np.isnan(covariate)] * 2)


def assert_distributed(draws, mean, covariance):
    """Whitened draws have mean 0 and covariance I, within sampling error."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    n, count = white.shape
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    values = np.linalg.eigvalsh(white @ white.T / count)
    assert np.abs(np.sqrt(values) - 1).max() < np.sqrt(n / count) + 2 / np.sqrt(count)


def test_conditional_simulations_have_the_dense_distribution():
    fit, y, design, model = known_scene("medium", (10, 13))
    draws, gaps = fit.simulate(3000, rng=0), np.isnan(y)
    assert (draws[:, ~gaps] == y[~gaps]).all()
    mean, covariance = dense_kriging(y, design, **model)
    assert_distributed(draws[:, gaps], mean[gaps], covariance[gaps.ravel()][:, gaps.ravel()])


def test_unconditional_simulations_have_the_fitted_distribution():
    fit, y, design, model = known_scene("medium", (9, 10))
    seen = ~np.isnan(y).ravel()
    K = dense.covariance(y.shape, **model)
    coefficients = dense.gls(K[seen][:, seen], y.ravel()[seen], design[seen])[0]
    draws = fit.simulate(4000, conditional=False, rng=0)
    assert_distributed(draws.reshape(4000, -1), design @ coefficients, K)


def test_simulation_needs_little_memory_beyond_its_output():
    fit = known_scene("mild", (30, 40))[0]
    tracemalloc.start()
    draws = fit.simulate(400, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * draws.nbytes


def test_simulation_sizes():
    fit = known_scene("mild", (12, 14))[0]
    assert fit.simulate().shape == (12, 14)
    assert fit.simulate(0).shape == (0, 12, 14)
    with pytest.raises(ValueError, match="size is -1"):
        fit.simulate(-1)
    with pytest.raises(MemoryError, match="fewer at a time"):
        fit.simulate(10**12)


@pytest.mark.parametrize("name", ["medium", "smooth", "noisy"])
def test_the_few_fields_of_a_large_grid_are_enough(name, monkeypatch):
    monkeypatch.setattr(_variance, "_CHEAP_PIXELS", 0)
    fit, y, design, model = known_scene(name, (36, 44))
    covariance = dense_kriging(y, design, **model)[1]
    assert std_error(fit.predict()[1], covariance, np.isnan(y)) < 0.02


@pytest.mark.parametrize(
    "kernel",
    [
        Matern(16, 30, 0.5, 0),
        Matern(1, 3, 1.5, 0.01, 0.5, 1),
        QuasiMatern(1, 5, 0.5, 0.05),
    ],
)
def test_probes_measure_a_slight_excess(kernel, monkeypatch):
    monkeypatch.setattr(_variance, "_CHEAP_PIXELS", 0)
    monkeypatch.delattr(_variance, "_Simulation")
    y = make_scene("mild", (36, 44), gaps="clouds", rng=3).y
    std = nsgrid.fit(y, regions=None, shared=kernel).predict()[1]
    covariance = dense_kriging(y, np.ones((y.size, 1)), shared=kernel)[1]
    assert std_error(std, covariance, np.isnan(y)) < 0.012
    exact = np.diag(covariance).reshape(y.shape)
    assert abs(np.mean(std[np.isnan(y)] ** 2 / exact[np.isnan(y)]) - 1) < 0.005


def test_a_rough_std_is_said(monkeypatch):
    monkeypatch.setattr(_variance, "_MOST_FIELDS", 8)
    monkeypatch.setattr(_variance, "_MOST_PIXELS", 0)
    y = np.random.default_rng(0).normal(size=(40, 40))
    fit = nsgrid.fit(y, regions=None, shared=QuasiMatern(1, 40, 2, 5))
    with pytest.warns(RuntimeWarning, match="random error of about"):
        fit.predict(noise=False)


def test_a_mean_that_rounding_spoils_is_said():
    y = make_scene("mild", (12, 14), gaps="clouds").y
    layout = Layout(Geometry.of(y.shape), ~np.isnan(y))
    with pytest.warns(RuntimeWarning, match="misses the data"):
        krige(layout, (Matern(1, 160, 2.5, 0),), y, targets=np.zeros(y.shape, bool))


def test_a_covariate_that_is_constant_in_one_region():
    scene = make_scene("medium", (18, 22), gaps="clouds")
    model = {"shared": scene.shared, "local": scene.local, "regions": scene.regions}
    covariate = np.random.default_rng(0).normal(size=scene.y.shape)
    covariate[scene.regions == 2] = 3
    mean, std = nsgrid.fit(scene.y, covariates=covariate, **model).predict()
    inside = np.eye(3)[scene.regions.ravel()]
    design = np.hstack([inside, inside[:, :2] * covariate.reshape(-1, 1)])
    exact, covariance = dense_kriging(scene.y, design, **model)
    assert np.abs(mean - exact).max() < 1e-5
    assert std_error(std, covariance, ~scene.observed) < 0.02
