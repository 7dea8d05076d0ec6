import csv
import json
import os
import subprocess
import sys
from collections import namedtuple
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import nsgrid
from nsgrid._cli import main
from nsgrid._fill import Filled
from nsgrid._result import parts_of
from nsgrid.datasets import make_scene
from nsgrid.io import Grid, read, write

SCENE = make_scene("medium", (20, 26), gaps="scattered")
X = np.random.default_rng(5).standard_normal((20, 26))
Y = SCENE.y + 2 * X
PLACE = Grid(Y, (-2, 0.5), (50, 10))
Result = namedtuple("Result", "status out err")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, after saving each keyword's array as NAME.npy."""
    monkeypatch.chdir(tmp_path)

    def run(line, **arrays):
        for name, array in arrays.items():
            np.save(f"{name}.npy", array)
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_fit_equals_the_library_and_writes_everything(run):
    pytest.importorskip("matplotlib")
    write("y.csv", np.exp(Y), like=PLACE, name="As")
    write("x.npz", np.exp(X)[::-1], like=Grid(Y, (2, 0.5), (12, 10)), name="Fe")
    line = "fit y.csv --covariate x.npz --regions labels.npy --log --no-shared --json -o out"
    result = run(line, labels=SCENE.regions)
    assert (result.status, result.err) == (0, "")
    facts = strict_json(result.out)
    y, x = np.log(np.exp(Y)), np.log(np.exp(X))
    fit = nsgrid.fit(y, covariates={"Fe": x}, regions=SCENE.regions, shared=None, spacing=(-2, 0.5))
    assert (facts["converged"], facts["n_regions"]) == (True, 3)
    assert facts["log_likelihood"] == fit.log_likelihood
    assert facts["parameters"]["mean[1].Fe"]["value"] == pytest.approx(2, abs=0.2)
    assert sorted(facts.pop("files")) == sorted(f"out/{name}" for name in os.listdir("out"))
    with open("out/parameters.json") as saved, open("out/parameters.csv") as table:
        assert json.load(saved) == facts
        values = {row["parameter"]: float(row["value"]) for row in csv.DictReader(table)}
    assert values == {name: each.value for name, each in fit.parameters.items()}
    regions = read("out/regions.csv")
    assert_array_equal(regions.values, SCENE.regions)
    assert (regions.spacing, regions.origin) == (PLACE.spacing, PLACE.origin)
    assert_array_equal(read("out/residuals.csv").values, fit.residuals)
    assert nsgrid.load("out/model.nsgrid").parameters == fit.parameters
    assert {"fit.png", "diagnostics.png", "exploration.png"} <= set(os.listdir("out"))


def test_fit_lists_the_outliers(run):
    y = X.copy()
    y[3, 5] = 500
    result = run("fit y.npy --regions none --figure none -o out --json", y=y)
    assert "(3, 5)" in strict_json(result.out)["problems"]["outliers"]
    with open("out/outliers.csv") as table:
        assert [row[:3] for row in csv.reader(table)][1:] == [["3", "5", "500.0"]]


def test_log_and_nodata_say_what_they_do(run):
    y = np.exp(X)
    y[0, :3], y[1, 0] = (0, -1, -2), -3.4e38
    result = run("fit y.npy --regions none --log --nodata -3.4e38 --spacing -2,3 --json", y=y)
    assert result.err == "nsgrid: warning: y.npy: --log turns 3 values <= 0 into gaps.\n"
    facts = strict_json(result.out)
    assert (facts["n_observed"], facts["spacing"]) == (y.size - 4, [-2, 3])


HIDDEN = np.where(SCENE.regions == 2, np.nan, Y)
BAD_INPUTS = {
    "all gaps": ("y.npy", {"y": Y * np.nan}, "every pixel is a gap"),
    "one pixel": ("y.npy", {"y": [[1.0]]}, "1 observed pixel"),
    "constant": ("y.npy", {"y": np.ones((9, 9))}, "constant"),
    "complex": ("y.npy", {"y": Y + 1j}, "complex"),
    "infinite": ("y.npy", {"y": np.where(X > 2, np.inf, Y)}, "--nodata=inf"),
    "nothing positive": ("y.npy --log", {"y": -abs(Y)}, "no value is above 0"),
    "no file": ("z.npy:a", {}, "no such file"),
    "folder": (".", {}, "is a folder"),
    "hidden region": (
        "y.npy --regions r.npy",
        {"y": HIDDEN, "r": 5 * SCENE.regions},
        "labelled 10",
    ),
    "fractional labels": ("y.npy --regions r.npy", {"r": X}, "whole numbers"),
    "unlabelled": ("y.npy --regions r.npy", {"r": HIDDEN * 0}, "have no region"),
    "collinear": ("y.npy --covariate a.npy --covariate b.npy", {"a": X, "b": 2 * X}, "collinear"),
    "mis-shaped": ("y.npy --covariate a.npy", {"a": X.T}, "shape (26, 20)"),
    "output under a file": ("y.npy -o y.npy/out", {}, "is not a folder"),
    "output over an input": ("y.npy --regions regions.npy -o .", {"regions": X}, "is an input"),
    "no process": ("y.npy --regions none --no-shared", {}, "leaves no process"),
    "negative label": ("y.npy --regions r.npy", {"r": SCENE.regions - 1}, "a negative one"),
    "abbreviation": ("y.npy --aniso", {}, "unrecognized"),
    "option": ("y.npy --threads 0", {}, "at least 1"),
}


@pytest.mark.parametrize("case", BAD_INPUTS)
def test_bad_input_is_one_line_and_status_2(run, case):
    arguments, arrays, message = BAD_INPUTS[case]
    result = run(f"fit {arguments}", **{"y": Y} | arrays)
    assert (result.status, result.out) == (2, "")
    assert result.err.startswith("nsgrid: error: ") and result.err.count("\n") == 1
    assert message in result.err


def test_shifted_covariate_is_refused(run):
    write("y.npz", Y, like=PLACE)
    write("x.npz", X, like=replace(PLACE, origin=(50, 11)))
    assert "covers x from 11 to 23.5" in run("fit y.npz --covariate x.npz").err


def test_a_name_alone_is_in_the_images_own_file(run):
    np.savez("a.npz", y=Y, x=X, r=SCENE.regions)
    result = run("fit a.npz:y --covariate :x --regions :r --no-shared --json")
    assert "mean[2].x" in strict_json(result.out)["parameters"]


@pytest.mark.parametrize("spacing", ["", "--spacing 1,4"])
def test_a_file_stored_as_x_by_y_gives_the_same_model(run, spacing):
    xarray = pytest.importorskip("xarray")
    write("yx.nc", Y, like=PLACE)
    xarray.load_dataset("yx.nc").transpose().to_netcdf("xy.nc")
    options = f"--regions none --anisotropic {spacing} --figure none --json"
    usual = strict_json(run(f"fit yx.nc --covariate x.npy {options} -o a", x=X).out)
    turned = strict_json(run(f"fit xy.nc --covariate x.npy {options} -o b", x=X.T).out)
    assert turned["parameters"] == usual["parameters"]
    assert read("b/residuals.nc").axis_names == ("x", "y")
    assert_array_equal(read("b/residuals.nc").values, read("a/residuals.nc").values.T)


def test_unwritable_output_is_found_before_the_fit(run, monkeypatch):
    monkeypatch.setattr(nsgrid, "fit", pytest.fail)
    os.makedirs("out/summary.txt")
    assert run("fit y.npy -o out", y=Y).status == 2


def test_labels_may_skip_numbers_and_a_covariate_may_have_gaps(run):
    x = np.where(X > 1.5, np.nan, X)
    line = "fit y.npy --covariate x.npy --regions r.npy --no-shared --json"
    result = run(line, y=Y, x=x, r=np.where(SCENE.observed, 10 * SCENE.regions + 1, -1))
    assert "labels 1, 11, 21 become regions 0 to 2" in result.err and "has gaps at" in result.err
    facts = strict_json(result.out)
    assert (facts["n_regions"], facts["n_observed"]) == (3, np.isfinite(x + Y).sum())


def test_covariates_of_one_name_are_told_apart_and_nodata_0_spares_labels(run):
    np.savez("a.npz", v=X), np.savez("b.npz", v=X**2)
    line = "fit y.npy --covariate a.npz --covariate b.npz --regions r.npy --no-shared --json"
    facts = strict_json(run(f"{line} --nodata 0", y=np.nan_to_num(Y), r=SCENE.regions).out)
    assert {"mean[0].a.npz", "mean[0].b.npz"} <= set(facts["parameters"])
    assert (facts["n_regions"], facts["n_observed"]) == (3, SCENE.observed.sum())


def test_no_convergence_is_status_3_with_results(run, monkeypatch):
    fit = nsgrid.fit(Y, regions=None)
    stuck = nsgrid.Fit(parts_of(fit).problem, replace(parts_of(fit).estimate, converged=False))
    monkeypatch.setattr(nsgrid, "fit", lambda *_, **__: stuck)
    result = run("fit y.npy --json", y=Y)
    assert (result.status, strict_json(result.out)["converged"]) == (3, False)
    assert "did not converge" in result.err


def test_fill_equals_the_library_and_overlays_its_input(run):
    rasterio = pytest.importorskip("rasterio")
    write("y.tif", SCENE.y, like=replace(PLACE, crs=rasterio.CRS.from_epsg(32617).to_wkt()))
    result = run("fill y.tif -o out/filled.tif --json")
    assert (result.status, strict_json(result.out)["n_filled"]) == (0, np.isnan(Y).sum())
    assert strict_json(result.out)["converged"] is True
    assert sorted(os.listdir("out")) == ["filled.tif", "filled_figure.png", "filled_std.tif"]
    expected = nsgrid.fill(SCENE.y, spacing=PLACE.spacing)
    for name, values in zip(("filled", "filled_std"), expected, strict=True):
        with rasterio.open("y.tif") as before, rasterio.open(f"out/{name}.tif") as after:
            assert (after.transform, after.crs) == (before.transform, before.crs)
            assert_array_equal(after.read(1), values)


def test_fill_after_log_is_the_log_normal_prediction(run, monkeypatch):
    filled = Filled(np.where(SCENE.observed, Y, 1), np.where(SCENE.observed, 0, 0.5), "")
    monkeypatch.setattr(nsgrid, "fill", lambda *_, **__: filled)
    assert run("fill y.npy --log -o out.npy --figure none", y=np.exp(Y)).status == 0
    law = scipy.stats.lognorm(0.5, scale=np.e)
    assert_array_equal(np.load("out.npy")[SCENE.observed], np.exp(Y)[SCENE.observed])
    assert_allclose(np.load("out.npy")[~SCENE.observed], law.mean())
    assert_allclose(np.load("out_std.npy"), np.where(SCENE.observed, 0, law.std()))


def test_check_reports_scores_and_writes_nothing(run):
    scores = strict_json(run("fill y.npy --check --json", y=SCENE.y[:12, :14]).out)["check"]
    assert 0 < scores["crps"] < scores["rmse"] < np.nanstd(SCENE.y) and scores["coverage"] > 0.7
    assert os.listdir() == ["y.npy"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fill a_std.npy", "nothing to do"),
        ("demo -o a.doc", "end the name in .png"),
        ("fill a_std.npy -o a_std.npy", "is an input"),
        ("fill a_std.npy -o a.npy", "a_std.npy is an input"),
        ("fill a_std.npy -o a.png", "PNG cannot hold floats"),
        ("simulate a_std.npy -o a.npy -n 10000000000000", "Draw fewer"),
    ],
)
def test_outputs_are_refused_before_the_work(run, monkeypatch, line, message):
    monkeypatch.setattr(nsgrid, "fit", pytest.fail)
    monkeypatch.setattr(nsgrid, "fill", pytest.fail)
    result = run(line, a_std=Y)
    assert result.status == 2 and message in result.err
    assert os.listdir() == ["a_std.npy"]


def test_simulate_from_a_new_or_a_saved_fit(run):
    assert run("simulate y.npy --regions none -n 2 --seed 3 -o a.npy", y=Y).status == 0
    fit = nsgrid.fit(Y, regions=None, rng=3)
    assert_array_equal([np.load("a_1.npy"), np.load("a_2.npy")], fit.simulate(2, rng=3))
    fit.save("model")
    assert (
        run("simulate z.npy --model model --log --unconditional -o b.npy", z=np.exp(Y)).status == 0
    )
    assert_array_equal(np.load("b.npy"), np.exp(fit.simulate(conditional=False, rng=0)))
    assert "was not fitted to" in run("simulate z.npy --model model -o b.npy").err
    facts = strict_json(run("simulate y.npy --model model --spacing 9 -o b.npy --json").out)
    assert facts["spacing"] == [1, 1]


def test_npz_needs_no_extras(tmp_path):
    np.savez(tmp_path / "maps.npz", W=Y, Zn=X)
    script = (
        "import runpy, sys;"
        "sys.modules.update(dict.fromkeys(['matplotlib', 'rasterio', 'netCDF4', 'h5py']));"
        "runpy.run_module('nsgrid', run_name='__main__')"
    )
    arguments = ["fit", "maps.npz:W", "--regions", "none", "-o", "out"]
    environment = os.environ | {"PYTHONPATH": os.path.dirname(nsgrid.__path__[0])}
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Log-likelihood" in done.stdout
    assert 'pip install ".[plot]"' in done.stderr
    assert (tmp_path / "out" / "regions.npz").exists()


def test_demo_sets_estimates_beside_the_truth(run, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr("nsgrid._cli._demo._SHAPE", (48, 72))
    result = run("demo")
    assert result.status == 0 and os.listdir() == ["nsgrid-demo.png"]
    slopes = [line.split()[1:3] for line in result.out.splitlines() if ".covariate" in line]
    true, estimated = np.array(slopes, float).T
    assert len(set(true)) > 1
    assert_allclose(estimated, true, atol=0.35)
    textures = [line.split()[1:3] for line in result.out.splitlines() if "variance_1" in line]
    assert len(textures) == len(slopes)
    assert_allclose(*np.array(textures, float).T, rtol=0.5)


@pytest.mark.parametrize(
    "y",
    [SCENE.truth.reshape(1, -1)[:, :150], X.astype(">f4"), 1e-30 * X, 1e30 * X + 1e33],
    ids=["row", "big-endian", "tiny", "huge"],
)
def test_unusual_images_simply_fit(run, y):
    result = run("fit y.npy --json", y=y)
    assert (result.status, result.err) == (0, "")
    assert np.isfinite(strict_json(result.out)["log_likelihood"])
