"""Record the installed release for tests/test_releases.py, which holds later ones to it.

Run it once, at a release: `python tools/pin_release.py`. It writes tests/data/release-VERSION.
"""

import json
import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np

import nsgrid

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))

from interface import command_flags, python_names  # noqa: E402
from stored import make_objects, observe  # noqa: E402


def one_a_line(table: dict[str, Any]) -> str:
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def main() -> None:
    folder = TESTS / "data" / f"release-{nsgrid.__version__}"
    folder.mkdir(exist_ok=True)
    (folder / "names.json").write_text(one_a_line(python_names()))
    (folder / "flags.json").write_text(one_a_line(command_flags()))
    values = {}
    for name, made in make_objects().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(made))
        values[name] = observe(name, made)
        if name.startswith("fit"):
            made.save(folder / f"{name}.nsgrid")
    np.savez_compressed(folder / "values.npz", **values)


if __name__ == "__main__":
    main()
