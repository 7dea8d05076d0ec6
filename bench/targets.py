"""The time and memory of whole jobs, as a Markdown table, alone or against an earlier commit.

    python bench/targets.py                           # the usual rows
    python bench/targets.py --against aa96331         # builds that commit in a temporary folder
    python bench/targets.py bone fit --against DIR    # some rows; DIR holds a built nsgrid/
    python bench/targets.py --side 128                # a quick look, with every side an eighth

The two versions take turns, each run in a new process on the same arrays, and the round with the
median ratio counts. Rows on real data need NSGRID_DATA. Rows appear on standard error as they are
measured. The exit status is 1 if a fit of this version did not converge.
"""

import argparse
import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jobs
import numpy as np

from nsgrid._bench import describe_machine, duration, figure, in_child, markdown
from nsgrid._util.memory import format_bytes
from nsgrid.datasets import SCENES, make_scene

SIDE = 1024
LEAST_SIDE = 32
MOST_ROUNDS = 9
FACTS = {
    "n_regions": "{} regions",
    "log_likelihood": "log L {:,.1f}",
    "rmse": "RMSE {:.3f}",
    "coverage": "coverage {:.3f}",
}


class Row(NamedTuple):
    work: str
    job: Callable
    shape: tuple[int, int]
    #: From a shape to the job's inputs.
    inputs: Callable
    threads: int = 2


class Run(NamedTuple):
    seconds: float
    unit: float
    peak_bytes: int | None
    facts: dict


@functools.lru_cache(maxsize=2)
def scene(shape, gaps):
    return make_scene("medium", shape, gaps=gaps)


def simulated(gaps, *names):
    def inputs(shape):
        drawn = scene(shape, gaps)
        known = {"truth": drawn.truth, "regions": drawn.regions, "kernels": SCENES["medium"]}
        return {"y": drawn.y} | {name: known[name] for name in names}

    return inputs


def real(file, names, shape):
    """Every few pixels of each array, if `shape` is not the whole."""
    with np.load(Path(os.environ["NSGRID_DATA"], file)) as data:
        step = min(np.array(data[names[0]].shape) // shape)
        return [data[name][::step, ::step][: shape[0], : shape[1]].astype(float) for name in names]


def bone(shape):
    tungsten, zinc = np.log(real("xrf_bone_cls.npz", ["W", "Zn"], shape))
    return {"y": tungsten, "covariates": {"log Zn": zinc}}


def satellite(shape):
    y, truth = real("heaton_satellite.npz", ["train", "truth"], shape)
    return {"y": y, "truth": truth}


LARGE = SIDE, SIDE
CLEAR, CLOUDY = simulated("none", "regions"), simulated("clouds", "regions")
USUAL = {
    "bone": Row("The bone analysis, regions unknown", jobs.fit, (120, 157), bone),
    "small": Row("Fit, known regions, clouds", jobs.fit, (200, 300), CLOUDY),
    "fit": Row("Fit, known regions", jobs.fit, LARGE, CLEAR),
    "clouds": Row("Fit, known regions, clouds", jobs.fit, LARGE, CLOUDY),
    "fill-small": Row("`fill`, satellite data", jobs.fill, (300, 500), satellite),
    "fill": Row("`fill`, clouds", jobs.fill, LARGE, simulated("clouds", "truth")),
    "satellite": Row(
        "Satellite data, exponential kernel, fit and predict",
        jobs.fit_and_predict,
        (300, 500),
        satellite,
    ),
    "product": Row(
        "Product, one thread", jobs.product, (200, 100), simulated("none", "regions", "kernels"), 1
    ),
    "memory": Row("Fit, known regions", jobs.fit, (2 * SIDE, 2 * SIDE), CLEAR),
}
ON_REQUEST = {
    "auto": Row("Fit, regions unknown", jobs.fit, LARGE, simulated("none")),
    "predict": Row(
        "`predict()`, clouds",
        jobs.predict,
        LARGE,
        simulated("clouds", "truth", "regions", "kernels"),
    ),
    "largest": Row("Fit, known regions", jobs.fit, (4 * SIDE, 4 * SIDE), CLEAR),
}
ROWS = USUAL | ON_REQUEST


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout[-3000:]}{done.stderr}")


def build(commit, scratch):
    """A folder with that commit installed in it."""
    archive, source, built = (Path(scratch, name) for name in ("source.zip", "source", "built"))
    print(f"Building {commit} ...", file=sys.stderr, flush=True)
    call("git", "archive", "-o", archive, "--end-of-options", commit, cwd=Path(__file__).parents[1])
    with zipfile.ZipFile(archive) as files:
        files.extractall(source)
    # The tools that built this version, where they are at hand. Meson seeks Ninja on the PATH.
    tools = ["--no-build-isolation"] if importlib.util.find_spec("mesonpy") else []
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    pip = sys.executable, "-m", "pip", "install", "--no-deps", *tools
    call(*pip, "--target", built, source, env=os.environ | {"PATH": path})
    return built


def check_built(folder):
    """Else Python would fall back on the installed version, which would race against itself."""
    for source in in_child(jobs.sources, threads=1, first=folder):
        if not source.resolve().is_relative_to(folder):
            sys.exit(
                f"{folder} holds no built nsgrid: Python took {source}. Name a commit, or a folder "
                "made by `pip install --no-deps --target FOLDER .`."
            )


def take_turns(row, inputs, folders, seconds):
    """Rounds of one run of each version, until `seconds` have passed."""
    rounds, start = [], time.perf_counter()
    while not rounds or (time.perf_counter() - start < seconds and len(rounds) < MOST_ROUNDS):
        turn = -1 if len(rounds) % 2 else 1
        work = jobs.run, row.job, inputs, row.threads
        runs = [Run(*in_child(*work, threads=row.threads, first=each)) for each in folders[::turn]]
        rounds.append(runs[::turn])
    return rounds


def describe(run):
    said = [text.format(run.facts[key]) for key, text in FACTS.items() if key in run.facts]
    return ", ".join(said + ["NOT CONVERGED"] * (not run.facts.get("converged", True)))


def memory(run, shape):
    if run.peak_bytes is None:
        return ""
    # The interpreter's own memory swamps that of a smaller grid.
    each = f", {run.peak_bytes / np.prod(shape):,.0f} bytes a pixel" * (min(shape) >= SIDE)
    return format_bytes(run.peak_bytes) + each


def cells(row, shape, rounds):
    def ratio(runs):
        return runs[-1].seconds / runs[0].seconds

    rounds = sorted(rounds, key=ratio if len(rounds[0]) > 1 else lambda runs: runs[0].seconds)
    ours, *earlier = middle = rounds[(len(rounds) - 1) // 2]
    found = {
        "Work": row.work,
        "Grid": "{}×{}".format(*shape),
        "Time": duration(ours.seconds),
        "U": figure(ours.seconds / ours.unit),
        "Peak memory": memory(ours, shape),
        "Result": describe(ours),
    }
    for theirs in earlier:
        spread = f" ({figure(ratio(rounds[0]))} to {figure(ratio(rounds[-1]))} in {len(rounds)})"
        found |= {
            "Earlier time": duration(theirs.seconds),
            "Speed-up": f"{figure(ratio(middle))}×" + spread * (len(rounds) > 1),
            "Memory over earlier": ours.peak_bytes and figure(ours.peak_bytes / theirs.peak_bytes),
            "Earlier result": describe(theirs),
        }
    return found


def parse(arguments):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = f"{', '.join(USUAL)}; and only if named, {', '.join(ON_REQUEST)}"
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {names}")
    parser.add_argument("--skip", nargs="+", default=[], choices=ROWS, metavar="ROW")
    parser.add_argument("--against", metavar="COMMIT_OR_FOLDER", help="the earlier version")
    parser.add_argument("--side", type=int, default=SIDE, help=f"stands in for {SIDE}")
    parser.add_argument(
        "--seconds", type=float, default=15, help="a row starts no round after so long (default 15)"
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"there are no rows {sorted(unknown)}; choose from {', '.join(ROWS)}")
    if not 0 < options.side <= SIDE:
        parser.error(f"--side is {options.side}, but must be from 1 to {SIDE}")
    return options


def main(arguments=None):
    options, table, converged = parse(arguments), [], True
    with tempfile.TemporaryDirectory(prefix="nsgrid-earlier-") as scratch:
        folders = [None]
        if earlier := options.against:
            folder = Path(earlier) if os.path.isdir(earlier) else build(earlier, scratch)
            folders.append(folder.resolve())
            check_built(folders[1])
        for name in (name for name in options.rows or USUAL if name not in options.skip):
            row = ROWS[name]
            if row.inputs in (bone, satellite) and not os.environ.get("NSGRID_DATA"):
                print(f"{name} is skipped: NSGRID_DATA names no folder of data.", file=sys.stderr)
                continue
            shape = tuple(max(n * options.side // SIDE, LEAST_SIDE) for n in row.shape)
            rounds = take_turns(row, row.inputs(shape), folders, options.seconds)
            converged &= all(runs[0].facts.get("converged", True) for runs in rounds)
            table.append(cells(row, shape, rounds))
            print(*table[-1].values(), sep=" | ", file=sys.stderr, flush=True)
    if table:
        print(describe_machine() + f"; against {earlier}" * bool(earlier), end="\n\n")
        print(markdown(list(table[0]), [each.values() for each in table]))
    return int(not converged)


if __name__ == "__main__":
    sys.exit(main())
