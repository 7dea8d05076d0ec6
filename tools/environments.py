"""New virtual environments outside the checkout, in which to build, install and try nsgrid."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from toolchains import ROOT, run

# They need no extra, and between them reach every part that computes.
CORE_TESTS = ("@tests/core.txt",)
TEST_PACKAGES = ("pytest>=8.2", "pytest-xdist", "hypothesis")
WARNINGS_AS_ERRORS = "-Csetup-args=-Dwerror=true"
_VERSIONS = """
import platform, numpy, scipy, pyfftw
print(f"Python {platform.python_version()} on {platform.machine()}, NumPy {numpy.__version__},",
      f"SciPy {scipy.__version__}, pyFFTW {pyfftw.__version__}")
"""


class Environment:
    def __init__(self, python, folder):
        self.folder = folder
        self.tools = folder / "venv" / "bin"
        self.python = self.tools / "python"
        run(python, "-m", "venv", self.tools.parent)
        (self.packages,) = self.tools.parent.glob("lib/*/site-packages")
        self.variables = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        self.variables["PATH"] = f"{self.tools}{os.pathsep}{os.environ['PATH']}"

    def hide_compilers(self):
        self.variables.pop("CC", None)
        self.variables |= {"PATH": str(self.tools), "PIP_ONLY_BINARY": ":all:"}

    def run(self, *command, cwd=None):
        return run(*command, env=self.variables, cwd=cwd or self.folder)

    def pip(self, *arguments, cwd=None):
        self.run(self.python, "-m", "pip", *arguments, cwd=cwd)

    def install(self, *requirements, cwd=None):
        self.pip("install", "--no-compile", *requirements, cwd=cwd)

    def test(self, tests=CORE_TESTS, python=None):
        """Run a copy of the tests, so that neither they nor their children import the checkout."""
        python = python or self.python
        shutil.copytree(
            ROOT / "tests", self.folder / "tests", ignore=shutil.ignore_patterns("__pycache__")
        )
        shutil.copy(ROOT / "pyproject.toml", self.folder)
        print(self.run(python, "-c", _VERSIONS), end="", flush=True)
        workers = "--numprocesses", "auto", "--maxprocesses", "4"
        command = python, "-m", "pytest", "--quiet", *workers, *tests
        env = self.variables | {"OMP_NUM_THREADS": "1"}
        if status := subprocess.call(command, env=env, cwd=self.folder):
            sys.exit(status)


@contextlib.contextmanager
def environment(python):
    with tempfile.TemporaryDirectory(prefix="nsgrid-") as folder:
        yield Environment(python, Path(folder))
