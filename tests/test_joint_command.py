"""`--joint` and `fill_cube`: stacks whole, and in tiles and windows of time."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import nsgrid
from nsgrid._cli import main
from nsgrid._util import memory
from nsgrid.distributed import fill_cube
from nsgrid.distributed.tiled import _blocks
from nsgrid.io import Grid, read, write


def scene(count, shape):
    """Layers that share most of a rough field, each with a cloud of its own."""
    rng = np.random.default_rng(0)
    fields = nsgrid.Covariance(shape, shared=nsgrid.Matern(1, 3, 0.5, 0)).sample(count + 1, rng=0)
    truth = 10 + fields[0] * np.linspace(1, 2, count)[:, None, None] + 0.1 * fields[1:]
    y = truth.copy()
    for layer in y:
        row, column = (rng.integers(1, n - 8) for n in shape)
        layer[row : row + 6, column : column + 7] = np.nan
    return truth, y


TRUTH, Y = scene(3, (18, 24))
DATES = np.array(["2020-01-09", "2020-01-01", "2020-01-04"], "M8[ns]")
CUBE = xr.DataArray(
    Y, {"time": DATES, "y": 2.0 * np.arange(18), "x": 3.0 * np.arange(24)}, name="t"
)


@pytest.fixture(scope="module")
def expected():
    return nsgrid.fill(CUBE)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, client):
    monkeypatch.chdir(tmp_path)

    def run(line):
        words = line.replace("CLUSTER", f"--scheduler {client.scheduler.address}").split()
        status = main(["fill", "--figure", "none", *words])
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in line and out else out, err

    return run


@pytest.mark.parametrize("mode", ["--figure png --check", "CLUSTER"])
def test_a_cube_is_filled_as_in_python(run, expected, mode):
    CUBE.to_netcdf("in.nc")
    status, out, _ = run(f"in.nc:t --joint -o out.nc --json {mode}")
    assert (status, out["n_filled"], out["times"][0]) == (0, 3 * 42, "2020-01-09")
    xr.testing.assert_equal(xr.open_dataarray("out.nc"), expected.mean)
    xr.testing.assert_equal(xr.open_dataarray("out_std.nc"), expected.std)
    assert all(Path(path).exists() for path in out["files"])
    if "check" in mode:
        assert out["files"][-1] == "out_figure.png"
        assert 0 < out["check"]["rmse"] < np.nanstd(Y) / 2


def test_many_files_are_filled_by_their_dates(run, expected):
    sources = [f"t_{date}.tif" for date in DATES.astype("M8[D]")]
    for source, layer in zip(sources, Y, strict=True):
        write(source, layer, like=Grid(layer, (2, 3), (0, 0)))
    assert run(f"{' '.join(sources)} --joint -o out")[0] == 0
    assert_array_equal([read(f"out/{each}").values for each in sources], expected.mean)
    np.save("in.npy", Y)
    _, out, _ = run("in.npy --joint --times 2020-01-09,2020-01-01,2020-01-04 --spacing 2,3 -o o.nc")
    assert "from 2020-01-01 to 2020-01-09" in out
    assert_array_equal(xr.open_dataarray("o.nc"), expected.mean)
    assert_array_equal(xr.open_dataarray("o.nc").time, DATES)


def test_the_other_options_mean_the_same_whole_and_on_a_cluster(run):
    rain = np.maximum(Y - 9.5, 0)
    mask = np.arange(24) < 15 + np.zeros((18, 1))
    np.savez("in.npz", a=rain[0], b=rain[1], c=rain[2], x=TRUTH[0], sea=mask)
    line = "in.npz --joint --log --bounds 0,2 --where :sea --covariate :x --dtype float32"
    grids = []
    for name, mode in (("whole", ""), ("tiled", "CLUSTER")):
        status, _, err = run(f"{line} -o {name}.tif {mode}")
        assert status == 0
        assert "outside the bounds" in err
        with rasterio.open(f"{name}.tif") as file:
            assert (file.descriptions, file.dtypes[0]) == (("a", "b", "c"), "float32")
            grids.append(file.read())
    gaps = np.isnan(rain)
    assert_array_equal(*grids)
    assert_array_equal(np.isnan(grids[0]), gaps & ~mask)
    assert_array_equal(grids[0][~gaps], rain[~gaps].astype("f4"))
    fills, truth = grids[0][gaps & mask], np.clip(TRUTH - 9.5, 0, 2)[gaps & mask]
    assert 0 <= fills.min() < fills.max() <= 2
    assert np.abs(fills - truth).mean() < 0.3


def test_tiles_and_windows_fill_nearly_as_well_as_the_whole(client):
    truth, y = scene(4, (30, 60))
    y[2] = np.nan
    array = xr.DataArray(y, {"time": [3, 0, 2, 1]}, ("time", "y", "x")).transpose("x", "y", "time")
    mean, std = fill_cube(array.chunk(time=1), tile=32, window=3, halo=8, client=client)
    assert mean.dims == array.dims
    mean, std = (each.transpose("time", "y", "x").values for each in (mean, std))
    gaps, whole = np.isnan(y), nsgrid.fill(y, times=[3, 0, 2, 1]).mean
    assert_array_equal(mean[~gaps], y[~gaps])
    assert_array_equal(std > 0, gaps)
    for i in range(4):
        errors = [np.std((each - truth)[i][gaps[i]]) for each in (mean, whole)]
        assert errors[0] < 1.3 * errors[1]


@pytest.fixture
def nearby(monkeypatch):
    """A client in this process, and a quick `fill` that gives what its block begins with."""
    blocks = []

    def fill(y, where, times, **options):
        blocks.append((y, times))
        first = np.broadcast_to(np.nanmin(y, axis=(1, 2), keepdims=True), y.shape)
        mean = np.where(np.isnan(y) & where, first, y)
        return nsgrid._fill.Filled(mean, 0 * mean, "")

    monkeypatch.setattr(_blocks, "fill", fill)
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client, blocks


def test_a_long_series_is_read_a_window_at_a_time(nearby, tmp_path):
    client, blocks = nearby
    times = np.random.default_rng(0).permutation(70)
    y = times[:, None, None] + np.zeros((70, 8, 9))
    y[:, 2, 3] = np.nan
    np.save(tmp_path / "in.npy", y)
    paths = fill_cube(
        tmp_path / "in.npy", tmp_path / "o.npy", times=times, window=10, client=client
    )
    assert_array_equal(np.load(paths[0])[:, 2, 3], times)
    spans = sorted((int(each.min()), int(each.max()) + 1) for _, each in blocks)
    assert spans == [(max(start - 16, 0), min(start + 26, 70)) for start in range(0, 70, 10)]
    assert all((block[:, 0, 0] == own).all() for block, own in blocks)


@pytest.mark.parametrize("periodic", [False, "x"])
def test_holes_and_seams_are_those_of_the_whole_stack(nearby, periodic):
    client, blocks = nearby
    y = np.where(np.random.default_rng(0).random((2, 20, 27)) < 0.5, np.nan, np.arange(27.0))
    options = {"where": "holes", "periodic": periodic, "client": client}
    mean = fill_cube(y, tile=8, halo=4, **options).mean
    wanted = nsgrid._data.where.wanted_pixels("holes", np.isnan(y), (False, bool(periodic)))
    assert_array_equal(np.isnan(mean), ~wanted)
    assert any({0, 26} <= set(block.flat) for block, _ in blocks) == bool(periodic)


def test_a_tile_without_data_stays_empty_and_says_so(client):
    y = np.concatenate([Y[:2, :16, :16], np.full((2, 16, 16), np.nan)], axis=2)
    with pytest.warns(UserWarning, match="512 gaps stay NaN"):
        mean = fill_cube(y, tile=16, halo=0, client=client).mean
    assert_allclose(mean[..., :16], TRUTH[:2, :16, :16], atol=2)


def test_bad_input(run, monkeypatch):
    np.save("in.npy", Y)
    np.save("one.npy", Y[0])
    np.save("small.npy", Y[0, 1:])
    np.save("inf.npy", np.where(np.arange(24) == 20, np.inf, Y))
    for line, message in [
        ("one.npy --joint", "needs several layers"),
        ("one.npy small.npy --joint", "must have one grid"),
        ("in.npy --joint --layers", "Pass only one"),
        ("one.npy --times 1", "Add --joint"),
        ("in.npy", "add --joint to fill them together"),
        ("in.npy --joint --times 1,2", "one time for each of the 3"),
        ("in.npy --joint --times a,b,c", "all dates"),
        ("in.npy --joint --where one.npy", "1 or 0"),
        ("in.npy --joint --where one.npy CLUSTER", "1 or 0"),
        ("in.npy --joint --covariate small.npy", "must match the grid"),
        ("in.npy --joint --check CLUSTER", "does not work in tiles"),
        ("inf.npy --joint", "inf.npy[0, 0, 20] is inf"),
        ("inf.npy --joint CLUSTER", "y[0, 0, 20] is inf"),
    ]:
        status, _, err = run(f"{line} -o out.npy")
        assert (status, message in err) == (2, True), err
    assert not list(Path().glob("*out*")) + list(Path().glob(".nsgrid*"))
    np.lib.format.open_memmap("large.npy", "w+", "u1", (50, 100, 100))
    monkeypatch.setattr(memory, "available_memory", lambda: 10**7)
    assert "add --tile" in run("large.npy --joint -o out.npy")[2]


def test_a_stack_is_fitted_as_in_python(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    labels = (np.arange(24) > 11) + np.zeros((18, 1), int)
    layers = {"Zn": Y[0], "=Fe": np.where(np.indices((18, 24)).sum(axis=0), Y[1], 30)}
    np.savez("in.npz", **layers, zones=labels, x=TRUTH[2])
    line = "fit in.npz --joint --log --regions :zones --covariate :x -o out --json"
    assert main(line.split()) == 0
    facts, loaded = json.loads(capsys.readouterr().out), nsgrid.load("out/model.nsgrid")
    logs = {name: np.log(layer) for name, layer in layers.items()}
    expected = nsgrid.fit(logs, covariates={"x": np.log(TRUTH[2])}, regions=labels)
    assert facts["layers"] == loaded.layers == list(layers)
    assert_array_equal(facts["correlation"], expected.correlation)
    assert_array_equal(facts["correlation_std_error"], loaded.correlation_std_error)
    assert_array_equal(np.load("out/residuals.npz")["residuals"], expected.residuals)
    assert_array_equal(read("out/regions.npz").values, labels)
    assert '"region[1].correlation[Zn,=Fe]"' in Path("out/derived.csv").read_text()
    assert "\n'=Fe,0,0," in Path("out/outliers.csv").read_text()
    figure = loaded.plot()
    detail = next(axes for axes in figure.axes if "4 pixels apart" in axes.get_title("left"))
    assert detail.lines[1].get_xdata() == [loaded.derived["region[1].correlation_4[Zn,=Fe]"].value]
    assert {"fit.png", "diagnostics.png"} < {path.name for path in Path("out").iterdir()}
    assert main(["simulate", "in.npz:Zn", "--model", "out/model.nsgrid", "-o", "draw.npy"]) == 2
    assert "is the fit of a stack" in capsys.readouterr().err
    assert main(["fit", "in.npz", "--json"]) == 2
    assert "add --joint to fit them together" in capsys.readouterr().err


def test_a_fit_keeps_the_bands_of_a_raster_and_refuses_what_it_cannot_do(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    CUBE.to_netcdf("in.nc")
    line = "fit in.nc:t --joint --regions none --figure none -o out"
    assert main(line.split()) == 0
    assert "correlation[2020-01-09,2020-01-01]" in capsys.readouterr().out
    residuals = xr.open_dataarray("out/residuals.nc")
    xr.testing.assert_equal(residuals.isnull(), CUBE.isnull())
    np.save("many.npy", np.ones((13, 4, 5)))
    for line, message in [
        ("many.npy", "at most 12"),
        ("in.nc:t --layers", "Pass only one"),
        ("in.nc:t --tile 16", "in one process"),
        ("in.nc:t --covariate in.nc:t", "Layer '2020-01-09'"),
    ]:
        assert main(f"fit {line} --joint".split()) == 2
        assert message in capsys.readouterr().err
