"""Run the benchmarks behind the docs, and keep what each prints in bench/results/NAME.md.

    NSGRID_DATA=FOLDER python bench/run.py [NAME ...]

`make bench` installs what they need, and then calls this. One that fails does not stop the others,
but makes the exit status 1.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
FIRST_RELEASE = "aa96331"
#: For each script, the arguments of each of its runs.
RUNS = {
    "targets": [f"--against {FIRST_RELEASE}", "auto predict largest"],
    "baseline": [""],
    "peers": [""],
    "calibration": [""],
    "isotopes": [""],
    "optimum": [""],
    "paper": [""],
    "regions_paper": [""],
    "regions": ["--first-seed 400"],
    "heaton": [""],
    "clouds": [""],
    "ordinary": [""],
    "stacks": [""],
    "joint": ["iterations", "coverage"],
    "diagnostics": [""],
    "gstools_kriging": [""],
    "cluster": ["speedup recovery accuracy ranges cubes memory"],
    "real_files": [""],
}


def run(name, results):
    """Whether all its runs succeeded. An earlier result stays until they have ended."""
    tables, succeeded = [], True
    for arguments in RUNS[name]:
        words, start = [f"bench/{name}.py", *arguments.split()], time.perf_counter()
        print("python", *words, flush=True)
        done = subprocess.run(
            [sys.executable, *words], stdout=subprocess.PIPE, cwd=FOLDER.parent, check=False
        )
        ending = f"exit status {done.returncode} after {time.perf_counter() - start:,.0f} s"
        tables.append(f"`python {' '.join(words)}`: {ending}\n\n{done.stdout.decode()}")
        print(tables[-1], flush=True)
        succeeded &= not done.returncode
    results.mkdir(parents=True, exist_ok=True)
    (results / f"{name}.md").write_text("\n".join(tables), encoding="utf-8")
    return succeeded


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(RUNS)}")
    parser.add_argument("-o", "--output", type=Path, default=FOLDER / "results", metavar="FOLDER")
    options = parser.parse_args()
    if unknown := set(options.names) - set(RUNS):
        parser.error(f"there is no benchmark {sorted(unknown)}; choose from {', '.join(RUNS)}")
    if data := os.environ.get("NSGRID_DATA"):
        os.environ["NSGRID_DATA"] = os.path.abspath(data)
    elif not options.names:
        parser.error("set NSGRID_DATA to the real data (see docs/benchmarks.md), or name scripts")
    if failed := [name for name in options.names or RUNS if not run(name, options.output)]:
        sys.exit(f"These failed, or measured a figure beyond its limit: {', '.join(failed)}")


if __name__ == "__main__":
    main()
