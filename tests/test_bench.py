"""The benchmarks measure the right thing. Nothing here depends on how long anything takes."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import dense
import numpy as np
import pytest
import scipy.ndimage

from nsgrid._bench import Case, Measurement, as_records, figure, in_child, peak_memory, tabulate
from nsgrid._bench._baseline import Baseline
from nsgrid._bench._cases import compact_regions
from nsgrid._bench._timing import time_runs
from nsgrid._cli import _bench, build_parser, main
from nsgrid.datasets import GAPS, make_scene

SCRIPTS = Path(__file__).parents[1] / "bench"


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("shape", [(12, 20), (17, 9)])
def test_baseline_matches_dense_algebra(shape, gaps):
    scene = make_scene("medium", shape, gaps=gaps)
    place = {"regions": scene.regions, "observed": scene.observed}
    K = dense.covariance(shape, shared=scene.shared, local=scene.local, **place)
    baseline, b = Baseline(scene), scene.truth[scene.observed]
    np.testing.assert_allclose(baseline @ b, K @ b, atol=1e-11)
    np.testing.assert_allclose(
        baseline.g2(b), scene.covariance().preconditioner("g2") @ b, atol=1e-10
    )
    x, iterations = baseline.solve(b, 1e-6)
    assert np.linalg.norm(K @ x - b) <= 1e-6 * np.linalg.norm(b)
    assert 5 < iterations < 100


@pytest.mark.parametrize("count", [1, 2, 3, 7, 12, 30])
@pytest.mark.parametrize("shape", [(60, 60), (40, 130), (200, 50)])
def test_compact_regions_are_connected_and_alike_in_size(shape, count):
    labels = compact_regions(shape, count)
    assert [scipy.ndimage.label(labels == k)[1] for k in range(count)] == [1] * count
    sizes = np.bincount(labels.ravel())
    assert sizes.max() < 3 * sizes.min()


def test_too_many_regions_are_refused():
    with pytest.raises(ValueError, match="no room for 20"):
        compact_regions((4, 4), 20)


@pytest.mark.parametrize(
    ("durations", "kept"),
    [
        ([2, 1, 1, 1], [1, 1, 1]),  # the warm-up is dropped
        ([1] + [0.0625] * 5, [0.0625] * 5),  # quick work is repeated beyond the least
        ([6, 6], [6, 6]),  # a long first run counts
        ([60], [60]),
    ],
)
def test_timing_policy(durations, kept):
    now, left = [0.0], list(durations)

    def work():
        now[0] += left.pop(0)
        return len(left)

    assert time_runs(lambda: work, 3, lambda: now[0]) == (kept, 0)


def test_preparation_is_not_timed():
    now = [0.0]

    def pass_time(seconds):
        now[0] += seconds

    def prepare():
        pass_time(2)
        return lambda: pass_time(1)

    assert time_runs(prepare, 2, lambda: now[0])[0] == [1, 1]


def test_child_has_the_allocator_settings_and_the_parent_keeps_its_own():
    before = dict(os.environ)
    assert in_child(os.getenv, "MALLOC_MMAP_MAX_", threads=1) == "0"
    assert dict(os.environ) == before


def test_child_passes_on_errors_and_its_own_death():
    with pytest.raises(ValueError, match="could not convert"):
        in_child(float, "x", threads=1)
    with pytest.raises(ChildProcessError, match="status 7"):
        in_child(os._exit, 7, threads=1)


@pytest.mark.skipif(peak_memory() is None, reason="the system reports no peak memory")
def test_peak_memory_is_the_childs_own():
    ballast = np.ones(40_000_000)
    assert 1e7 < in_child(peak_memory, threads=1) < ballast.nbytes < peak_memory()


def test_ratios_pair_each_case_with_its_own_baseline():
    ours, other = Case("solve", (8, 8), threads=2), Case("solve", (8, 8), gaps="clouds")
    measurements = [
        Measurement(ours, [1, 2, 9], 0.5, 10**8, {"iterations": 4, "converged": False}),
        Measurement(ours.baseline(), [30], 0.5, None, {}),
        Measurement(other, [1], 0.5, None, {}),
    ]
    records = as_records(measurements)
    assert [record["speed_up"] for record in records] == [15, None, None]
    assert (records[0]["units"], records[0]["spread"], records[1]["spread"]) == (4, 2, None)
    assert "15.0x" in tabulate(measurements)
    assert tabulate(measurements).count("NOT CONVERGED") == 1


def test_figures_have_three_digits():
    values = 0.01234, 1, 99.94, 99.96, 12345.6
    assert list(map(figure, values)) == ["0.0123", "1.00", "99.9", "100", "12,346"]


def test_command_lists_every_combination_and_each_baseline_once():
    words = "bench --sizes 32 20x40 --gaps none clouds --threads 1 2 --work product apply"
    cases = _bench.list_cases(build_parser().parse_args(words.split()))
    assert {case.shape for case in cases} == {(32, 32), (20, 40)}
    assert sum(case.library == "scipy" for case in cases) == 2 * 2
    assert sum(case.library == "nsgrid" for case in cases) == 2 * 2 * 2 * (1 + 5)


def test_command_measures_a_solve_beside_the_baseline(tmp_path, capsys):
    plot = tmp_path / "scaling.png"
    words = "bench --sizes 24x32 --gaps clouds --threads 1 --work solve --repeats 1 --json --plot"
    assert main([*words.split(), str(plot)]) == 0
    ours, theirs = json.loads(capsys.readouterr().out)["results"]
    assert (ours["library"], theirs["library"]) == ("nsgrid", "scipy")
    assert ours["speed_up"] == theirs["seconds"] / ours["seconds"]
    assert max(ours["residual"], theirs["residual"]) <= 1e-6
    assert ours["iterations"] < theirs["iterations"]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_command_keeps_what_it_measured_before_a_failure(capsys):
    words = "bench --sizes 16 999999 --work apply --preconditioners g1 --repeats 1"
    assert main(words.split()) == 2
    said = capsys.readouterr()
    assert "nsgrid g1" in said.out
    assert "Choose a smaller size" in said.err


@pytest.mark.parametrize("size", ["0", "8", "20x", "20x20x20", "big"])
def test_command_refuses_a_bad_size(size, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["bench", "--sizes", size])
    assert "ROWSxCOLUMNS" in capsys.readouterr().err


def test_command_refuses_a_bad_plot_before_measuring(capsys):
    assert main(["bench", "--plot", "scaling.txt"]) == 2
    assert capsys.readouterr().out == ""


def test_every_script_is_run_by_make_bench_and_listed_in_the_docs():
    scripts = {path.stem for path in SCRIPTS.glob("*.py") if "__main__" in path.read_text("utf-8")}
    runs = runpy.run_path(str(SCRIPTS / "run.py"))["RUNS"]
    assert set(runs) == scripts - {"run"}
    page = (SCRIPTS.parent / "docs/benchmarks.md").read_text("utf-8")
    assert [name for name in runs if f"`{name}`" not in page] == []


def test_a_folder_without_a_build_is_not_taken_for_an_earlier_version(tmp_path):
    command = [sys.executable, SCRIPTS / "targets.py", "product", "--against", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "holds no built nsgrid" in done.stderr and not done.stdout


def test_two_versions_take_turns_and_the_median_ratio_counts(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    targets = runpy.run_path(str(SCRIPTS / "targets.py"))
    order, earlier_seconds = [], iter([9, 2, 8, 3, 7, 4, 6, 5, 1])

    def child(*work, threads, first):
        order.append(first)
        return (next(earlier_seconds), 1, 400, {}) if first else (2, 0.5, 100, {"converged": False})

    monkeypatch.setitem(targets["take_turns"].__globals__, "in_child", child)
    row = targets["ROWS"]["fit"]
    cells = targets["cells"](row, (8, 8), targets["take_turns"](row, {}, [None, "old"], np.inf))
    assert order[:4] == [None, "old", "old", None]
    assert (cells["Speed-up"], cells["U"]) == ("2.50× (0.500 to 4.50 in 9)", "4.00")
    assert (cells["Memory over earlier"], cells["Result"]) == ("0.250", "NOT CONVERGED")
