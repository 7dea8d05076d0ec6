"""Build the working tree for another Python, compiler or processor, and run the core's tests.

`make test-newest`, `make test-clang` and `make test-aarch64` run this.
"""

import argparse
import shlex
import shutil
import sys
import tomllib

from environments import CORE_TESTS, TEST_PACKAGES, WARNINGS_AS_ERRORS, environment
from toolchains import MACHINE, PYTHONS, ROOT, find_clang, find_python, portable_gcc, rhel8, run

# Emulation is ten times as slow. These reach every C file, and leave out the long random sweeps.
EMULATED_TESTS = ("@tests/emulated.txt",)
# Meson takes the compiler and its flags from the environment, as in a native build.
CROSS_FILE = """
[binaries]
python = '{python}'

[host_machine]
system = 'linux'
cpu_family = 'aarch64'
cpu = 'aarch64'
endian = 'little'
"""
# With -0 this script is `sys.executable`, so children are emulated too, without binfmt_misc.
# QEMU's default processor has pointer authentication and SVE, which are very slow to emulate.
EMULATOR = """#!/bin/sh
# Cython writes the same C on any processor.
[ "$1 $2" = "-m cython" ] && exec {native} "$@"
exec {qemu} -cpu neoverse-n1 -L {root} -E LD_LIBRARY_PATH={libraries} -0 "$0" {python} "$@"
"""


def newest(tests):
    with environment(find_python(PYTHONS[-1])) as env:
        env.install(WARNINGS_AS_ERRORS, ROOT, *TEST_PACKAGES)
        env.test(tests or CORE_TESTS)


def clang(tests):
    compiler = find_clang()
    print(run(compiler, "--version").splitlines()[0], flush=True)
    with environment(find_python(PYTHONS[-1])) as env:
        env.variables["CC"] = shlex.quote(str(compiler))
        env.install(WARNINGS_AS_ERRORS, ROOT, *TEST_PACKAGES)
        env.test(tests or CORE_TESTS)


def emulated_python(folder, native):
    """The script that runs an aarch64 Python, and the folder for that Python's packages."""
    qemu = shutil.which("qemu-aarch64") or sys.exit(
        "qemu-aarch64 is not on the PATH. On Debian, run: apt-get install qemu-user"
    )
    python, root = rhel8("aarch64")
    script = folder / "bin" / "python"
    script.parent.mkdir(parents=True)
    (folder / "pyvenv.cfg").write_text(f"home = {python.parent}\n")
    paths = {"native": native, "qemu": qemu, "root": root, "python": python}
    paths["libraries"] = python.parents[1] / "lib"
    script.write_text(EMULATOR.format_map({k: shlex.quote(str(v)) for k, v in paths.items()}))
    script.chmod(0o755)
    return script, folder / "lib" / f"python{PYTHONS[-1]}" / "site-packages"


def aarch64(tests):
    if MACHINE == "aarch64":
        sys.exit("This processor needs no emulation. Run: make test")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    with environment(find_python(PYTHONS[-1])) as env:
        python, packages = emulated_python(env.folder / "aarch64", env.python)
        foreign = "--target", packages, "--only-binary", ":all:"
        foreign += "--platform", "manylinux_2_28_aarch64"
        env.pip("install", *foreign, *project["dependencies"], *TEST_PACKAGES)

        cross_file = env.folder / "aarch64.ini"
        cross_file.write_text(CROSS_FILE.format(python=python))
        variables = env.variables
        env.variables = variables | portable_gcc("aarch64")
        options = WARNINGS_AS_ERRORS, f"-Csetup-args=--cross-file={cross_file}"
        # The wheel is tagged for the machine that builds it, so its pip accepts it.
        env.install("--no-deps", "--target", packages, *options, ROOT)
        env.variables = variables
        env.test(tests or EMULATED_TESTS, python)


if __name__ == "__main__":
    platforms = {each.__name__: each for each in (newest, clang, aarch64)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platform", choices=platforms)
    parser.add_argument("tests", nargs=argparse.REMAINDER, help="arguments for pytest")
    options = parser.parse_args()
    platforms[options.platform](options.tests)
