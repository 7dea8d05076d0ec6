"""Build the sdist and the Linux wheels in dist/, or check every way of installing nsgrid.

`make wheels` and `make check-install` run this. Both work from the last commit.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DIST = ROOT / "dist"
VERSIONS = ("3.11", "3.12", "3.13")
# They need no extra, and between them reach every part that computes.
CORE_TESTS = ("kernels", "covariance", "solve", "sampling", "predict", "find_regions")


def run(*command, **options):
    """Run a command, and show its output only if it fails."""
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}\nFailed: {' '.join(map(str, command))}")
    return done.stdout


def pip(python):
    return sys.executable, "-m", "pip", "--python", python


def find_pythons():
    """An interpreter for each of VERSIONS that pyenv or the PATH has."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {}
    for version in VERSIONS:
        candidates = [*pyenv.glob(f"versions/{version}.*/bin/python"), f"python{version}"]
        for python in filter(None, map(shutil.which, candidates)):
            if not subprocess.run([python, "-V"], capture_output=True, check=False).returncode:
                found[version] = python
                break
        else:
            print(f"Python {version} is neither in pyenv nor on the PATH, and is left out.")
    return found or sys.exit("There is no Python to build for.")


def wheel_for(version):
    return next(DIST.glob(f"*-cp{version.replace('.', '')}-*.whl"))


def build(scratch):
    if run("git", "status", "--porcelain", "--untracked-files=no", cwd=ROOT):
        print("Changes that are not committed are left out.")
    shutil.rmtree(DIST, ignore_errors=True)
    run(sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", DIST, ROOT)
    (sdist,) = DIST.iterdir()
    print(sdist.name, flush=True)
    for version, python in find_pythons().items():
        raw = scratch / version
        run(*pip(python), "wheel", "--no-deps", "--wheel-dir", raw, sdist)
        run("auditwheel", "repair", "--wheel-dir", DIST, *raw.iterdir())
        print(wheel_for(version).name, flush=True)


def oldest_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return [each.split(",")[0].replace(">=", "==") for each in project["dependencies"]]


def try_install(title, python, requirements, *, compiler=True, cwd=None, tests=()):
    """Install into a new environment, and run the demo and any tests there."""
    print(f"{title} ...", end=" ", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        tools = Path(folder, "venv", "bin")
        run(python, "-m", "venv", "--without-pip", tools.parent)
        env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        env["PATH"] = f"{tools}{os.pathsep}{env['PATH']}" if compiler else str(tools)
        options = {"env": env, "cwd": cwd or folder}
        binary = [] if compiler else ["--only-binary", ":all:"]
        run(*pip(tools / "python"), "install", "--no-compile", *binary, *requirements, **options)
        if not any(tools.parent.glob("lib/*/site-packages/nsgrid/py.typed")):
            sys.exit("The type information was not installed.")
        # In a checkout, `python -m` imports the sources there, which lack the extension.
        command = [tools / "python", "-m", "nsgrid"] if cwd else [tools / "nsgrid"]
        run(*command, "demo", **options)
        if tests:
            run(tools / "pytest", *tests, **options)
    print("ok", flush=True)


def check(scratch):
    pythons = find_pythons()
    for version, python in pythons.items():
        title = f"Wheel, Python {version}, no compiler"
        try_install(title, python, [wheel_for(version)], compiler=False)
    version, python = next(iter(pythons.items()))
    clone, oldest = scratch / "clone", oldest_dependencies()
    run("git", "clone", ROOT, clone)
    try_install(
        f"Wheel and tests with {' '.join(oldest)}",
        python,
        [wheel_for(version), *oldest, "pytest", "hypothesis"],
        compiler=False,
        tests=[clone / "tests" / f"test_{name}.py" for name in CORE_TESTS],
    )
    try_install("Source distribution", python, [*DIST.glob("*.tar.gz")])
    try_install("Git URL", python, [f"git+{clone.as_uri()}"])
    try_install("pip install . and run in the checkout", python, ["."], cwd=clone)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["build", "check"])
    action = {"build": build, "check": check}[parser.parse_args().action]
    with tempfile.TemporaryDirectory() as scratch:
        action(Path(scratch))
