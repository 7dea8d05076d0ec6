import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Future

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nsgrid
from nsgrid.datasets import make_scene
from nsgrid.distributed import fill_stack, fit_stack
from nsgrid.distributed._cluster import Task, connected, outcomes, results
from nsgrid.distributed._fingerprint import fingerprint
from nsgrid.io import Grid, write

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

STACK = np.array([make_scene("medium", (14, 18), gaps="scattered", rng=i).y for i in range(6)])
QUICK = {"regions": None, "shared": nsgrid.QuasiMatern(smoothness=0.5, nugget=0.1)}


@pytest.fixture(scope="module")
def serial():
    return [nsgrid.fit(layer, **QUICK) for layer in STACK]


def assert_same(fits, others):
    for a, b in zip(fits, others, strict=True):
        assert a.parameters == b.parameters
        assert a.log_likelihood == b.log_likelihood
        assert_array_equal(a.residuals, b.residuals)


@pytest.mark.parametrize("form", [np.asarray, list, np.ma.masked_invalid, da.from_array])
def test_each_layer_equals_the_serial_fit(client, serial, form):
    assert_same(fit_stack(form(STACK[:3]), client=client, **QUICK), serial[:3])


def test_a_dataarray_brings_its_coordinates(client):
    xarray = pytest.importorskip("xarray")
    coords = {"y": -2.0 * np.arange(14), "x": 3.0 * np.arange(18)}
    stack = xarray.DataArray(STACK[:2], coords, dims=("time", "y", "x"))
    fits = fit_stack(stack.transpose("y", "x", "time").chunk(time=1), client=client, **QUICK)
    assert_same(fits, [nsgrid.fit(layer, **QUICK) for layer in stack])
    assert fits[0].residuals.dims == ("y", "x")


def test_sources_and_options_of_one_layer(client, tmp_path):
    write(tmp_path / "a.npz", STACK[0], like=Grid(STACK[0], (2, 3), (0, 0)))
    x = np.nan_to_num(STACK[2])
    fits = fit_stack([tmp_path / "a.npz", {"y": STACK[1], "covariates": x}], client=client, **QUICK)
    expected = [
        nsgrid.fit(STACK[0], spacing=(2, 3), **QUICK),
        nsgrid.fit(STACK[1], covariates=x, **QUICK),
    ]
    assert_same(fits, expected)


def test_a_global_source_wraps_unless_told_not_to(client, tmp_path):
    globe = Grid(STACK[0], (-10, 20), (65, 10), axis_names=("lat", "lon"))
    write(path := tmp_path / "a.nc", STACK[0], like=globe)
    fits = fit_stack([path, {"y": path, "periodic": False}], client=client, **QUICK)
    options = QUICK | {"spacing": globe.spacing}
    assert_same(fits, [nsgrid.fit(STACK[0], periodic=each, **options) for each in ("x", False)])


def test_a_source_is_found_from_the_callers_folder(client, serial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("stack.npy", STACK[:2])
    assert_same(fit_stack("stack.npy", client=client, **QUICK), serial[:2])
    with pytest.raises(FileNotFoundError):
        fit_stack("missing.npy", client=client)


def test_a_zarr_stack_keeps_the_gaps_that_it_declares(client, serial, tmp_path):
    marked = np.nan_to_num(STACK[:1], nan=-9)
    zarr = pytest.importorskip("zarr")
    stack = zarr.create_array(tmp_path / "a.zarr", data=marked, attributes={"_FillValue": -9})
    assert_same(fit_stack(stack, client=client, **QUICK), serial[:1])


def test_a_bad_layer_is_reported_and_spoils_no_other(client, serial, tmp_path):
    unreadable = da.from_array(STACK[0]).map_blocks(lambda block: 1 / 0, meta=STACK[0])
    layers = [STACK[0], np.full((5, 5), np.nan), unreadable, tmp_path / "no.tif", {}, STACK[1]]
    with pytest.warns(RuntimeWarning) as said:
        fits = fit_stack(layers, client=client, **QUICK)
    assert_same(fits[::5], serial[:2])
    kinds = [ValueError, ZeroDivisionError, FileNotFoundError, ValueError]
    assert [type(each) for each in fits[1:5]] == kinds
    assert "Layer 1: failed. ValueError: y is all gaps" in str(said[0].message)
    assert len(said) == 4


def test_a_workers_warning_reaches_the_caller_for_every_layer(client):
    x = np.where(np.eye(14, 18), np.nan, np.arange(18.0))
    with pytest.warns(UserWarning, match="covariate") as said:
        fit_stack(STACK[:3], client=client, covariates=x, **QUICK)
    assert [str(each.message)[:7] for each in said] == ["Layer 0", "Layer 1", "Layer 2"]


def test_a_stopped_run_resumes(client, serial, tmp_path):
    def stop(stage, done):
        if done >= 0.5:
            raise KeyboardInterrupt

    def stamps():
        return {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}

    with pytest.raises(KeyboardInterrupt):
        fit_stack(STACK, client=client, checkpoint=tmp_path, progress=stop, **QUICK)
    finished = stamps()
    assert len(finished) == 3
    damaged = finished.popitem()[0]
    damaged.write_bytes(b"PK")

    assert_same(fit_stack(STACK, client=client, checkpoint=tmp_path, **QUICK), serial)
    assert len(stamps()) == 6
    assert finished.items() <= stamps().items()
    assert nsgrid.load(damaged).converged

    changed = fit_stack(2 * STACK[:1], client=client, checkpoint=tmp_path, **QUICK)
    assert_same(changed, [nsgrid.fit(2 * STACK[0], **QUICK)])


def test_a_checkpoint_is_named_by_all_that_matters(monkeypatch):
    y = np.nan_to_num(STACK[0])
    cases = [
        ("fit", y, {}),
        ("fill", y, {}),
        ("fit", y.reshape(18, 14), {}),
        ("fit", np.ma.masked_less(y, 0), {}),
        ("fit", y, {"rng": 1}),
        ("fit", y, {"rng": np.random.default_rng(1)}),
        ("fit", y, {"rng": np.random.default_rng(2)}),
        ("fit", y, {"shared": nsgrid.QuasiMatern()}),
        ("fit", y, {"shared": nsgrid.Matern()}),
        ("fit", y, {"covariates": {"a": y}}),
        ("fit", y, {"covariates": {"a": -y}}),
    ]
    assert len({fingerprint(*case) for case in cases}) == len(cases)
    assert fingerprint("fit", y.copy(order="F"), {"threads": 2}) == fingerprint(*cases[0])
    before = fingerprint(*cases[0])
    monkeypatch.setattr("nsgrid.distributed._fingerprint.version", lambda: "99")
    assert fingerprint(*cases[0]) != before


@pytest.mark.parametrize("labelled", [False, True])
def test_fills_equal_the_serial_ones_and_resume(client, tmp_path, labelled):
    stack = STACK[:1]
    if labelled:
        stack = pytest.importorskip("xarray").DataArray(stack, dims=("time", "x", "y"))
    expected = nsgrid.fill(stack[0])
    for _ in range(2):
        (filled,) = fill_stack(stack, client=client, checkpoint=tmp_path)
        assert_array_equal(filled, expected)
        assert not labelled or all(map(type(expected.std).identical, filled, expected))
        assert type(filled.std) is type(expected.std)
        assert vars(filled) == vars(expected)


# Far more than a restart takes on a busy machine. Only a failing test waits this long.
PATIENCE = 180


def in_time(work):
    """The result of `work()`, or a TimeoutError."""
    future = Future()

    def run():
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future.result(PATIENCE)


def live_workers(client, without=None):
    """The process ids of two workers that answer. The scheduler may still list a dead one."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        answers = in_time(lambda: client.run(os.getpid, on_error="ignore"))
        if len(pids := set(answers.values()) - {without}) == 2:
            return pids
        time.sleep(0.1)
    pytest.fail("The cluster did not get back to two workers.")


def test_ending_a_worker_changes_no_result(client, serial):
    victim = min(live_workers(client))
    victims = [psutil.Process(victim)]

    def end_a_worker(stage, done):
        if victims:
            victims.pop().kill()

    fits = in_time(lambda: fit_stack(STACK, client=client, progress=end_a_worker, **QUICK))
    live_workers(client, without=victim)
    assert not victims
    assert_same(fits, serial)


def test_a_task_that_kills_its_workers_fails_alone(client, monkeypatch):
    def work(fatal):
        time.sleep(0.1)
        return os._exit(1) if fatal else "done"

    before = live_workers(client)
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    found = in_time(lambda: dict(outcomes(client, [Task(work, i == 0) for i in range(5)])))
    assert live_workers(client) != before
    assert isinstance(found.pop(0), distributed.KilledWorker)
    assert found == dict.fromkeys(range(1, 5), "done")


def test_results_come_in_order(client):
    def echo(value):
        time.sleep(0.2 * (value == 0))
        return value

    assert list(results(client, (Task(echo, i) for i in range(9)))) == list(range(9))


def test_the_local_cluster_is_private_and_single_threaded(client):
    client.wait_for_workers(2, timeout=60)
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections("inet")]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert "dashboard" not in type(client.cluster.scheduler.http_application).__module__
    assert not client.cluster.scheduler.http_application.applications
    assert list(client.nthreads().values()) == [1, 1]
    with client.as_current(), connected(None, 1) as found:
        assert found == (client, 1)


def test_without_a_client_a_cluster_comes_and_goes(serial, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    environment = dict(os.environ)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert_same(fit_stack(STACK[:1], **QUICK), serial[:1])
    assert os.environ == environment
    with pytest.raises(ValueError, match="No clients"):
        distributed.Client.current()


def test_importing_nsgrid_needs_no_dask():
    code = (
        "import sys; sys.modules['dask'] = sys.modules['distributed'] = None; import nsgrid;"
        "nsgrid.distributed.fit_stack([[[1.0]]])"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "Install the 'distributed' extra" in error


def test_bad_arguments(client, tmp_path):
    assert fit_stack([], client=client) == []
    with pytest.raises(ValueError, match=r"must be \(layers, rows, columns\)"):
        fit_stack(STACK[0], client=client)
    with pytest.raises(TypeError, match="stack is a mapping"):
        fit_stack({"y": STACK[0]}, client=client)
    with pytest.raises(TypeError, match="region"):
        fit_stack(STACK, client=client, region=None)
    with pytest.raises(TypeError, match=r"must be a distributed\.Client"):
        fit_stack(STACK, client="local")
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="not a folder"):
        fit_stack(STACK, client=client, checkpoint=tmp_path / "file")
