"""Find the interpreters and compilers that the other tools need.

What the system lacks comes from conda-forge, and is kept in build/toolchains/.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "build" / "toolchains"
# Those for which pyFFTW has wheels. pyproject.toml and the workflows list them too.
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
# That of CentOS 7, which is the oldest for which pyFFTW has wheels.
GLIBC = "2.17"
# As in the manylinux_2_28 image. Before version 12, csrc/core/common.h gets no FMA instructions.
GCC = "14"
MACHINE = platform.machine()


def run(*command, **options):
    """Run a command, and show its output only if it fails."""
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}\nFailed: {' '.join(map(str, command))}")
    return done.stdout


def conda_platform(machine=MACHINE):
    return f"linux-{'64' if machine == 'x86_64' else machine}"


def from_conda(*packages, machine=None):
    """The folder of an environment that has these packages, built for this or another machine."""
    prefix = FOLDER / "+".join([*packages, machine or MACHINE]).replace("=", "-")
    if (prefix / "ready").exists():
        return prefix
    conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if conda is None:
        sys.exit(
            f"{', '.join(packages)} must come from conda-forge, but none of micromamba, mamba and "
            "conda is on the PATH. Install one of them."
        )
    shutil.rmtree(prefix, ignore_errors=True)
    env = os.environ | ({"CONDA_SUBDIR": conda_platform(machine)} if machine else {})
    channel = "--override-channels", "--channel", "conda-forge"
    run(conda, "create", "--yes", "--prefix", prefix, *channel, *packages, env=env)
    (prefix / "ready").touch()
    return prefix


def find_python(version):
    """CPython of that version, from pyenv, the PATH or conda-forge."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [*pyenv.glob(f"versions/{version}.*[0-9]/bin/python"), f"python{version}"]
    for python in filter(None, map(shutil.which, candidates)):
        # pyenv's shims exist for versions that are not active, and Debian's Python may lack pip.
        trial = subprocess.run([python, "-c", "import ensurepip"], capture_output=True, check=False)
        if not trial.returncode:
            return Path(python)
    return from_conda(f"python={version}") / "bin" / "python"


def find_clang():
    return shutil.which(os.environ.get("CLANG", "clang")) or from_conda("clang") / "bin" / "clang"


def portable_gcc(machine=MACHINE):
    """Environment variables that name a GCC for that machine, which links against GLIBC."""
    target = conda_platform(machine)
    tools = from_conda(f"gcc_impl_{target}={GCC}", f"sysroot_{target}={GLIBC}", "ccache") / "bin"
    stem = f"{tools}/{machine}-conda-linux-gnu"
    return {
        # The kernels are the same for every Python, so they are compiled once.
        "CC": shlex.join([f"{tools}/ccache", f"{stem}-gcc"]),
        "CCACHE_DIR": str(FOLDER / "ccache"),
        "AR": shlex.quote(f"{stem}-ar"),
        # conda-forge's own specs would put the compiler's folder on the extension's library path.
        "LDFLAGS": "-specs=builtin.specs",
    }


def rhel8(machine=MACHINE):
    """The newest Python for a machine, and a root folder with the C library of RHEL 8."""
    sysroot = f"sysroot_{conda_platform(machine)}=2.28"
    prefix = from_conda(f"python={PYTHONS[-1]}", "libstdcxx", sysroot, machine=machine)
    return prefix / "bin" / "python", prefix / f"{machine}-conda-linux-gnu" / "sysroot"
