"""`fill` and `cross_validate` on stacks."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nsgrid
from nsgrid import Covariance, Matern, QuasiMatern
from nsgrid._data.geometry import Geometry
from nsgrid.prediction import stacks
from nsgrid.prediction.stacks import _between, _borrowing, _folds, _ridge, _together, _view

SHAPE = 26, 31
pytestmark = pytest.mark.filterwarnings("ignore:.*pass a limit")


def fields(count, seed, kernel=Matern(1, 3, 1.0, 0), shape=SHAPE):  # noqa: B008
    return Covariance(shape, shared=kernel, threads=1).sample(count, rng=seed)


def clouds(count, seed, share=0.25, shape=SHAPE):
    heights = fields(count, seed, QuasiMatern(1, 3, 1), shape)
    return heights > np.quantile(heights, 1 - share, axis=(1, 2), keepdims=True)


def rmse(mean, truth, where):
    return np.sqrt(np.mean((mean - truth)[where] ** 2))


def coverage(filled, truth, where):
    return np.mean((np.abs(filled.mean - truth) <= 1.96 * filled.std)[where])


# Four dates of one ground, each with a little weather and a level of its own.
TRUTH = fields(1, 0) + 0.2 * fields(4, 1) + np.array([0, 1, 2, 3])[:, None, None]
GAPS = clouds(4, 2)
Y = np.where(GAPS, np.nan, TRUTH)


@pytest.fixture(scope="module", autouse=True)
def one_fold():
    """More folds repeat the same code."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_together, "_MOST_FOLDS", 1)
        yield


@functools.cache
def usual():
    return nsgrid.fill(Y, threads=1)


def test_layers_fill_each_other():
    filled = usual()
    np.testing.assert_array_equal(filled.mean[~GAPS], TRUTH[~GAPS])
    assert not filled.std[~GAPS].any()
    assert rmse(filled.mean[0], TRUTH[0], GAPS[0]) < 0.5 * rmse(
        nsgrid.fill(Y[0]).mean, TRUTH[0], GAPS[0]
    )
    assert 0.88 < coverage(filled, TRUTH, GAPS) < 0.995
    assert filled.converged
    assert filled.description.startswith("Filled 4 of 4 layers")


def test_threads_change_no_bit_and_progress_rises():
    shares = []
    filled = nsgrid.fill(Y, threads=3, progress=lambda stage, done: shares.append(done))
    np.testing.assert_array_equal(filled, usual())
    assert np.all(np.diff(shares) > -1e-12)
    assert shares[-1] == 1


def test_units_and_the_order_of_times_do_not_matter():
    order = [2, 0, 3, 1]
    scales = np.array([1e-9, 1, 1e12, 30])[:, None, None]
    mean, std = nsgrid.fill(list((Y * scales)[order]), times=order)
    np.testing.assert_allclose(mean / scales[order], usual().mean[order], atol=2e-3)
    np.testing.assert_allclose(std / scales[order], usual().std[order], atol=2e-3)


def test_dataarrays_keep_their_form():
    xr = pytest.importorskip("xarray")
    dates = np.datetime64("2020-01-01", "ns") + np.arange(4) * np.timedelta64(1, "D")
    cube = xr.DataArray(Y, dims=("time", "y", "x"), coords={"time": dates}, name="t")
    turned = cube.transpose("x", "time", "y")[:, ::-1]
    filled = nsgrid.fill(turned)
    expected = cube.copy(data=usual().mean).transpose("x", "time", "y")[:, ::-1]
    xr.testing.assert_identical(filled.mean, expected)
    assert "2020-01-03 (25.1% gaps)" in filled.description


def test_a_gap_in_all_bands_is_filled_as_well_as_alone():
    gaps = np.broadcast_to(GAPS[0], (2, *SHAPE))
    y = np.where(gaps, np.nan, TRUTH[:2])
    filled, (mean, std) = nsgrid.fill(y), nsgrid.fill(y[0])
    assert rmse(filled.mean[0], TRUTH[0], gaps[0]) < 1.03 * rmse(mean, TRUTH[0], gaps[0])
    assert filled.std[0].mean() == pytest.approx(std.mean(), rel=0.2)


def test_the_std_is_wider_where_no_layer_sees():
    y = Y.copy()
    y[:, 8:16, 10:18] = np.nan
    std = nsgrid.fill(y).std
    assert std[:, 11:13, 13:15].mean() > 2.5 * np.median(usual().std[GAPS])


def test_missing_layers_are_interpolated_in_time():
    times = np.array([0, 1, 2, 2, 9, 10, 12, 7, 11.5])
    truth = fields(1, 3) + times[:, None, None] * (1 + 0.3 * fields(1, 4)) + 0.02 * fields(9, 5)
    truth[8] += 3
    y = truth.copy()
    y[7:] = np.nan
    y[8, ::12, ::12] = truth[8, ::12, ::12]
    filled = nsgrid.fill(y, times=times)
    # The second one's nine pixels show that its level is off the trend.
    for layer in (7, 8):
        assert rmse(filled.mean[layer], truth[layer], np.isnan(y[layer])) < 0.3
    assert coverage(filled, truth, np.isnan(y)) > 0.9
    assert filled.std[7:].max() < 2


def test_a_nearly_missing_band_keeps_its_own_units():
    truth = TRUTH * np.array([1, 1, 1, -1e-4])[:, None, None]
    y = truth.copy()
    y[3] = np.nan
    y[3, ::8, ::8] = truth[3, ::8, ::8]
    filled = nsgrid.fill(y)
    assert rmse(filled.mean, truth, np.isnan(y)) < 0.6 * truth[3].std()
    assert coverage(filled, truth, np.isnan(y)) > 0.8


def test_constant_and_copied_layers():
    y = np.where(GAPS[:3], np.nan, [TRUTH[0], np.full(SHAPE, 7), 2 * TRUTH[0]])
    y[2] = 2 * TRUTH[0]
    mean, std = nsgrid.fill(y)
    assert (mean[1] == 7).all()
    assert not std[1].any()
    np.testing.assert_allclose(mean[0], TRUTH[0], atol=1e-3)
    assert std[0].max() < 0.05


def test_one_layer_is_an_image():
    np.testing.assert_array_equal(np.array(nsgrid.fill(Y[:1]))[:, 0], nsgrid.fill(Y[0]))


def test_covariates_for_all_layers_and_for_each():
    ground, weather = fields(1, 6)[0], fields(4, 7)
    truth = TRUTH + np.array([3, -2, 1, 0])[:, None, None] * ground + 3 * weather
    lost = tuple(np.argwhere(GAPS)[0])
    weather[lost] = np.nan
    with pytest.warns(UserWarning, match="1 pixels lack a covariate"):
        mean, _ = nsgrid.fill(np.where(GAPS, np.nan, truth), covariates={"a": ground, "b": weather})
    assert np.argwhere(np.isnan(mean)).tolist() == [list(lost)]
    assert rmse(mean, truth, GAPS & ~np.isnan(mean)) < 1.3 * rmse(usual().mean, TRUTH, GAPS)


def test_where_and_bounds():
    where = np.zeros(Y.shape, bool)
    where[1, :, :20] = True
    mean, std = nsgrid.fill(np.maximum(Y, 1), where=where, bounds=(1, None))
    np.testing.assert_array_equal(np.isnan(mean), GAPS & ~where)
    np.testing.assert_array_equal(np.isnan(std), GAPS & ~where)
    assert np.nanmin(mean) == 1
    assert rmse(mean, np.maximum(TRUTH, 1), GAPS & where) < 0.25


def test_a_periodic_stack_is_filled_across_its_seam():
    wave = np.sin(np.arange(32) * np.pi / 8 + 1) * np.cos(np.arange(12) / 5)[:, None]
    truth = wave + 0.01 * np.random.default_rng(0).standard_normal((2, 12, 32))
    y = truth.copy()
    y[:, :, :4] = np.nan
    assert rmse(nsgrid.fill(y, periodic="x").mean, truth, np.isnan(y)) < 0.1


def test_a_layer_draws_on_a_window_of_layers(monkeypatch):
    monkeypatch.setattr(_together, "LAYER_REACH", 1)
    y = np.concatenate([Y[:1], TRUTH[1:], TRUTH, TRUTH[:1]])
    other = y.copy()
    other[4:] = fields(5, 8)
    np.testing.assert_array_equal(nsgrid.fill(y).mean[0], nsgrid.fill(other).mean[0])


@settings(max_examples=12)
@given(
    st.tuples(st.integers(1, 4), st.sampled_from([1, 2, 7, 12]), st.sampled_from([8, 13, 40])),
    st.sampled_from(["noise", "counts", "plane"]),
    st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore:None of fill's models")
def test_odd_stacks_are_filled_whole(shape, kind, seed):
    rng = np.random.default_rng(seed)
    y = {
        "noise": rng.standard_normal(shape),
        "counts": rng.poisson(0.05, shape).astype(float),
        "plane": np.indices(shape).sum(axis=0).astype(float),
    }[kind]
    gaps = rng.random(shape) < rng.choice([0.02, 0.4, 0.9, 1], (shape[0], 1, 1))
    gaps[0, 0, :6] = False
    mean, std = nsgrid.fill(np.where(gaps, np.nan, y), times=rng.integers(3, size=shape[0]))
    np.testing.assert_array_equal(mean[~gaps], y[~gaps])
    assert np.abs(mean).max() <= 5 * np.abs(y).max()
    assert (np.isfinite(std) & (std >= 0)).all()


def test_bad_input():
    with pytest.raises(ValueError, match="y is not a stack"):
        nsgrid.fill(Y[0], times=[1])
    with pytest.raises(ValueError, match="one grid for all layers"):
        nsgrid.fill(Y, where=GAPS[:2])
    with pytest.raises(MemoryError, match="1,000,000 layers of 1000×1000"):
        nsgrid.fill(np.broadcast_to(0.0, (10**6, 1000, 1000)))


def test_cross_validate_scores_a_stack():
    scores = nsgrid.cross_validate(Y, folds=2, times=[1, 2, 4, 8])
    assert scores.rmse == pytest.approx(rmse(usual().mean, TRUTH, GAPS), rel=0.5)
    assert scores.coverage > 0.85


def test_layers_with_the_same_gaps_are_hidden_together():
    observed = ~GAPS[[0, 1, 0, 2]]
    wanted = np.ones_like(observed)
    assert _folds.gap_groups(observed, wanted) == [0, 1, 0, 3]
    masks = stacks.hold_outs_in_turn(observed, np.random.default_rng(0), wanted, 3)
    first, second, third = next(masks), next(masks), next(masks)
    np.testing.assert_array_equal(first[0], first[2])
    hidden = [np.flatnonzero(mask.any(axis=(1, 2))).tolist() for mask in (first, second, third)]
    assert hidden == [[0, 2], [1], [3]]
    assert not ((first | second | third) & ~observed).any()


def test_cokriging_and_leaving_a_lender_out_match_dense_algebra():
    rng = np.random.default_rng(0)
    correlation, misses = np.corrcoef(rng.standard_normal((4, 9))), rng.standard_normal((1, 3))

    def dense(kept):
        matrix = correlation[1:, 1:][np.ix_(kept, kept)] + 1e-3 * np.eye(len(kept))
        return correlation[0, 1:][kept] @ np.linalg.solve(matrix, misses[0, kept])

    detail, _, owed = _borrowing.cokrige(correlation, np.ones((1, 3)), misses)
    assert detail[0] == pytest.approx(dense([0, 1, 2]))
    assert detail[0] - owed[0, 1] == pytest.approx(dense([0, 2]))
    blind = _borrowing.cokrige(correlation, np.array([[1.0, 1, 0]]), misses)[0]
    assert blind[0] == pytest.approx(dense([0, 1]))


def test_em_recovers_a_covariance_from_rows_with_gaps():
    rng = np.random.default_rng(0)
    truth = np.array([[1, 1.8, 0], [1.8, 4, 0.5], [0, 0.5, 1]])
    rows, seen = rng.multivariate_normal(np.zeros(3), truth, 9000).T, rng.random((3, 9000)) > 0.3
    np.testing.assert_allclose(_borrowing.covariance_of(rows * seen, seen), truth, atol=0.12)


def test_ridge_finds_the_group_that_matters():
    rng = np.random.default_rng(0)
    x, slopes = rng.standard_normal((110, 400)), np.r_[rng.standard_normal(10), np.zeros(100)]
    rows = np.vstack([slopes @ x + 0.5 * rng.standard_normal(400), x])
    found = _ridge.fit_ridge(rows, np.repeat([0, 1], [10, 100]), 400)
    np.testing.assert_allclose(
        found.coefficients[:10], np.linalg.lstsq(x[:10].T, rows[0])[0], atol=0.01
    )
    assert np.abs(found.coefficients[10:]).max() < 0.015
    root = _ridge.inverse_root(x @ x.T)
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(x @ x.T), atol=1e-12)


def test_a_sample_of_pixels_whitens_as_all_do(monkeypatch):
    observed = ~clouds(1, 0, shape=(70, 80))[0]
    field, grid = fields(1, 1, shape=(70, 80)), Geometry.of((70, 80))

    def whitened():
        view = _view.View(grid, observed, ~observed)
        rows = view.whiten(Matern(1, 3, 1.0, 0), field)[0] / np.sqrt(view.weights)
        return dict(zip(view.sample.pixels.tolist(), rows, strict=True))

    everywhere = whitened()
    monkeypatch.setattr(_view, "_SAMPLE", 1000)
    sample = whitened()
    assert 800 < len(sample) < 1200
    assert sample == pytest.approx({pixel: everywhere[pixel] for pixel in sample})


def test_errors_in_time_are_covered():
    rng, times, inside = np.random.default_rng(0), np.arange(9.0), []
    known, nothing = np.ones((6, 6), bool), np.full((6, 6), np.nan)
    for _ in range(60):
        series = (rng.standard_normal((9, 6, 6)) + rng.standard_normal((9, 1, 1))).cumsum(axis=0)
        others = np.delete(series, 4, axis=0)
        mean, std = _between.interpolate(others, 0 * others, np.delete(times, 4), 4, nothing, known)
        inside.append(np.abs(mean - series[4]) <= 1.96 * std)
    assert 0.91 < np.mean(inside) < 0.985
