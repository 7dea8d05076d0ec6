import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nsgrid import QuasiMatern
from nsgrid._cli import main
from nsgrid.datasets import make_scene
from nsgrid.distributed import fit_tiled
from nsgrid.io import Grid, output_names, read, write

SCENES = [make_scene("medium", (16, 22), gaps="scattered", rng=i) for i in range(3)]
STACK = np.array([scene.y for scene in SCENES])
X = np.random.default_rng(0).standard_normal((16, 22))
QUICK = "--regions none --smoothness 0.5 --figure none"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, client):
    """Run a command line in a folder that the workers were not started in."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(line.replace("CLUSTER", f"--scheduler {client.scheduler.address}").split())
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in line and out else out, err

    return run


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).glob("*/*.csv")}


def test_many_files_equal_single_runs_and_resume(run):
    np.savez("a.npz", y=STACK[0], x=X)
    np.savez("b.npz", y=STACK[1], x=-X)
    Path("c.npz").write_text("not an archive")
    line = f"fit a.npz:y c.npz:y b.npz:y --covariate :x {QUICK} -o out --json CLUSTER"
    status, out, err = run(line)
    assert (status, out["n_failed"], out["converged"]) == (2, 1, False)
    assert err.count("\n") == 1
    assert "c.npz" in err
    assert "damaged" in out["results"][1]["error"]
    single = run(f"fit b.npz:y --covariate b.npz:x {QUICK} -o one --json")[1]
    assert out["results"][2]["parameters"] == single["parameters"]
    assert Path("out/b_y/model.nsgrid").read_bytes() == Path("one/model.nsgrid").read_bytes()

    before = stamps("out")
    np.savez("c.npz", y=STACK[2], x=X)
    status, again, err = run(line)
    assert (status, again["converged"]) == (0, True)
    assert "2 of 3 images were done already" in err
    assert before.items() < stamps("out").items()
    assert again["results"][0]["parameters"] == out["results"][0]["parameters"]

    np.savez("a.npz", y=STACK[1], x=X)
    Path("out/b_y/summary.txt").unlink()
    assert "1 of 3 images were done already" in run(line)[2]
    assert "already" not in run(f"{line} --seed 1")[2]


def test_layers_are_filled(run):
    np.save("stack.npy", STACK[:2])
    status, out, _ = run("fill stack.npy --layers -o out --figure none CLUSTER")
    assert status == 0
    assert "2 of 2 images are done" in out
    run("fill stack.npy:2 -o one.npy --figure none")
    assert_array_equal(np.load("out/stack_2.npy"), np.load("one.npy"))
    assert_array_equal(np.load("out/stack_2_std.npy"), np.load("one_std.npy"))


def test_layers_leave_out_what_serves_as_a_covariate(run):
    np.savez("a.npz", Fe57=X, Zn66=STACK[:2])
    status, out, _ = run(f"fit a.npz --layers --covariate :Fe57 {QUICK} --json CLUSTER")
    assert (status, [each["source"] for each in out["results"]]) == (
        0,
        ["a.npz:Zn66:1", "a.npz:Zn66:2"],
    )


def test_layers_in_tiles_are_never_read_whole(run, monkeypatch):
    np.save("a.npy", STACK[:2])
    monkeypatch.setattr("nsgrid.io._request.check_memory", lambda size, *_: size and pytest.fail())
    status, out, _ = run(f"fit a.npy --layers --tile 16 {QUICK} --json CLUSTER")
    assert (status, len(out["results"])) == (0, 2)


def test_a_format_that_cannot_be_written_in_tiles_becomes_geotiff(run):
    pytest.importorskip("rasterio")
    write("a.asc", STACK[0])
    assert run("fill a.asc --layers --tile 32 -o out CLUSTER")[0] == 0
    assert read("out/a.tif").origin == read("a.asc").origin


def test_another_version_does_the_work_again(run, monkeypatch):
    np.save("a.npy", STACK[0])
    line = f"fit a.npy --layers {QUICK} -o out CLUSTER"
    assert ["already" in run(line)[2] for _ in range(2)] == [False, True]
    monkeypatch.setattr("nsgrid.distributed._fingerprint.version", lambda: "99")
    assert "already" not in run(line)[2]


def test_a_missing_scheduler_file_is_not_taken_for_an_address(run, monkeypatch):
    monkeypatch.setattr("nsgrid._cli._cluster._connected", pytest.fail)
    assert "--scheduler is s.json, but there is no" in run("fit a.npy --scheduler s.json")[2]


def test_one_image_on_a_local_cluster_with_its_warnings(run):
    np.save("y.npy", STACK[0] + 2)
    status, out, err = run(f"fit y.npy --log {QUICK} --json --workers 2 --memory-limit 2GB")
    assert (status, out, err) == run(f"fit y.npy --log {QUICK} --json")
    assert "into gaps" in err


def test_outputs_get_names_of_their_own():
    assert output_names(["a/x.tif", "a/y.tif"]) == ["x", "y"]
    assert output_names(["a/x.tif", "b/x.tif"]) == ["a_x", "b_x"]
    assert output_names(["x.tif", "x_std.tif"]) == ["1_x", "2_x_std"]
    assert output_names(["x.tif", "X.nc"]) == ["1_x", "2_X"]


def test_a_tiled_fit_equals_the_library(run, client):
    pytest.importorskip("rasterio")
    y, labels = STACK[0] + X, np.minimum(SCENES[0].regions, 1)
    for name, values in {"y": y, "x": X, "labels": 10 + 10 * labels}.items():
        write(f"{name}.tif", values, like=Grid(y, (-2, 3), (50, 10)))
    line = "fit y.tif --covariate x.tif --regions labels.tif --no-shared --smoothness 0.5"
    status, out, err = run(f"{line} --tile 16 -o out --json CLUSTER")
    model = {"regions": labels, "shared": None, "local": QuasiMatern(smoothness=0.5)}
    fit = fit_tiled(y, covariates={"x": X}, **model, spacing=(-2, 3), tile=16, client=client)
    assert (status, out["n_regions"], out["log_likelihood"]) == (0, 2, fit.log_likelihood)
    assert out["parameters"]["mean[1].x"]["value"] == fit.parameters["mean[1].x"].value
    assert "10, 20 become regions 0 to 1" in err
    assert Path("out/summary.txt").read_text() == f"{fit.summary()}\n"


@pytest.mark.parametrize("mode", ["--figure none", "--tile 16 CLUSTER"])
def test_labels_beyond_32_bits_are_renumbered_whole_and_in_tiles(run, mode):
    np.save("y.npy", STACK[0])
    np.save("r.npy", np.where(np.indices(X.shape)[1] < 11, 7, 2**40))
    status, out, err = run(f"fit y.npy --regions r.npy --smoothness 0.5 --json {mode}")
    assert (status, out["n_regions"]) == (0, 2)
    assert f"labels 7, {2**40} become regions 0 to 1" in err


def test_a_tiled_fill_of_logarithms_is_in_the_datas_units(run):
    y = np.exp(STACK[0])
    np.save("y.npy", y)
    np.save("zeros.npy", np.nan_to_num(y))
    np.save("log.npy", np.log(y))
    assert run("fill y.npy --log --tile 16 -o out.npy CLUSTER")[0] == 0
    err = run(f"fit zeros.npy --log --tile 16 {QUICK} CLUSTER")[2]
    assert f"turns {np.isnan(y).sum()} values" in err
    assert run("fill log.npy missing.npy --tile 16 -o logs CLUSTER")[0] == 2
    mean, std, gaps = read("logs/log.npy").values, read("logs/log_std.npy").values, np.isnan(y)
    assert_array_equal(np.load("out.npy")[~gaps], y[~gaps])
    assert_allclose(np.load("out.npy"), np.exp(mean + std**2 / 2), rtol=0.03)


@pytest.mark.parametrize("mode", ["", "--tile 16 CLUSTER"])
def test_log_normal_moments_that_overflow_are_refused(run, mode):
    np.save("y.npy", np.exp(60 * STACK[0]))
    status, _, err = run(f"fill y.npy --log -o out.npy --figure none {mode}")
    assert (status, Path("out.npy").exists()) == (2, False)
    assert "without --log" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fill a.npy b.npy", "nothing to do"),
        ("fill a.npy b.npy -o .", "is or holds an input"),
        ("fill a.npy --halo 0 -o out.npy", "Add --tile"),
        ("fill a.npy --tile 16 --check", "does not work in tiles"),
        ("fill a.npy --tile 16 -o a.npy", "is an input"),
        ("fit a.npy b.npy -o a.npy", "not a folder"),
        ("fit a.npy --workers 2 CLUSTER", "for a local cluster"),
        ("fit a.npy --memory-limit 3", "such as 3GB"),
        ("fit missing.npy CLUSTER", "no such file"),
    ],
)
def test_bad_usage(run, line, message):
    np.save("a.npy", STACK[0])
    np.save("b.npy", STACK[1])
    status, _, err = run(line)
    assert (status, err.count("\n")) == (2, 1)
    assert message in err
