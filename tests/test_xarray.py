import pickle

import numpy as np
import pytest
import rioxarray
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import nsgrid
from nsgrid._data.dataarrays import unlabel

SHAPE, SPACING = (14, 19), (-20.0, 30.0)
KERNEL = nsgrid.QuasiMatern(1, 90, 0.8, 0.1, anisotropy=0.4, angle=0.5)
HELD = {"regions": None, "shared": KERNEL}


def labelled(values, name="height"):
    array = xr.DataArray(
        values,
        dims=("y", "x"),
        coords={
            "y": 5e6 + SPACING[0] * np.arange(SHAPE[0]),
            "x": ("x", 4e5 + SPACING[1] * np.arange(SHAPE[1]), {"units": "m"}),
            "time": np.datetime64("2020-05-17", "ns"),
        },
        name=name,
        attrs={"units": "m", "long_name": "Height", "actual_range": [0, 1]},
    )
    return array.rio.write_crs("EPSG:32633")


@pytest.fixture
def x():
    return labelled(np.random.default_rng(1).standard_normal(SHAPE), "iron")


@pytest.fixture
def y(x):
    values = nsgrid.Covariance(SHAPE, shared=KERNEL, spacing=SPACING).sample(rng=0) + 2 * x.values
    values[3:6, 4:9] = np.nan
    return labelled(values)


def grids_of(fit):
    return [fit.regions, fit.residuals, *fit.predict(), fit.simulate(rng=0), fit.simulate(2, rng=0)]


def assert_labelled_like(grid, y):
    assert grid.dims[-2:] == y.dims
    xr.testing.assert_identical(grid.coords.to_dataset(), y.coords.to_dataset())
    assert grid.rio.crs == "EPSG:32633"
    assert grid.rio.transform() == y.rio.transform()


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y")])
def test_results_are_those_of_the_values_with_the_labels_kept(y, x, order):
    plain = nsgrid.fit(y.values, covariates=x.values, spacing=SPACING, **HELD)
    y = y.transpose(*order)
    for covariate in (x, x.transpose(*order).values):
        fit = nsgrid.fit(y, covariates=covariate, **HELD)
        assert fit.log_likelihood == plain.log_likelihood
    for grid, expected in zip(grids_of(fit), grids_of(plain), strict=True):
        assert type(expected) is np.ndarray
        assert_labelled_like(grid, y)
        np.testing.assert_array_equal(grid.transpose(..., "y", "x"), expected)


def test_only_attributes_that_stay_true_are_kept(y):
    fit = nsgrid.fit(y, **HELD)
    mean, std = fit.predict()
    assert (mean.name, mean.attrs) == ("height", {"units": "m", "long_name": "Height"})
    assert (std.name, std.attrs) == ("std", {"units": "m"})
    assert (fit.regions.attrs, fit.regions.dtype) == ({}, np.int32)


def test_a_given_spacing_wins_even_over_uneven_coordinates(y):
    uneven = y.assign_coords(x=np.arange(SHAPE[1]) ** 2)
    with pytest.raises(ValueError, match=r"'x' is uneven, with steps from 1 to 35.*spacing="):
        nsgrid.fit(uneven, **HELD)
    expected = nsgrid.fit(y.values, spacing=1, **HELD).log_likelihood
    assert nsgrid.fit(uneven, spacing=1, **HELD).log_likelihood == expected


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([0, 1, 2, 4], "uneven"),
        ([0, 2, 1, 3], "uneven"),
        ([5, 5, 5, 5], "uneven"),
        ([0, np.nan, 2, 3], "uneven"),
        (list("abcd"), "only be read from numbers"),
    ],
)
def test_bad_coordinates(positions, message):
    with pytest.raises(ValueError, match=message):
        nsgrid.fit(xr.DataArray(np.eye(4), dims=("y", "x"), coords={"x": positions}))


@settings(max_examples=30)
@given(st.floats(-180, 180), st.floats(1e-3, 10), st.sampled_from([-1, 1]), st.integers(20, 500))
def test_single_precision_coordinates_are_even(start, step, sign, count):
    lon = (start + sign * step * np.arange(count)).astype(np.float32)
    array = xr.DataArray(np.zeros((2, count)), dims=("lat", "lon"), coords={"lon": lon})
    assert unlabel(array, None)[1] == pytest.approx((1, sign * step), rel=2e-3)


def test_unsigned_coordinates_may_fall():
    array = xr.DataArray(np.eye(3), dims=("y", "x"), coords={"y": np.uint8([8, 6, 4])})
    assert unlabel(array, None)[1] == (-2, 1)


def test_dimensions_of_length_one_are_dropped(y):
    fit = nsgrid.fit(y.expand_dims("time").expand_dims(band=[1], axis=3), **HELD)
    assert_labelled_like(fit.residuals, y.assign_coords(band=1))
    row = nsgrid.fit(y.isel(y=[0]).expand_dims(band=[1], axis=2), **HELD)
    assert row.residuals.sizes == {"y": 1, "x": SHAPE[1]}
    with pytest.raises(ValueError, match=r"'band': 2"):
        nsgrid.fit(y.expand_dims(depth=3, band=2))


def test_covariates_are_aligned_by_coordinate(y, x):
    expected = nsgrid.fit(y, covariates=x.values, **HELD).parameters["mean.x0"].value
    assert expected == pytest.approx(2, abs=0.2)
    shuffled = x.isel(x=np.random.default_rng(0).permutation(SHAPE[1]), y=slice(None, None, -1)).T
    wider = x.reindex(x=4e5 + 30 * np.arange(-3, 25), fill_value=7)
    nudged = x.assign_coords(x=x.x + 1e-6).expand_dims(band=[4])
    for covariates in (shuffled, wider, nudged, [shuffled], {"x0": wider}):
        fit = nsgrid.fit(y, covariates=covariates, **HELD)
        assert fit.parameters["mean.x0"].value == expected
    dataset = shuffled.to_dataset().reset_coords("spatial_ref")
    assert nsgrid.fit(y, covariates=dataset, **HELD).parameters["mean.iron"].value == expected


def test_stacks_and_coordinates_as_covariates(y, x):
    trend = np.broadcast_to(y.y.values[:, None], SHAPE)
    expected = nsgrid.fit(y, covariates=[x.values, trend], **HELD).residuals
    stack = xr.concat([x, x.copy(data=trend)], "layer").transpose("x", "layer", "y")
    for covariates in ([x, y.y], stack):
        xr.testing.assert_equal(nsgrid.fit(y, covariates=covariates, **HELD).residuals, expected)


def test_covariates_that_do_not_line_up(y, x):
    with pytest.warns(UserWarning, match="gaps at 14 observed pixels"):
        nsgrid.fit(y, covariates=x[:, 1:], **HELD)
    for covariate, message in [
        (x.assign_coords(x=x.x + 15), "share no pixel"),
        (x.rename(x="lon"), "must have those of y"),
        (x.isel(x=[0, 0, 1]), "repeats a value"),
    ]:
        with pytest.raises(ValueError, match=message):
            nsgrid.fit(y, covariates=covariate, **HELD)


def test_regions_and_weights_are_aligned(y):
    regions = (y.x > y.x[6]) & (y.y < y.y[2])
    options = {"shared": KERNEL, "local": [KERNEL, nsgrid.QuasiMatern(3, 40, 1, 0.2)]}
    fit = nsgrid.fit(y, regions=regions[::-1], mean="global", **options)
    np.testing.assert_array_equal(fit.regions, regions.T)
    weights = xr.concat([~regions, regions], "process").sortby("y")
    weighted = nsgrid.fit(y, weights=weights, **options)
    np.testing.assert_allclose(weighted.predict()[0], fit.predict()[0], atol=1e-5)


def test_find_regions():
    values = np.random.default_rng(0).standard_normal((24, 36)) * np.where(np.arange(36) < 22, 1, 6)
    y = xr.DataArray(values, coords={"lat": -np.arange(24), "lon": np.arange(36)}).T
    found = nsgrid.find_regions(y)
    assert (found.n_regions, found.labels.dims) == (2, y.dims)
    np.testing.assert_array_equal(found.labels.T, nsgrid.find_regions(values).labels)
    xr.testing.assert_identical(nsgrid.fit(y, regions=found, shared=None).regions, found.labels)


def test_fill_and_cross_validate(y, x):
    filled = nsgrid.fill(y.T, covariates=x[::-1])
    expected = nsgrid.fill(y.values, covariates=x.values, spacing=SPACING)
    for grid, values in zip(filled, expected, strict=True):
        assert_labelled_like(grid, y.T)
        np.testing.assert_array_equal(grid.T, values)
    scores = nsgrid.cross_validate(y, covariates=x[::-1], folds=1)
    assert scores == nsgrid.cross_validate(y.values, covariates=x.values, spacing=SPACING, folds=1)


def test_masks_and_undecoded_no_data_values_are_gaps(y, tmp_path):
    y = y.astype(np.float32)
    expected = nsgrid.fit(y, **HELD).log_likelihood
    masked = np.ma.masked_equal(y.fillna(-9999.9).values, np.float32(-9999.9))
    assert nsgrid.fit(masked, spacing=SPACING, **HELD).log_likelihood == expected
    assert nsgrid.fit(y.chunk(x=5), **HELD).log_likelihood == expected

    y.fillna(-9999.9).rio.write_nodata(-9999.9).rio.to_raster(tmp_path / "in.tif")
    with rioxarray.open_rasterio(tmp_path / "in.tif") as raster:
        fit = nsgrid.fit(raster, **HELD)
    assert fit.log_likelihood == expected
    fit.predict()[0].rio.to_raster(tmp_path / "out.tif")
    written, source = (nsgrid.io.read(tmp_path / name) for name in ("out.tif", "in.tif"))
    assert (written.crs, written.origin, written.spacing) == (source.crs, source.origin, SPACING)
    assert np.isfinite(written.values).all()


def test_labels_survive_pickling_and_saving(y, tmp_path):
    date = xr.date_range("1850-02-30", periods=1, calendar="360_day", use_cftime=True)[0]
    site = np.array("north", object)
    y = y.assign_coords(date=date, site=site, area=y.x * y.y).T
    y.x.attrs["actual_range"] = np.float32([1, 2])
    fit = nsgrid.fit(y, **HELD)
    fit.save(tmp_path / "fit.npz")
    for copy in (pickle.loads(pickle.dumps(fit)), nsgrid.load(tmp_path / "fit.npz")):
        for grid, expected in zip(grids_of(copy), grids_of(fit), strict=True):
            xr.testing.assert_identical(grid, expected)
            assert_labelled_like(grid, y)
            assert grid.encoding == {"grid_mapping": "spatial_ref"}


def test_plot_has_the_coordinates(y):
    axes = nsgrid.fit(y.T, **HELD).plot(figure=Figure()).axes[0]
    assert axes.get_xlim() == pytest.approx((4e5 - 15, 4e5 + 18.5 * 30))
    assert "height (m)" in axes.get_title("left")


def test_real_netcdf(data_folder):
    with xr.open_dataset(data_folder / "oisst_19811231_2deg.nc") as dataset:
        sst = dataset["sst"].load()
    mean = nsgrid.fit(sst, regions=None, shared=nsgrid.QuasiMatern(50, 20, 1, 0.1)).predict()[0]
    assert mean.dims == ("lat", "lon")
    assert mean.notnull().all()
    assert abs(mean - sst).max() == 0


def test_masks_survive_in_lists():
    rng = np.random.default_rng(0)
    x, hidden = rng.standard_normal((12, 15)), rng.random((12, 15)) < 0.2
    y = np.where(hidden, np.nan, x + 0.1 * rng.standard_normal(x.shape))
    masked_x, masked_y = (np.ma.array(np.where(hidden, -9999, a), mask=hidden) for a in (x, y))
    options = {"regions": None, "shared": nsgrid.QuasiMatern(0.1, 1, 1, 0.1)}
    expected = nsgrid.fit(y, covariates=x, **options).log_likelihood
    rows = nsgrid.fit(list(masked_y), covariates=[list(masked_x)], **options)
    turned = xr.DataArray(np.where(hidden, 0, y).T, dims=("lon", "lat"))
    with pytest.warns(UserWarning, match="has gaps"):
        columns = nsgrid.fit(turned, covariates=[masked_x.T], **options)
    assert [rows.log_likelihood, columns.log_likelihood] == pytest.approx([expected] * 2)
