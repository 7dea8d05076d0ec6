import json
import zipfile

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import nsgrid
from nsgrid import Covariance, Matern, QuasiMatern, Stationary, Stripes
from nsgrid._data.dataarrays import unlabel
from nsgrid._data.geometry import Geometry
from nsgrid._data.periodic import wraps_of
from nsgrid.kernels import lags_on, with_values
from nsgrid.prediction import Cutout

TILTED = Matern(2, 2.5, 1.5, 0.1, 0.4, 0.6)
SEPARABLE = Stationary(lambda dy, dx: np.exp(-abs(dy) / 2 - abs(dx) / 3), 0.2)


def sum_of_images(kernel, shape, periodic, turns=12):
    dy, dx = (lags.ravel()[:, None] - lags.ravel() for lags in np.indices(shape))
    ys, xs = (range(-turns, turns + 1) if axis in periodic else [0] for axis in "yx")
    return sum(kernel(dy + i * shape[0], dx + j * shape[1]) for i in ys for j in xs)


@pytest.mark.parametrize("kernel", [TILTED, SEPARABLE, Matern(1, 0.2, 0.5, 0)])
@pytest.mark.parametrize(("periodic", "shape"), [("x", (4, 17)), ("y", (14, 3)), ("xy", (11, 12))])
def test_a_covariance_is_the_sum_of_its_images(kernel, periodic, shape):
    dense = sum_of_images(kernel, shape, periodic, 5 if periodic == "xy" else 12)
    cov, x = Covariance(shape, shared=kernel, periodic=periodic), np.sin(np.arange(len(dense)))
    np.testing.assert_allclose(cov.to_dense(), dense, atol=1e-5)
    np.testing.assert_allclose(cov @ x, cov.to_dense() @ x, atol=1e-11)
    np.testing.assert_allclose(cov @ cov.solve(x, rtol=1e-10), x, atol=1e-8)


@pytest.mark.parametrize(
    "kernel",
    [
        QuasiMatern(1, 3, 1, 0.1, 0.5, 1),
        TILTED,
        Matern(1, 200, 0.5, 0, 0.3, 0.7),
        QuasiMatern(1, 2, 1, 0.1) + Stripes(0.5) + Matern(1, 1, 0.5, 0),
    ],
)
@pytest.mark.parametrize("periodic", ["x", "xy"])
def test_regions_and_draws_move_with_a_roll(kernel, periodic):
    shape = 5, 13
    regions = (np.indices(shape)[1] + 2) % 13 // 9
    cov, rolled = (
        Covariance(shape, shared=kernel, local=[TILTED, kernel], regions=each, periodic=periodic)
        for each in (regions, np.roll(regions, 4, axis=1))
    )
    order = np.roll(np.arange(65).reshape(shape), 4, axis=1).ravel()
    dense = cov.to_dense()
    np.testing.assert_allclose(rolled @ np.eye(65), dense[np.ix_(order, order)], atol=1e-9)
    whitened = np.linalg.solve(np.linalg.cholesky(dense), cov.sample(600, rng=0).reshape(600, -1).T)
    assert np.abs(np.cov(whitened) - np.eye(65)).max() < 0.22


def test_an_offset_along_a_line_is_not_summed():
    line = Stationary(lambda dy, dx: 1.0 * (dy == 0), 0.1)
    wrapped, plain = (Covariance((3, 6), shared=line, periodic=each) for each in ("x", False))
    np.testing.assert_allclose(wrapped.to_dense(), plain.to_dense())


def test_derivatives_wrap_too():
    grid = Geometry.of((4, 9), wraps=(False, True))
    up, down = (
        lags_on(with_values(TILTED, range=2.5 + step), grid, grid.shape).window((3, 8))[0]
        for step in (1e-5, -1e-5)
    )
    found = lags_on(TILTED, grid, grid.shape, [["range", "nugget"]]).window((3, 8))
    np.testing.assert_allclose(found[1], (up - down) / 2e-5, atol=1e-8)
    assert found[2].sum() == pytest.approx(1)


def globe(values, start=-180.0):
    rows, columns = values.shape
    lon = start + 360 / columns * np.arange(columns)
    return xarray.DataArray(values, {"lat": 360 / columns * np.arange(rows), "lon": lon})


@pytest.fixture(scope="module")
def world():
    truth = Covariance((20, 48), shared=Matern(1, 3, 2.5, 1e-4), periodic="x").sample(rng=0)
    gaps = np.zeros(truth.shape, bool)
    gaps[4:16, :5] = True
    return truth, np.where(gaps, np.nan, truth), gaps


def test_a_gap_at_the_date_line_is_filled_as_well_as_one_inside(world):
    truth, y, gaps = world
    wrapped = nsgrid.fill(globe(y))
    flat = nsgrid.fill(globe(y), periodic=False).mean.values
    inside = np.roll(nsgrid.fill(np.roll(y, 20, axis=1)).mean, -20, axis=1)
    errors = [np.linalg.norm((each - truth)[gaps]) for each in (wrapped.mean.values, inside, flat)]
    assert errors[0] < 1.2 * errors[1] < errors[2] / 2
    assert "wraps around in x" in wrapped.description


@pytest.mark.parametrize("kernel", [QuasiMatern(), Matern(smoothness=2.5)])
def test_a_fit_wraps_and_is_saved_so(world, kernel, tmp_path):
    _, y, _ = world
    fit = nsgrid.fit(globe(y), regions=None, shared=kernel)
    assert "opposite edges" not in str(fit.summary())
    rolled = nsgrid.fit(
        np.roll(y, 20, 1), regions=None, shared=fit.shared, spacing=7.5, periodic="x"
    )
    mean, std = fit.predict()
    np.testing.assert_allclose(np.roll(mean, 20, 1), rolled.predict()[0], atol=1e-4)
    np.testing.assert_allclose(np.roll(std, 20, 1), rolled.predict()[1], rtol=0.05)
    fit.save(tmp_path / "fit")
    assert json.loads(zipfile.ZipFile(tmp_path / "fit").read("header.json"))["version"] == 2
    assert np.array_equal(nsgrid.load(tmp_path / "fit").predict()[0], mean)


def test_only_a_full_circle_of_longitude_is_found():
    whole = globe(np.zeros((3, 36)))
    shifted = whole.assign_coords(lon=(whole.lon + 100) % 360)
    unnamed = whole.rename(lon="x", lat="y")
    east = unnamed.assign_coords(x=unnamed.x.assign_attrs(units="degrees_east"))
    for each in (
        whole,
        whole.T,
        whole[:, ::-1],
        shifted,
        east,
        unnamed.assign_attrs(crs="EPSG:4326"),
    ):
        assert wraps_of(unlabel(each, 1)[2]) == (False, True)
    for each in whole[:, 1:], unnamed, whole.values, whole.rename(lon="along"):
        assert wraps_of(unlabel(each, 1)[2]) == (False, False)


@pytest.mark.parametrize("periodic", [True, "z", 1, ("x",)])
def test_bad_axes_are_refused(periodic):
    with pytest.raises(ValueError, match='must be "x", "y", "xy" or False'):
        Covariance((3, 3), shared=TILTED, periodic=periodic)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 70), st.integers(1, 70), st.booleans(), st.booleans(), st.integers(0, 99))
def test_a_cutout_gives_back_what_it_took(rows, columns, wraps_y, wraps_x, seed):
    rng = np.random.default_rng(seed)
    targets = rng.random((rows, columns)) < 0.1
    targets[rng.integers(rows), rng.integers(columns)] = True
    values = rng.normal(size=(2, rows, columns))
    cutout = Cutout.around(~targets, targets, (wraps_y, wraps_x))
    np.testing.assert_allclose(cutout.put(cutout.take(values)), values)
