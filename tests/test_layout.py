"""The order of imports, which docs/method.md describes."""

import ast
from pathlib import Path

import pytest

import nsgrid

ROOT = Path(nsgrid.__file__).parent
ORDER = [
    "_util",
    "_data",
    "_native",
    "kernels",
    "linalg",
    "estimation",
    "partition",
    "prediction",
    "io",
    "_parts",
    "_plots",
    "_summary",
    "_saving",
    "_result",
    "_fit",
    "_fill",
    "_cross_validate",
    "_likelihood_ratio",
    "datasets",
    "interop",
    "distributed",
    "_load",
    "_moved",
    "__init__",
    "_bench",
    "_cli",
    "__main__",
]
MODULES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py"))


def part_of(module):
    return module.parts[0].removesuffix(".py")


def imported_parts(module):
    """Lazy imports count too."""
    for node in ast.walk(ast.parse((ROOT / module).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{prefix}{alias.name}.".split(".")
                if package == "nsgrid":
                    yield part if part in ORDER else "__init__"


def test_every_part_has_a_place_in_the_order():
    assert {part_of(module) for module in MODULES} == set(ORDER)


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_from_those_before_it(part):
    later = ORDER[ORDER.index(part) + 1 :]
    wrong = [
        f"{module} imports {other}"
        for module in MODULES
        if part_of(module) == part
        for other in imported_parts(module)
        if other in later
    ]
    assert not wrong
