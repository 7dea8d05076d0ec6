import itertools
import pickle

import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import xarray

import nsgrid
from nsgrid import Matern
from nsgrid.datasets import make_scene, observed_pixels
from nsgrid.prediction import _members, hold_outs, score_errors

SMALL = make_scene("medium", (24, 30), gaps="clouds")


def score(prediction, truth, where):
    mean, std = prediction
    return score_errors((mean - truth)[where], std[where])


@pytest.fixture(scope="module")
def small():
    return nsgrid.fill(SMALL.y, threads=1)


def test_fill_keeps_the_data_and_says_what_it_chose(small):
    mean, std = copy = pickle.loads(pickle.dumps(small))
    seen = SMALL.observed
    assert np.array_equal(mean[seen], SMALL.y[seen])
    assert np.array_equal(std > 0, ~seen)
    assert np.isfinite(copy).all()
    assert copy.mean is mean
    assert copy.std is std
    assert copy.converged
    assert "Matern(variance=" in copy.description


def test_fill_comes_close_to_the_true_model():
    kernel = Matern(4, 12, 0.5, 0.05, 0.4, 0.6)
    truth = 20 + nsgrid.Covariance((90, 110), shared=kernel).sample(rng=1)
    gaps = ~observed_pixels(truth.shape, "clouds", 2)
    y = np.where(gaps, np.nan, truth)
    best = score(nsgrid.fit(y, regions=None, shared=kernel).predict(), truth, gaps)
    found = score(nsgrid.fill(y), truth, gaps)
    assert found.rmse < 1.03 * best.rmse
    assert found.crps < 1.03 * best.crps
    assert 0.92 < found.coverage < 0.98


def test_the_std_follows_the_texture():
    shape = 80, 100
    rough = np.indices(shape)[1] >= 50
    kernels = [Matern(0.1, 3, 0.5, 0), Matern(2.5, 3, 0.5, 0)]
    truth = nsgrid.Covariance(shape, local=kernels, regions=rough).sample(rng=0)
    gaps = ~observed_pixels(shape, "clouds", 1)
    filled = nsgrid.fill(np.where(gaps, np.nan, truth))
    for part in (rough, ~rough):
        assert 0.91 < score(filled, truth, gaps & part).coverage < 0.99
    assert np.median(filled.std[gaps & rough]) > 3 * np.median(filled.std[gaps & ~rough])


@pytest.mark.parametrize("spacing", [1, (-2, 2)])
def test_the_mean_follows_curved_ridges(spacing):
    rng = np.random.default_rng(0)
    profile = scipy.ndimage.gaussian_filter1d(rng.normal(size=400), 6)
    radius = np.hypot(*(np.indices((70, 70)) - 34.5))
    truth = np.interp(4 * radius, np.arange(400), profile) + 0.01 * rng.normal(size=radius.shape)
    gaps = ~observed_pixels(truth.shape, "clouds", 1)
    y = np.where(gaps, np.nan, truth)
    stationary = score(nsgrid.fit(y, regions=None).predict(), truth, gaps)
    assert score(nsgrid.fill(y, spacing=spacing), truth, gaps).rmse < 0.9 * stationary.rmse


def test_units_and_spacing_do_not_matter(small):
    mean, std = nsgrid.fill(1e-20 * (SMALL.y + 1000), spacing=30)
    np.testing.assert_allclose(1e20 * mean - 1000, small.mean, atol=2e-3)
    np.testing.assert_allclose(1e20 * std, small.std, rtol=5e-3)


def test_threads_change_no_bit_and_progress_rises():
    y, done = make_scene("mild", (64, 80), gaps="clouds").y, []
    two = nsgrid.fill(y, threads=2, progress=lambda stage, share: done.append(share))
    assert np.array_equal(nsgrid.fill(y, threads=1), two)
    assert np.diff(done).min() > -1e-12
    assert done[-1] == 1


def test_covariates_are_used_and_their_gaps_reported(small):
    covariate = np.random.default_rng(0).normal(size=SMALL.y.shape)
    y = SMALL.y + 50 * covariate
    lost, kept = (tuple(np.argwhere(where)[7]) for where in (~SMALL.observed, SMALL.observed))
    expected = small.mean + 50 * covariate
    covariate[lost] = covariate[kept] = np.nan
    with pytest.warns(UserWarning, match="lack a covariate|left out") as caught:
        filled = nsgrid.fill(y, covariates={"height": covariate})
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert np.argwhere(np.isnan(filled.mean) | np.isnan(filled.std)).tolist() == [list(lost)]
    assert filled.mean[kept] == y[kept]
    assert np.nanstd(filled.mean - expected) < 0.1
    assert "height" in filled.description


def test_description_says_when_no_gap_has_the_covariates():
    with pytest.warns(UserWarning, match="lack a covariate"):
        filled = nsgrid.fill(SMALL.y, covariates=SMALL.y**2)
    assert filled.description == "Every gap lacks a covariate."


def test_a_data_array_stays_one(small):
    coords = {"y": np.arange(24.0), "x": 5 + np.arange(30.0)}
    mean, std = nsgrid.fill(xarray.DataArray(SMALL.y, coords, attrs={"units": "K"}))
    assert np.array_equal((mean, std), small)
    assert np.array_equal(std.x, coords["x"])
    assert std.units == "K"


@pytest.mark.parametrize("shape", [(2, 3), (1, 500), (40, 1), (9, 9), (3, 140)])
@pytest.mark.parametrize("kind", ["plane", "step", "noise"])
@pytest.mark.filterwarnings("ignore:.*pass a limit")
def test_odd_shapes_and_degenerate_images(shape, kind):
    ramp = np.indices(shape).sum(axis=0).astype(float)
    noise = np.random.default_rng(0).normal(size=shape)
    truth = {"plane": ramp, "step": 1.0 * (ramp > ramp.mean()), "noise": noise}[kind]
    gaps = np.arange(truth.size).reshape(shape) % 7 == 2
    mean, std = nsgrid.fill(np.ma.masked_array(truth, gaps))
    assert np.isfinite(std).all()
    assert std[gaps].min() > 0
    # Against filling with the data's mean: nothing beats it on noise, and five pixels show little.
    shares = {"plane": 0.02, "step": 0.6} if truth.size > 6 else {"plane": 0.3, "step": 1}
    baseline = np.linalg.norm(truth[gaps] - truth[~gaps].mean())
    assert np.linalg.norm(mean - truth) < shares.get(kind, 1.15) * baseline


def test_nothing_to_fill():
    filled = nsgrid.fill(np.ones((3, 4)))
    assert np.array_equal(filled, (np.ones((3, 4)), np.zeros((3, 4))))
    assert "no gap" in filled.description


def test_a_failure_to_converge_is_said(monkeypatch):
    monkeypatch.setattr(_members, "_MOST_EVALUATIONS", 0)
    with pytest.warns(RuntimeWarning, match="None of fill's models converged"):
        filled = nsgrid.fill(SMALL.y)
    assert not filled.converged
    assert "stopped short" in filled.description


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([[1, 2, np.nan]], {}, "needs at least"),
        (np.full((3, 3), np.nan), {}, "all gaps"),
        (np.ones(5), {}, "must be a grid"),
        (SMALL.y, {"spacing": 0}, "must not be 0"),
        (SMALL.y, {"covariates": np.ones((3, 3))}, "must match the grid"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        nsgrid.fill(y, **options)


def test_scores_match_their_definitions():
    errors, std = np.array([0.3, -2.5, 1.0, 0.0]), np.array([0.5, 1.0, 0.0, 2.0])
    scores = score_errors(errors, std)
    x = np.linspace(-20, 20, 400_001)[:, None]
    forecast = scipy.stats.norm.cdf(x, scale=np.maximum(std, 1e-12))
    assert scores.crps == pytest.approx(40 * np.mean((forecast - (x >= errors)) ** 2), rel=1e-3)
    assert scores.interval_score == pytest.approx((3.92 * 3.5 + 40 * (0.54 + 1)) / 4, rel=1e-4)
    assert (scores.mae, scores.coverage, scores.n_pixels) == (0.95, 0.5, 4)
    assert scores.rmse == pytest.approx(np.sqrt(7.34 / 4))


@pytest.mark.parametrize("share", [0, 0.001, 0.02, 0.3, 0.95])
def test_hold_outs_hide_a_fair_part_of_the_data(share):
    rng = np.random.default_rng(0)
    observed = rng.random((40, 60)) >= share
    for hidden in itertools.islice(hold_outs(observed, rng), 5):
        assert not (hidden & ~observed).any()
        assert 0.01 <= hidden.sum() / observed.sum() <= 0.5


def test_hold_outs_have_the_shape_of_the_gaps():
    observed = np.indices((60, 50))[0] % 20 > 3
    hidden = next(hold_outs(observed, np.random.default_rng(0)))
    assert np.array_equal(hidden.any(axis=1), hidden.all(axis=1))


def test_cross_validation_scores_only_what_it_hid():
    seen = []

    def zeros(image, *, width):
        seen.append(SMALL.y[np.isnan(image) & SMALL.observed])
        return np.zeros_like(image), np.full(image.shape, width)

    scores = nsgrid.cross_validate(SMALL.y, method=zeros, folds=2, width=0.7)
    hidden = np.concatenate(seen)
    assert len(seen) == 2
    assert scores == score_errors(-hidden, np.full(len(hidden), 0.7))


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y")])
@pytest.mark.parametrize("form", [lambda grid: grid, np.asarray, lambda grid: grid[::-1]])
def test_cross_validation_gives_any_method_the_coordinates(order, form):
    values = SMALL.y[:, :24]  # Square, so that a swap of the axes would pass unseen.
    y = xarray.DataArray(values, coords={"y": -30 * np.arange(24), "x": 30 * np.arange(24)})

    def krige(image, form=np.asarray, **options):
        fit = nsgrid.fit(image, regions=None, shared=Matern(1, 90, 1, 0.1, 0.3, 0.5), **options)
        return [form(grid) for grid in fit.predict()]

    found = nsgrid.cross_validate(y.transpose(*order), method=krige, folds=1, form=form)
    assert found == nsgrid.cross_validate(values, method=krige, folds=1, spacing=(-30, 30))


def test_an_error_in_a_fold_says_what_was_hidden():
    with pytest.raises(ValueError, match="of the 4 pixels hidden"):
        nsgrid.cross_validate([[1, 2, np.nan, 4, 3]])


def test_cross_validation_of_fill():
    scores = nsgrid.cross_validate(SMALL.y, folds=2)
    assert scores.rmse < 0.9 * np.nanstd(SMALL.y)
    assert 0.85 < scores.coverage <= 1
    assert f"RMSE {scores.rmse:.4g}" in str(scores)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": 0}, ValueError, "at least 1"),
        ({"method": "linear"}, TypeError, "must be a function"),
        ({"method": lambda y: y}, TypeError, "must give the pair"),
        ({"method": lambda y: (y, y)}, ValueError, "must fill every gap"),
        ({"method": lambda y: (y[1:], y)}, ValueError, "must match the grid"),
        ({"covariates": np.where(SMALL.observed, np.nan, 1)}, ValueError, "one to hide"),
    ],
)
def test_cross_validation_refuses(options, error, message):
    with pytest.raises(error, match=message):
        nsgrid.cross_validate(SMALL.y, **options)
