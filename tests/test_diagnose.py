import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nsgrid
from nsgrid import Covariance, Matern, QuasiMatern, Stripes
from nsgrid._cli import main
from nsgrid._diagnostics import Variograms
from nsgrid._result import parts_of
from nsgrid.datasets import make_scene

SHAPE = (40, 54)
FIELD = QuasiMatern(1, 4, 1, 0.01)
CLEAN = Covariance(SHAPE, shared=FIELD).sample(rng=0)
OFFSETS = 0.5 * np.random.default_rng(1).standard_normal(max(SHAPE))


def diagnose(y, **options):
    return nsgrid.fit(y, **{"regions": None, **options}).diagnose()


@pytest.mark.parametrize(
    ("name", "gaps", "stripes"),
    [
        ("strong", "clouds", 0),
        ("smooth", "none", 0),
        ("noisy", "scattered", 0),
        ("mild", "none", 1),
    ],
)
def test_residuals_match_dense_algebra(name, gaps, stripes):
    scene = make_scene(name, (21, 30), gaps=gaps)
    shared = scene.shared + Stripes(stripes)
    fit = nsgrid.fit(7 + scene.y, regions=scene.regions, shared=shared, local=scene.local)
    inverse = np.linalg.inv(fit.covariance.to_dense())
    exact = inverse @ fit.residuals[scene.observed] / np.sqrt(np.diag(inverse))
    found = fit.diagnose().residuals
    assert_array_equal(np.isnan(found), ~scene.observed)
    assert np.sqrt(np.mean((found[scene.observed] - exact) ** 2)) < 0.015


@pytest.mark.parametrize("directions", [[(1, 0)], [(1, -1)], [(1, 0), (0, 1)]])
@pytest.mark.parametrize("weighted", [False, True])
def test_variograms_and_their_spread_match_sums_over_pairs(directions, weighted):
    shape, lags = (9, 12), [1, 3]
    scene = make_scene("medium", shape, gaps="scattered")
    weights = np.random.default_rng(0).random((3, *shape))
    model = {"weights": weights} if weighted else {"regions": scene.regions}
    model |= {"shared": QuasiMatern(1, 3, 0.7, 0.1, 0.4, 0.5), "local": scene.local}
    K = Covariance(shape, spacing=(-0.5, 2), **model).to_dense()
    variograms = Variograms(parts_of(nsgrid.fit(scene.y, spacing=(-0.5, 2), mean="zero", **model)))
    found = variograms.along(directions, lags)
    unit = np.eye(scene.y.size).reshape(*shape, -1)
    for k, (i, lag) in itertools.product(range(2), enumerate(lags)):
        pixels = set(map(tuple, np.argwhere(scene.observed & (variograms.labels == k))))
        ends = [(p, (p[0] + lag * dy, p[1] + lag * dx)) for p in pixels for dy, dx in directions]
        D = np.array([unit[a] - unit[b] for a, b in ends if b in pixels])
        assert found.pairs[k, i] == len(D)
        if len(D):
            assert_allclose(found.empirical[k, i], np.mean((D @ scene.truth.ravel()) ** 2) / 2)
            steps = D @ K @ D.T
            assert_allclose(found.fitted[k, i], np.diag(steps).mean() / 2)
            spread = np.sqrt(np.log1p(2 * (steps**2).sum() / steps.trace() ** 2))
            assert_allclose(found.spread[k, i], spread, rtol=0.15 if weighted else 1e-7)


@pytest.mark.parametrize(
    "y", [CLEAN, np.round(4 * CLEAN), 1e-120 * CLEAN, CLEAN[:1], CLEAN[:3, :3]], ids=range(5)
)
@pytest.mark.filterwarnings("error")
def test_a_clean_image_has_no_problem(y):
    fit = nsgrid.fit(y, regions=None)
    found = fit.diagnose()
    assert (found.problems, found.outliers.sum()) == ({}, 0)
    assert "Problem" not in fit.summary()


@pytest.mark.parametrize("size", [1.8, 60])
def test_outliers_are_marked_and_their_neighbours_are_not(size):
    planted = np.zeros(SHAPE, bool)
    planted[[0, 9, 20, 20, 33], [0, 40, 10, 11, 25]] = True
    fit = nsgrid.fit(CLEAN + size * planted * (1 + np.indices(SHAPE)[0] / 40), regions=None)
    found = fit.diagnose()
    assert_array_equal(found.outliers, planted)
    assert "5 pixels" in found.problems["outliers"]
    assert size < 10 or "Problem (outliers)" in fit.summary()


@pytest.mark.parametrize(
    ("name", "y", "options", "words"),
    [
        ("stripes", CLEAN + OFFSETS[:40, None], {}, "--stripes rows"),
        ("stripes", CLEAN + OFFSETS, {"shared": QuasiMatern() + Stripes()}, "--stripes columns"),
        ("clipping", np.maximum(CLEAN, -1.5), {}, "least value, -1.5"),
        (
            "anisotropy",
            Covariance(SHAPE, shared=Matern(1, 5, 1, 0.01, 0.4, 0)).sample(rng=0),
            {},
            "semivariance from row to row is",
        ),
        ("variogram", CLEAN, {"shared": QuasiMatern(20, 4, 1, 0.2)}, "too wide"),
        ("variogram", CLEAN, {"shared": QuasiMatern(0.1, 4, 1, 0.001)}, "too narrow"),
    ],
)
def test_a_planted_problem_is_named_here_and_in_the_summary(name, y, options, words):
    fit = nsgrid.fit(y, regions=None, **options)
    assert words in fit.diagnose().problems[name]
    assert f"Problem ({name})" in fit.summary()


def test_the_remedies_work():
    assert not diagnose(CLEAN + OFFSETS, shared=QuasiMatern() + Stripes(along="columns")).problems
    y = Covariance(SHAPE, shared=QuasiMatern(1, 5, 1, 0.01, 0.4, 0.8)).sample(rng=0)
    assert list(diagnose(y).problems) == ["anisotropy"]
    assert not diagnose(y, shared=QuasiMatern(anisotropy=None, angle=None)).problems


def test_a_boundary_that_is_a_pixel_out_makes_no_outliers():
    sides = np.indices(SHAPE)[1] // 27
    local = [QuasiMatern(1, 6, 1.5, 0.001), QuasiMatern(1, 2, 0.5, 0.05)]
    y = Covariance(SHAPE, local=local, regions=sides).sample(rng=0)
    sides[::8, 27] = 0
    found = diagnose(y, regions=sides, shared=None, local=local)
    assert np.abs(found.residuals).max() > 8
    assert not found.outliers.any()


def test_a_dataarray_gets_dataarrays():
    xarray = pytest.importorskip("xarray")
    y = xarray.DataArray(CLEAN.T, dims=("x", "y"), attrs={"units": "K"})
    found = diagnose(y, shared=FIELD)
    assert found.residuals.dims == found.outliers.dims == ("x", "y")
    assert "units" not in found.residuals.attrs
    assert_allclose(found.residuals.T, diagnose(CLEAN, shared=FIELD).residuals)


def test_a_profile_across_the_lines_is_anisotropy_and_not_stripes():
    profile = 3 * np.sin(np.arange(SHAPE[0]) / 2)[:, None]
    problems = diagnose(CLEAN + profile).problems
    assert "stripes" not in problems
    assert "from row to row is" in problems["anisotropy"]


def test_a_spike_that_the_covariate_explains_is_no_outlier():
    x = Covariance(SHAPE, shared=FIELD).sample(rng=2)
    x[12, 30] += 40
    y = CLEAN + x
    y[25, 8] += 40
    assert np.argwhere(diagnose(y, covariates=x).outliers).tolist() == [[25, 8]]


def test_a_misfit_names_the_reported_semivariances_that_it_spoils():
    y = Covariance(SHAPE, shared=QuasiMatern(1, 1, 1, 0.5)).sample(rng=0)
    problems = diagnose(y, shared=QuasiMatern(1, 1, 1, 0.5) + Matern(9, 3, 3, 0)).problems
    assert "Do not rely on semivariance_4 or semivariance_16." in problems["variogram"]


def test_the_commands_summary_has_outliers_that_only_the_model_reveals(tmp_path, capsys):
    y = CLEAN.copy()
    y[3::6, 4::9] += 1.3
    np.save(tmp_path / "y.npy", y)
    assert "Problem (outliers)" not in nsgrid.fit(y, regions=None).summary()
    main(["fit", str(tmp_path / "y.npy"), "--regions", "none"])
    assert "Problem (outliers)" in capsys.readouterr().out
