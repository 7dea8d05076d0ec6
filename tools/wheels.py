"""Build the sdist and the Linux wheels in dist/, or check every way of installing nsgrid.

`make wheels` and `make check-install` run this. Both work from the last commit.
"""

import argparse
import contextlib
import io
import json
import os
import shutil
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

from elftools.elf.elffile import ELFFile
from elftools.elf.enums import ENUM_RELOC_TYPE_x64
from environments import TEST_PACKAGES, environment
from toolchains import GLIBC, MACHINE, PYTHONS, ROOT, find_python, portable_gcc, rhel8, run

DIST = ROOT / "dist"
POLICY = f"manylinux_{GLIBC.replace('.', '_')}_{MACHINE}"


def wheel_for(version):
    (wheel,) = DIST.glob(f"*-cp{version.replace('.', '')}-*.whl")
    return wheel


def inspect_extension(wheel):
    """Refuse what would pass every test, yet run slowly or search a folder of the builder's."""
    with zipfile.ZipFile(wheel) as archive:
        (name,) = (each for each in archive.namelist() if each.endswith(".so"))
        extension = ELFFile(io.BytesIO(archive.read(name)))
    tags = {tag.entry.d_tag for tag in extension.get_section_by_name(".dynamic").iter_tags()}
    if tags & {"DT_RPATH", "DT_RUNPATH"}:
        sys.exit(f"The extension in {wheel.name} has a library path.")
    relocations = {
        each["r_info_type"]
        for section in extension.iter_sections("SHT_RELA")
        for each in section.iter_relocations()
    }
    if MACHINE == "x86_64" and ENUM_RELOC_TYPE_x64["R_X86_64_IRELATIVE"] not in relocations:
        sys.exit(f"The extension in {wheel.name} does not choose its kernels by the processor.")


def build():
    if run("git", "status", "--porcelain", "--untracked-files=no", cwd=ROOT):
        print("Changes that are not committed are left out.")
    compiler = portable_gcc()
    shutil.rmtree(DIST, ignore_errors=True)
    run(sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", DIST, ROOT)
    (sdist,) = DIST.iterdir()
    print(sdist.name, flush=True)
    for version in PYTHONS:
        with environment(find_python(version)) as env:
            env.variables |= compiler
            env.pip("wheel", "--no-deps", sdist)
            (raw,) = env.folder.glob("*.whl")
            inspect_extension(raw)
            run("auditwheel", "repair", "--plat", POLICY, "--wheel-dir", DIST, raw)
        print(wheel_for(version).name, flush=True)


def oldest_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return [each.split(",")[0].replace(">=", "==") for each in project["dependencies"]]


@contextlib.contextmanager
def trial(title, python):
    print(title, flush=True)
    with environment(python) as env:
        yield env


def run_demo(env, command=None, cwd=None):
    if not (env.packages / "nsgrid" / "py.typed").exists():
        sys.exit("The type information was not installed.")
    facts = json.loads(env.run(*command or [env.tools / "nsgrid"], "demo", "--json", cwd=cwd))
    print(f"  The demo found {facts['n_regions']} regions, Rand index {facts['rand_index']:.3f}.")


def check_wheels():
    for version in PYTHONS:
        with trial(f"The wheel for Python {version}, no compiler", find_python(version)) as env:
            env.hide_compilers()
            env.install(wheel_for(version))
            run_demo(env)

    python, root = rhel8()
    with trial("The newest wheel, on the C library of RHEL 8", python) as env:
        env.install(wheel_for(PYTHONS[-1]))
        (loader,) = root.glob("lib64/ld-2.28.so")
        libraries = os.pathsep.join(map(str, [loader.parent, python.parents[1] / "lib"]))
        env.variables["PYTHONPATH"] = str(env.packages)
        command = loader, "--inhibit-cache", "--library-path", libraries, python
        found = env.run(*command, "-c", "import os; print(os.confstr('CS_GNU_LIBC_VERSION'))")
        if found.strip() != "glibc 2.28":
            sys.exit(f"Python loaded {found.strip()} instead.")
        run_demo(env, [*command, "-m", "nsgrid"])

    with trial("The oldest wheel, with the oldest dependencies", find_python(PYTHONS[0])) as env:
        env.install(wheel_for(PYTHONS[0]), *oldest_dependencies(), *TEST_PACKAGES)
        env.test()


def check_sources():
    python = find_python(PYTHONS[-1])
    with tempfile.TemporaryDirectory() as folder:
        clone = Path(folder, "nsgrid")
        run("git", "clone", ROOT, clone)
        with environment(python) as env:
            env.install("build")
            env.run(env.python, "-m", "build", cwd=clone)
        (sdist,) = clone.glob("dist/*.tar.gz")
        with trial("The source distribution that `python -m build` makes", python) as env:
            env.install(sdist)
            run_demo(env)
        with trial("A Git URL", python) as env:
            env.install(f"git+{clone.as_uri()}")
            run_demo(env)
        with trial("`pip install .`, and a run in the clone", python) as env:
            env.install(".", cwd=clone)
            # There `python -m` imports the sources, which lack the extension.
            run_demo(env, [env.python, "-m", "nsgrid"], cwd=clone)


if __name__ == "__main__":
    actions = {"build": build, "check-wheels": check_wheels, "check-sources": check_sources}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=actions)
    actions[parser.parse_args().action]()
