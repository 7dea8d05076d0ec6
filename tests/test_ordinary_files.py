"""The options of test_ordinary_data.py in the command, on layers and in tiles."""

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from test_ordinary_data import CLOUDS, COAST, FIELD, HOLE, KERNEL, LAND, RAIN, SHAPE, hide

import nsgrid
from nsgrid._cli import main
from nsgrid._data.where import wanted_pixels
from nsgrid.distributed import fill_stack, fit_tiled
from nsgrid.io import Grid, read, write

QUICK = "--regions none --smoothness 1"
PATCHES = (np.indices(SHAPE) % 6 // 3 == 1).all(axis=0)
GLOBE = {"lat": 12.0 * np.arange(24), "lon": 12.0 * np.arange(30)}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, request):
    """Run a line that must succeed, on arrays saved as NAME.npy. Gives all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0, **arrays):
        for name, array in arrays.items():
            np.save(f"{name}.npy", array)
        if "--tile" in line or "--layers" in line:
            line += f" --scheduler {request.getfixturevalue('client').scheduler.address}"
        if not line.startswith("simulate"):
            line += " --figure none"
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    return run


def test_a_files_own_mask_limits_all_that_is_written(run):
    dims = "y", "x"
    xarray.Dataset({"sst": (dims, COAST), "sea": (dims, (~LAND).astype("i1"))}).to_netcdf("a.nc")
    assert "Filled 30 of 720" in run("fill a.nc:sst --where :sea -o out.nc")
    run(f"fit a.nc:sst --where holes {QUICK} -o fit")
    run("simulate a.nc:sst --where :sea --model fit/model.nsgrid --no-noise -o draw.nc")
    run("fill a.nc --layers --where :sea -o layers")
    run("fill a.nc:sst --tile 16 --where :sea -o tiles.nc")
    for name in "out", "out_std", "fit/regions", "draw", "layers/a_sst", "tiles", "tiles_std":
        assert_array_equal(np.isnan(read(f"{name}.nc").values), LAND)
    assert np.nanmax(np.abs(read("fit/regions.nc").values)) == 0
    assert (read("draw.nc").values != COAST).all()
    assert "must be True or False" in run("fill a.nc:sst --where :sst -o bad.nc", 2)


@pytest.mark.parametrize("line", ["fill", "fill --tile 16", f"simulate {QUICK}"])
def test_logarithms_keep_the_zeros_and_learn_from_them(run, line):
    run(f"{line} y.npy --log --bounds ,30 -o out.npy", y=hide(RAIN, PATCHES))
    out = np.load("out.npy")
    assert_array_equal(out[~PATCHES], RAIN[~PATCHES])
    assert 0 <= out[PATCHES].min() <= out[PATCHES].max() <= 30
    assert out[PATCHES & (RAIN == 0)].mean() < RAIN[RAIN > 0].mean() / 4
    assert out.sum() == pytest.approx(RAIN.sum(), rel=0.15)


@pytest.mark.parametrize("mode", ["", "--tile 16"])
def test_bounds_wild_pixels_and_constants(run, mode):
    y = hide(RAIN, PATCHES)
    y[tuple(np.argwhere(~PATCHES)[100])] = 5000
    said = run(f"fill y.npy -o free.npy {mode}", y=y)
    assert "--bounds=0," in said
    assert "1 isolated wild pixel" in " ".join(said.split())
    assert "warning" not in run(f"fill y.npy --bounds -0,5000 -o out.npy {mode}")
    out = np.load("out.npy")
    assert_array_equal(out[~PATCHES], y[~PATCHES])
    assert out.min() == 0
    assert (out - RAIN)[PATCHES].std() < RAIN.std() / 2
    for value, option in (0, "--log"), (7.5, ""):
        run(f"fill y.npy -o out.npy {mode} {option}", y=hide(value))
        assert_allclose([np.load("out.npy") - value, np.load("out_std.npy")], 0, atol=1e-12)


@pytest.mark.parametrize("mode", ["--joint", "--joint --tile 20"])
def test_a_stack_with_a_stuck_pixel_or_a_marker(run, mode):
    gaps = np.array([PATCHES, np.roll(PATCHES, 3, axis=1), np.zeros(SHAPE, bool)])
    truth = np.array([FIELD + 0.3 * np.roll(FIELD, 8 * i, axis=1) for i in (1, 2, 3)])
    y = hide(truth, gaps)
    y[:, 12, 8] = 4000
    assert "3 isolated wild pixels" in " ".join(run(f"fill y.npy -o a.npy {mode}", y=y).split())
    mean, std = np.load("a.npy"), np.load("a_std.npy")
    assert_array_equal(mean[~gaps], y[~gaps])
    assert max((mean - truth)[gaps].std(), std[gaps].mean()) < FIELD.std() / 3
    y[:, 12, 8], y[2, 5] = np.nan, -8888
    assert "--nodata=-8888" in run(f"fill y.npy -o a.npy {mode}", y=y)


@pytest.mark.parametrize("bounds", ["0", "2,1", "a,b", "0,1,2", "nan,"])
def test_bad_bounds(bounds, capsys):
    with pytest.raises(SystemExit):
        main(["fill", "y.npy", "--bounds", bounds])
    assert "is not LOW,HIGH" in capsys.readouterr().err


def test_a_global_file_wraps_by_itself(run):
    crs = pytest.importorskip("rasterio").CRS.from_epsg(4326).to_wkt()
    write("a.tif", hide(FIELD), like=Grid(FIELD, (-6, 12), (69, -174), crs=crs))
    xarray.DataArray(hide(FIELD), GLOBE, name="t").to_netcdf("a.nc")
    assert "wraps around in x" in run("fill a.tif -o out.tif")
    assert "wraps" not in run("fill a.tif --periodic none -o out.tif")
    run(f"fit a.nc {QUICK} -o fit")
    assert nsgrid.load("fit/model.nsgrid").covariance.embedding_shape[1] == 30


def test_a_halo_wraps_around_and_is_saved_so(client, tmp_path):
    truth = nsgrid.Covariance(SHAPE, shared=KERNEL, periodic="x").sample(rng=0)
    y = xarray.DataArray(hide(truth, np.roll(HOLE, -5, axis=1)), GLOBE)
    model = {"shared": KERNEL, "mean": "zero", "spacing": 1}
    fit_tiled(y, **model, tile=12, client=client).save(tmp_path / "fit")
    found = nsgrid.load(tmp_path / "fit").predict(halo=12, where="holes", client=client)
    assert_allclose(found, nsgrid.fit(y, regions=None, **model).predict(), atol=0.02)


@settings(max_examples=3)
@given(st.integers(0, 99), st.sampled_from([False, "x", "xy"]))
def test_tiles_agree_on_what_is_a_hole(client, seed, periodic):
    gaps = np.random.default_rng(seed).random(SHAPE) < 0.55
    fit = fit_tiled(hide(FIELD, gaps), shared=KERNEL, tile=11, periodic=periodic, client=client)
    mean, _ = fit.predict(where="holes", bounds=(None, None), halo=4, client=client)
    wraps = periodic == "xy", bool(periodic)
    assert_array_equal(np.isnan(mean), ~wanted_pixels("holes", gaps, wraps))


def test_layers_on_a_cluster_take_the_options(client):
    stack = np.array([hide(RAIN, CLOUDS | LAND), hide(0, CLOUDS | LAND)])
    options = {"where": ~LAND, "bounds": (0, None), "periodic": "y"}
    for layer, filled in zip(stack, fill_stack(stack, client=client, **options), strict=True):
        assert_array_equal(filled, nsgrid.fill(layer, **options))
