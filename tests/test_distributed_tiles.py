import itertools

import dense
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nsgrid
from nsgrid import Matern, QuasiMatern
from nsgrid.datasets import make_scene
from nsgrid.distributed import fit_tiled
from nsgrid.distributed.tiled import _estimate
from nsgrid.distributed.tiled._search import sample_tiles
from nsgrid.io import Grid, read, write

da = pytest.importorskip("dask.array")

# In tiles of 16, the last row of tiles is one pixel high, the first tile is all gaps, and most
# tiles lack a region.
SHAPE, TILE = (33, 44), 16
SCENE = make_scene("medium", SHAPE, gaps="scattered", rng=3)
X = np.random.default_rng(0).standard_normal(SHAPE)
X[16:32, :16] = 0.5
Y = SCENE.y + 10 + (1 + SCENE.regions) * X
Y[:16, :16] = np.nan
OBSERVED = ~np.isnan(Y)
KNOWN = {"shared": SCENE.shared, "local": SCENE.local, "regions": SCENE.regions}
HELD = {"shared": QuasiMatern(1, 2, 0.5, 0.1), "tile": 32}
DESIGN = np.stack([(SCENE.regions == k) * x for k in range(3) for x in (1, X)], axis=-1)


def tiled_covariance(shared, local):
    """Of the observed pixels: a block for each tile, on the embedding of two tiles."""
    model = {"shared": shared, "local": local, "embedding": dense.torus_of((32, 32), 1.25)}
    K, numbers = np.zeros((OBSERVED.sum(),) * 2), OBSERVED.cumsum().reshape(SHAPE) - 1
    for top, left in itertools.product(*(range(0, n, TILE) for n in SHAPE)):
        tile = np.s_[top : top + TILE, left : left + TILE]
        seen, regions = OBSERVED[tile], SCENE.regions[tile]
        block = dense.covariance(seen.shape, **model, regions=regions, observed=seen)
        K[np.ix_(numbers[tile][seen], numbers[tile][seen])] = block
    return K


def test_a_known_model_gives_the_dense_pooled_mean_and_likelihood(client):
    fit = fit_tiled(Y, covariates=X, **KNOWN, tile=TILE, client=client)
    K = tiled_covariance(SCENE.shared, SCENE.local)
    coefficients, spread = dense.gls(K, Y[OBSERVED], DESIGN[OBSERVED])
    assert_allclose([p.value for p in fit.parameters.values()], coefficients, rtol=1e-4)
    assert_allclose([p.std_error for p in fit.parameters.values()], np.diag(spread) ** 0.5, 1e-3)
    exact = dense.log_likelihood(K, Y[OBSERVED], DESIGN[OBSERVED])
    assert abs(fit.log_likelihood - exact) < 5 * fit.log_likelihood_error + 0.02 < 1
    assert "33 x 44" in fit.summary()
    assert "sum over 8 tiles" in fit.summary()
    assert fit.compare("mean[0].x0", "mean[1].x0").p_value < 1e-6
    with pytest.raises(ValueError, match="a tiled fit does not hold"):
        fit.compare("region[0]", "region[1]")


def test_the_estimates_maximise_the_dense_tiled_likelihood(client):
    local = [QuasiMatern(None, k.range, k.smoothness, k.nugget) for k in SCENE.local]
    model = {"shared": QuasiMatern(0.3, None, 0.5, 0), "local": local, "regions": SCENE.regions}
    fit = fit_tiled(Y, covariates=X, **model, tile=TILE, client=client)
    assert fit.converged

    def exact(steps):
        shared = QuasiMatern(0.3, fit.shared.range * np.exp(steps[0]), 0.5, 0)
        local = [
            QuasiMatern(k.variance * np.exp(step), k.range, k.smoothness, k.nugget)
            for k, step in zip(fit.local, steps[1:], strict=True)
        ]
        return dense.log_likelihood(tiled_covariance(shared, local), Y[OBSERVED], DESIGN[OBSERVED])

    score = np.array([exact(step) - exact(-step) for step in 1e-3 * np.eye(4)]) / 2e-3
    estimates = [p for name, p in fit.parameters.items() if not name.startswith("mean")]
    errors = np.array([p.std_error / p.value for p in estimates])
    assert np.abs(score * errors).max() < 0.5
    assert abs(fit.log_likelihood - exact(np.zeros(4))) < 0.5


@pytest.mark.parametrize("mean", ["global", "zero"])
def test_one_tile_is_the_whole_fit(client, mean):
    model = {"shared": QuasiMatern(smoothness=0.5), "mean": mean, "spacing": (-2, 3)}
    whole = nsgrid.fit(SCENE.y, regions=None, **model)
    tiled = fit_tiled(SCENE.y, client=client, start=whole if mean == "zero" else None, **model)
    for name, p in whole.parameters.items():
        assert abs(tiled.parameters[name].value - p.value) < 0.4 * p.std_error
    assert abs(tiled.log_likelihood - whole.log_likelihood) < 0.5


@pytest.fixture(scope="module")
def two_regions():
    regions = (np.indices((30, 36))[1] >= 18).astype(int)
    local = [QuasiMatern(2, 1, 0.5, 0), QuasiMatern(1, 5, 1.5, 0)]
    truth = {"shared": QuasiMatern(0.3, 6, 0.5, 0.01), "local": local, "regions": regions}
    y = nsgrid.Covariance(regions.shape, **truth).sample(rng=1)
    return y, regions, nsgrid.fit(y, regions=regions)


@pytest.mark.parametrize(
    ("shared", "local"),
    [
        (QuasiMatern(1, 3, 0.5, 0.1), QuasiMatern(0, 3, 0.5, 0)),
        (QuasiMatern(0, 3, 0.5, 0), QuasiMatern(1, 3, 0.5, 0.1)),
        (QuasiMatern(1e-3, 0.05, 5, 0), QuasiMatern(1e-3, 80, 5, 10)),
    ],
)
def test_one_tile_reaches_the_whole_fit_from_any_start(client, two_regions, shared, local):
    y, regions, whole = two_regions
    start = nsgrid.fit(y, regions=regions, shared=shared, local=local)
    tiled = fit_tiled(y, regions=regions, start=start, client=client)
    assert tiled.converged
    assert tiled.log_likelihood > start.log_likelihood + 20
    assert abs(tiled.log_likelihood - whole.log_likelihood) < 1


def test_rounding_does_not_spoil_the_likelihood_of_an_image_without_noise(client):
    rows, columns = np.indices((20, 30))
    y = np.exp(-((rows - 9) ** 2 + (columns - 12) ** 2) / 90)
    fit = fit_tiled(y, client=client)
    assert fit.converged
    K = dense.covariance(y.shape, shared=fit.shared)
    exact = dense.log_likelihood(K, y.ravel(), np.ones((y.size, 1)))
    assert fit.log_likelihood == pytest.approx(exact, abs=0.1 + 4 * fit.log_likelihood_error)


def test_stages_on_samples_end_at_the_same_maximum(client, monkeypatch):
    model = {"shared": QuasiMatern(None, None, 0.5, 0.1), "tile": 11, "client": client}
    direct, stages = fit_tiled(SCENE.y, **model), []
    monkeypatch.setattr(_estimate, "_STAGE_RATIO", 2)
    staged = fit_tiled(SCENE.y, **model, progress=lambda stage, done: stages.append(stage))
    assert len({stage for stage in stages if stage.startswith("Pass 1 ")}) == 2
    assert abs(staged.log_likelihood - direct.log_likelihood) < 0.5
    assert "long against a tile" in staged.summary()


@settings(max_examples=50)
@given(st.integers(1, 30), st.integers(1, 5), st.integers(1, 9), st.integers(0, 99))
def test_a_sample_of_tiles_holds_every_region_and_no_empty_tile(n_tiles, n_regions, count, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 1000, (n_tiles, n_regions)) * (rng.random((n_tiles, n_regions)) < 0.2)
    sizes[rng.integers(n_tiles, size=n_regions), range(n_regions)] += 1
    chosen = sizes[sample_tiles(sizes, count)]
    assert chosen.any(axis=0).all()
    assert chosen.any(axis=1).all()


@pytest.mark.parametrize("noise", [True, False])
def test_a_wide_halo_gives_dense_kriging(client, noise):
    shared, local = Matern(0.5, 3, 0.8, 0), [Matern(1 + k, 2, 0.5, 0.1) for k in range(3)]
    model = {"shared": shared, "local": local, "regions": SCENE.regions}
    fit = fit_tiled(Y, covariates=X, **model, tile=TILE, client=client)
    mean, std = fit.predict(noise=noise, halo=44, client=client)

    K, seen = dense.covariance(SHAPE, **model), OBSERVED.ravel()
    target = K if noise else K - 0.1 * np.eye(len(K))
    surface = DESIGN @ [p.value for p in fit.parameters.values()]
    weights = scipy.linalg.solve(K[np.ix_(seen, seen)], target[seen], assume_a="pos")
    variance = np.diag(target) - (weights * target[seen]).sum(axis=0)
    assert_allclose(mean.ravel(), surface.ravel() + (Y - surface)[OBSERVED] @ weights, atol=1e-4)
    assert_allclose(std.ravel(), np.sqrt(np.abs(variance)), rtol=0.05, atol=1e-6)
    if noise:
        assert_array_equal(mean[OBSERVED], Y[OBSERVED])
        assert not std[OBSERVED].any()


def test_no_seam_shows_in_a_gap_wider_than_the_halo(client):
    kernel = QuasiMatern(1, 12, 1, 1e-3)
    y = nsgrid.Covariance((64, 64), shared=kernel).sample(rng=1)
    y[12:52, 12:52] = np.nan
    fit = fit_tiled(y, shared=kernel, tile=32, client=client)

    def kink(halo):
        mean = fit.predict(halo=halo, client=client)[0][12:52, 12:52]
        bends = np.abs([np.diff(mean, 2, axis=0), np.diff(mean.T, 2, axis=0)]).mean(axis=(0, 2))
        return bends[18:20].max() / np.median(bends)

    assert kink(None) < 2 < 10 < kink(0)


def test_far_from_all_data_the_fill_is_the_model(client):
    y = np.where(np.arange(44) < 8, SCENE.y, np.nan)
    fit = fit_tiled(y, **HELD | {"tile": TILE}, client=client)
    mean, std = fit.predict(client=client)
    assert_allclose(mean[:, -4:], fit.parameters["mean.intercept"].value)
    assert_allclose(std[:, -4:], 1.1**0.5)


def test_a_covariate_that_is_constant_in_a_region_has_no_slope_there(client):
    x = np.where(SCENE.regions == 2, 0.1, X)
    tiled = fit_tiled(Y, covariates=x, **KNOWN, client=client).parameters
    whole = nsgrid.fit(Y, covariates=x, **KNOWN).parameters
    assert tiled["mean[2].x0"] == whole["mean[2].x0"]
    assert_allclose(*([p.value for p in fit.values()] for fit in (tiled, whole)), rtol=1e-4)


def test_gaps_in_covariates_and_labels(client):
    x, labels = X.copy(), np.where(OBSERVED, SCENE.regions, np.nan)
    x[20, 18:30] = np.nan
    lost = np.isnan(x) & ~OBSERVED
    with pytest.warns(UserWarning, match=f"gaps at {12 - lost.sum()} observed pixels"):
        fit = fit_tiled(Y, covariates=x, **KNOWN | {"regions": labels}, tile=TILE, client=client)
    with pytest.warns(UserWarning, match=f"^{lost.sum()} pixels lack a covariate"):
        mean, std = fit.predict(client=client)
    assert_array_equal(np.isnan(mean), lost)
    assert_array_equal(np.isnan(std), lost)


@pytest.fixture(scope="module")
def from_memory(client):
    return fit_tiled(Y, spacing=(-2, 3), **HELD, client=client)


def stored(kind, folder):
    """Y, with a spacing of (-2, 3), in each form that is read lazily."""
    xarray, zarr = pytest.importorskip("xarray"), pytest.importorskip("zarr")
    coords = {"y": 100 - 2.0 * np.arange(33), "x": 3.0 * np.arange(44)}
    image = xarray.DataArray(Y, coords, name="t")
    if kind in (".tif", ".nc", ".npy"):
        write(folder / f"y{kind}", Y, like=Grid(Y, (-2, 3), (100, 0)))
        return folder / f"y{kind}"
    if kind == "layer":
        layers = xarray.concat([-image, image.fillna(99)], "time")
        layers.assign_attrs(valid_max=50.0).to_netcdf(folder / "y.nc")
        return f"{folder}/y.nc:t:2"
    if kind == "group":
        image.to_dataset().assign(u=-image).to_zarr(folder / "y.zarr", consolidated=False)
        return f"{folder}/y.zarr:t"
    if kind == "zarr":
        return zarr.create_array(folder / "y.zarr", data=Y, chunks=(10, 10))
    if kind == "marked":
        return image.fillna(-9).assign_attrs(_FillValue=-9).expand_dims("band").chunk(32)
    return {"dask": da.from_array(Y, 10), "transposed": image.T.chunk(32)}[kind]


@pytest.mark.parametrize(
    "kind", [".tif", ".nc", ".npy", "layer", "group", "zarr", "dask", "marked", "transposed"]
)
def test_every_kind_of_source_gives_the_same_bits(client, tmp_path, from_memory, kind):
    spacing = (-2, 3) if kind in (".npy", "zarr", "dask") else None
    fit = fit_tiled(stored(kind, tmp_path), spacing=spacing, **HELD, client=client)
    assert fit.parameters == from_memory.parameters
    assert fit.log_likelihood == from_memory.log_likelihood


def test_a_zarr_stack_of_covariates(client, tmp_path):
    stack = pytest.importorskip("zarr").create_array(tmp_path / "x.zarr", data=X[None])
    fits = [fit_tiled(Y, covariates=x, **HELD, client=client) for x in (X, stack)]
    assert fits[0].parameters == fits[1].parameters


def test_covariates_line_up_by_their_coordinates(client, tmp_path):
    image = stored("transposed", tmp_path)
    expected = fit_tiled(Y, covariates=X, spacing=(-2, 3), **HELD, client=client)
    x = image.compute().copy(data=X.T)
    for covariate in (X.T, x[::-1], x.T[::-1]):
        fit = fit_tiled(image, covariates=covariate, **HELD, client=client)
        assert fit.parameters == expected.parameters
    mean = fit.predict(client=client)[0]
    assert mean.dims == ("x", "y")
    assert_array_equal(mean.T, expected.predict(client=client)[0])
    with pytest.raises(ValueError, match="covers x from 3 to 132, but the image from 0 to 129"):
        fit_tiled(image, covariates=x.assign_coords(x=x.x + 3), **HELD, client=client)


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".npy", ".zarr"])
def test_fill_writes_what_predict_gives(client, tmp_path, suffix):
    rasterio, xarray = pytest.importorskip("rasterio"), pytest.importorskip("xarray")
    source = tmp_path / "packed.tif"
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    profile = {"height": 33, "width": 44, "count": 1, "dtype": "int16", "nodata": -999}
    with rasterio.open(source, "w", **profile, **place) as dataset:
        dataset.write(np.nan_to_num(100 * Y, nan=-999).astype("int16"), 1)
        dataset.scales = [0.01]
    fit, image = fit_tiled(source, **HELD, client=client), read(source)
    expected = fit.predict(client=client)
    assert_array_equal(expected[0][OBSERVED], image.values[OBSERVED])

    for _ in range(1 + (suffix == ".zarr")):
        paths = fit.fill(tmp_path / "new" / f"out{suffix}", client=client)
    assert {path.name for path in paths[0].parent.iterdir()} == {f"out{suffix}", f"out_std{suffix}"}
    for path, values in zip(paths, expected, strict=True):
        if suffix == ".zarr":
            dataset = xarray.open_zarr(path, consolidated=False)
            assert_array_equal(*dataset.data_vars.values(), values)
            assert (dataset.y[0], dataset.x[0]) == image.origin
            continue
        grid = read(path)
        assert_array_equal(grid.values, values)
        if suffix != ".npy":
            assert (grid.spacing, grid.origin, grid.crs) == (image.spacing, image.origin, image.crs)


@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_fill_loses_nothing(client, tmp_path, from_memory, name):
    def stop(stage, done):
        raise KeyboardInterrupt

    source = stored("group", tmp_path)
    stored(".tif", tmp_path)
    fit, before = fit_tiled(source, **HELD, client=client), set(tmp_path.rglob("*"))
    with pytest.raises(KeyboardInterrupt):
        fit.fill(tmp_path / name, client=client, progress=stop)
    for path in ("y.zarr", f"y.zarr/{name}"):
        with pytest.raises(ValueError, match="is an input"):
            fit.fill(tmp_path / path, client=client)
    with pytest.raises(ValueError, match="nsgrid did not write it"):
        from_memory.fill(tmp_path / "y.zarr", client=client)
    with pytest.raises(ValueError, match="End the name in one of"):
        fit.fill(tmp_path / "out.csv", client=client)
    assert set(tmp_path.rglob("*")) == before


def changed(grid, index, value):
    grid = grid.astype(float)
    grid[index] = value
    return grid


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.nan * Y}, "all gaps"),
        ({"y": 0 * Y + 0.1}, "y is constant"),
        ({"y": 2 * X, "covariates": X}, "explained exactly"),
        ({"y": np.ones((1, 2))}, "needs at least 4"),
        ({"y": Y[None]}, "must be a grid"),
        ({"y": Y + 0j}, "complex"),
        ({"y": 1e200 * Y}, "beyond what floats can hold"),
        ({"y": changed(Y, (20, 40), np.inf)}, r"y\[20, 40\] is inf"),
        ({"y": np.broadcast_to(0.0, (10**5, 10**5)), "tile": 10**5}, "Use smaller tiles"),
        ({"tile": 2}, "at least 8"),
        ({"regions": "auto"}, "not searched for"),
        ({"regions": 2 * SCENE.regions}, "skips the label 1"),
        ({"regions": changed(SCENE.regions, (3, 3), 3)}, "Region 3 lies wholly in a gap"),
        ({"regions": changed(SCENE.regions, 20, 0.5)}, r"regions\[20, \d+\] is 0.5"),
        ({"regions": np.arange(Y.size).reshape(SHAPE)}, "over 1000 labels"),
        ({"regions": SCENE.regions.T}, "must match the grid"),
        ({"regions": SCENE.regions, "local": SCENE.local[:2]}, "local has 2 kernels"),
        ({"covariates": {"a": X, "b": 0 * X + 0.1}}, "'b' is constant"),
        ({"covariates": [X, 1 - X]}, "collinear"),
        ({"covariates": {"intercept": X}}, "name is taken"),
        ({"covariates": X, "mean": "zero"}, "no use for covariates"),
        ({"shared": None}, "no kernel"),
    ],
)
def test_bad_input(client, options, message):
    with pytest.raises(ValueError, match=message):
        fit_tiled(**{"y": Y, "tile": 36} | options, client=client)


def test_an_undeclared_nodata_value(client):
    y = np.nan_to_num(Y, nan=-9999)
    with pytest.warns(UserWarning, match="nodata=-9999"):
        fit_tiled(y, **HELD, client=client)
    fit = fit_tiled(da.from_array(y), nodata=-9999, **HELD, client=client)
    assert fit.parameters == fit_tiled(Y, **HELD, client=client).parameters
