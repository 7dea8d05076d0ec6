"""Land, bounds, zeros, wild pixels, sparse counts, scan lines and constant layers."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.interpolate
import scipy.ndimage
import scipy.stats
import xarray
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nsgrid
from nsgrid import Covariance, Matern
from nsgrid._data.transforms import (
    count_sizes,
    exponential,
    knee_of,
    logarithm,
    lognormal_moments,
)
from nsgrid._data.where import wanted_pixels
from nsgrid.datasets import observed_pixels
from nsgrid.io import undeclared_nodata
from nsgrid.prediction import Bounds, bounded, hold_outs, score_errors, wild_in_stack, wild_pixels

SHAPE = 24, 30
KERNEL = Matern(1, 3, 1.5, 0.02)
FIELD = Covariance(SHAPE, shared=KERNEL).sample(rng=0)
CLOUDS = ~observed_pixels(SHAPE, "clouds", 0)
RAIN = 10 * np.maximum(FIELD - np.median(FIELD), 0)
LAND = np.indices(SHAPE)[1] >= 21
HOLE = np.zeros(SHAPE, bool)
HOLE[8:13, 5:11] = True
COAST = np.where(LAND | HOLE, np.nan, FIELD)
NORMAL = scipy.stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


def hide(values, gaps=CLOUDS):
    return np.where(gaps, np.nan, values)


def test_land_stays_empty_and_takes_no_part():
    sea = nsgrid.fill(COAST[:, :21])
    for where in ~LAND, "holes", np.where(LAND, np.nan, 255):
        filled = np.array(nsgrid.fill(COAST, where=where))
        assert np.isnan(filled[:, LAND]).all()
        assert_array_equal(filled[..., :21], sea)
    assert "No gap is among" in nsgrid.fill(COAST, where=np.zeros(SHAPE, bool)).description


def test_a_mask_goes_by_its_coordinates():
    y = xarray.DataArray(COAST, {"y": np.arange(24), "x": np.arange(30)})
    mean, _ = nsgrid.fill(y, where=y.copy(data=HOLE).T[::-1])
    assert_array_equal(np.isnan(mean), LAND)


def test_holes_on_a_cylinder():
    gaps = np.zeros((6, 8), bool)
    gaps[1, 0] = gaps[3, 0] = gaps[3:, 7] = True
    assert not (wanted_pixels("holes", gaps) & gaps).any()
    assert np.argwhere(wanted_pixels("holes", gaps, (False, True)) & gaps).tolist() == [[1, 0]]


def test_the_check_hides_only_gaps_that_matter():
    def method(image, where):
        hidden = np.isnan(image) & ~np.isnan(COAST)
        assert_array_equal(where & np.isnan(image), hidden | HOLE)
        assert hidden.sum() < 3 * HOLE.sum()
        return FIELD, np.ones(SHAPE)

    assert nsgrid.cross_validate(COAST, method=method, where="holes", folds=5).rmse == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "sea"}, 'must be "holes"'),
        ({"where": LAND[1:]}, "must match the grid"),
        ({"where": 2 * LAND}, "must be True or False"),
        ({"bounds": 0}, "must be a pair"),
        ({"bounds": (1, 1)}, "must be below"),
        ({"bounds": (np.nan, 1)}, "bounds"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        nsgrid.fill(COAST, **options)


def test_bounds_keep_rain_from_going_negative():
    with pytest.warns(UserWarning, match=r"pass bounds=\(0, None\), or --bounds=0,\.") as caught:
        free = nsgrid.fill(hide(RAIN))
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        mean, std = nsgrid.fill(hide(RAIN), bounds=(0, None))
        assert_array_equal(nsgrid.fill(hide(RAIN), bounds=(None, None)), free)
    assert_array_equal(mean, np.maximum(free.mean, 0))
    assert (std <= free.std).all()
    assert std[free.mean < 0].max() < free.std[free.mean < 0].max()


def test_measured_values_outside_the_bounds_stay():
    with pytest.warns(UserWarning, match="measured values lie outside the bounds"):
        mean, _ = nsgrid.fill(hide(FIELD), bounds=(-0.5, 0.5))
    assert_array_equal(mean[~CLOUDS], FIELD[~CLOUDS])
    assert np.abs(mean[CLOUDS]).max() == 0.5


@given(st.floats(-4, 4), st.floats(0.01, 3), st.sampled_from([0.1, 2, np.inf]))
def test_a_bounded_std_is_the_error_or_covers_95_percent(centre, spread, high):
    (mean,), (std,) = bounded(np.array([centre]), np.array([spread]), Bounds(0, high))
    errors = np.abs(np.clip(centre + spread * NORMAL, 0, high) - mean)
    assert 0 <= mean <= high
    assert std <= spread * (1 + 1e-9)
    assert std >= np.sqrt(np.mean(errors**2)) - 1e-3 * spread
    assert np.mean(errors <= 1.96 * std) > 0.949


@pytest.mark.parametrize("conditional", [True, False])
def test_bounded_draws_keep_their_mean(conditional):
    fit = nsgrid.fit(hide(RAIN, CLOUDS | LAND), regions=None, shared=Matern(16, 2, 0.5, 1))
    draws = fit.simulate(200, conditional=conditional, where=~LAND, bounds=(0, None), rng=0)
    mean, std = fit.predict(where=~LAND, bounds=(0, None))
    assert_array_equal(np.isnan([*draws, mean, std]), [LAND] * 202)
    assert np.nanmin(draws) == np.nanmin(mean) == 0
    gaps = CLOUDS & ~LAND
    expected = mean[gaps].mean() if conditional else fit.parameters["mean.intercept"].value
    assert draws[:, gaps].mean() == pytest.approx(expected, rel=0.06)
    assert (draws[:, ~CLOUDS & ~LAND] == RAIN[~CLOUDS & ~LAND]).all() == conditional


def test_draws_without_noise_have_the_moments_of_the_denoised_field():
    fit = nsgrid.fit(hide(FIELD), regions=None, shared=Matern(1, 3, 1.5, 0.5))
    mean, std = fit.predict(noise=False)
    scores = (fit.simulate(200, noise=False, rng=0) - mean) / std
    assert np.abs(scores.mean(axis=0)).max() < 0.35
    assert_allclose([scores[:, CLOUDS].std(), scores[:, ~CLOUDS].std()], 1, atol=0.05)
    steps = np.diff(fit.simulate(50, conditional=False, noise=False, rng=0))
    assert steps.var() == pytest.approx(2 * (1 - Matern(1, 3, 1.5, 0)(0, 1)), rel=0.1)


def test_wild_pixels_do_not_steer_the_fill():
    y, edge = hide(FIELD, HOLE), (7, 7)
    y[edge], y[20:22, 20:22], y[0, 29] = 4095, 65535, -100
    filled = nsgrid.fill(y)
    assert_array_equal(filled.mean[~HOLE], y[~HOLE])
    assert not filled.std[~HOLE].any()
    assert "6 isolated wild pixels" in filled.description
    errors = [(each.mean - FIELD)[HOLE] for each in (filled, nsgrid.fill(hide(FIELD, HOLE)))]
    assert np.linalg.norm(errors[0]) < 1.3 * np.linalg.norm(errors[1])


def test_what_stands_out_in_several_layers_is_wild_only_if_extreme():
    stack = np.array([FIELD, -FIELD, FIELD * np.nan])
    stack[0, 4, 4] += 8
    stack[:, 12, 8] += 8
    stack[:, 18, 20] += 800
    assert np.argwhere(wild_in_stack(stack)).tolist() == [[0, 4, 4], [0, 18, 20], [1, 18, 20]]


def test_features_are_not_wild():
    rng = np.random.default_rng(0)
    line, step = FIELD + 100 * np.eye(*SHAPE), FIELD + 100 * LAND
    for image in line[3:-3], step, rng.poisson(0.01, SHAPE), rng.normal(size=(300, 300)):
        assert not wild_pixels(1.0 * image)[2:-2].any()
    spike = np.zeros(SHAPE)
    spike[5, 5] = 50
    covariate = rng.normal(size=SHAPE) + spike
    assert wild_pixels(FIELD + 3 * covariate).sum() == 1
    assert not wild_pixels(FIELD + 3 * covariate, {"x": covariate}).any()
    assert wild_pixels(hide(FIELD + spike, (rng.random(SHAPE) < 0.8) & (spike == 0)))[5, 5]


@pytest.mark.parametrize("rate", [0.01, 0.03])
def test_the_std_of_sparse_counts_matches_the_error(rate):
    counts = np.random.default_rng(0).poisson(rate, (48, 60))
    gaps = ~observed_pixels(counts.shape, "clouds", 0)
    _, std = nsgrid.fill(hide(counts, gaps), bounds=(0, None))
    assert 0.6 < np.sqrt(np.mean(std[gaps] ** 2) / rate) < 1.5


@pytest.mark.parametrize("truth", [np.arange(500.0), 1.0 * (np.arange(500) > 211)])
def test_the_std_allows_for_a_lone_edge(truth):
    gaps = np.arange(500) % 7 == 2
    mean, std = nsgrid.fill(hide(truth, gaps)[None], bounds=(None, None))
    assert (np.abs(mean - truth) <= 6 * std).all()


@pytest.mark.parametrize("turned", [False, True])
def test_offsets_between_scan_lines_are_covered(turned):
    truth = Covariance((60, 40), shared=Matern(1, 5, 1.5, 0.01)).sample(rng=0)
    truth += 0.3 * np.random.default_rng(0).normal(size=(60, 1))
    gaps = np.indices(truth.shape)[0] % 2 == 1
    truth, gaps = (each.T if turned else each for each in (truth, gaps))
    for hidden in itertools.islice(hold_outs(~gaps, np.random.default_rng(0)), 4):
        assert_array_equal(hidden.any(axis=1 - turned), hidden.all(axis=1 - turned))
    mean, std = nsgrid.fill(hide(truth, gaps))
    assert score_errors((mean - truth)[gaps], std[gaps]).coverage > 0.88


def test_a_constant_layer_is_filled_with_its_constant():
    for value in 0, 0.1:
        filled = nsgrid.fill(hide(value))
        assert_array_equal(filled, [np.full(SHAPE, value), np.zeros(SHAPE)])
        assert f"are all {value}" in filled.description
    assert_allclose(nsgrid.fill(hide(3 * FIELD + 1), covariates=FIELD).mean, 3 * FIELD + 1)


@given(st.floats(-3, 3), st.floats(0, 1), st.sampled_from([0.25, 7.0]))
def test_the_started_logarithm_and_its_moments(centre, spread, knee):
    assert_allclose(exponential(logarithm(RAIN, knee)[0], knee), RAIN, atol=1e-12)
    logs = centre + spread * NORMAL
    values = np.where(logs > np.log(knee), np.exp(logs), knee * (1 + logs - np.log(knee)))
    mean, std = lognormal_moments(np.array([centre]), np.array([spread]), knee)
    assert_allclose([*mean, *std], [values.mean(), values.std()], rtol=0.02, atol=1e-3)


def test_the_knee_rises_with_the_number_of_zeros():
    values = np.arange(1.0, 1001)
    knees = [knee_of(count_sizes(np.r_[np.zeros(n), values, np.nan])) for n in (0, 2, 100, 5000)]
    assert_allclose(knees, [0, 2, 100, 250], rtol=0.1)


@pytest.mark.parametrize("marker", [0, -8888, -10000, -1e10, 20000])
def test_markers_far_from_the_data_are_noticed(marker):
    image = np.where(np.indices(SHAPE)[0] % 6 == 2, marker, np.round(9000 + 300 * FIELD))
    (message,) = undeclared_nodata(image)
    assert f"--nodata={marker:.7g} " in message


def test_real_zeros_and_classes_are_no_markers():
    counts = np.random.default_rng(0).poisson(np.exp(2 * FIELD))
    hot = np.where(scipy.ndimage.binary_erosion(HOLE, iterations=2), 4095, FIELD)
    for image in RAIN, np.where(RAIN < 0.2, 0, RAIN), counts, 255 * LAND, 100 * LAND + HOLE, hot:
        assert not list(undeclared_nodata(1.0 * image))


def test_element_maps_beat_linear_interpolation(data_folder):
    iron = np.load(data_folder / "xrf_bone_cls.npz")["Fe"].astype(float)
    gaps = ~observed_pixels(iron.shape, "clouds", 2)
    linear = scipy.interpolate.griddata(np.argwhere(~gaps), iron[~gaps], np.argwhere(gaps))
    inside, found = ~np.isnan(linear), nsgrid.fill(hide(iron, gaps)).mean[gaps]
    assert np.abs(found - iron[gaps])[inside].mean() < np.abs(linear - iron[gaps])[inside].mean()
