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
    "_derived",
    "_parts",
    "_pooling",
    "_comparisons",
    "_diagnostics",
    "_plots",
    "_diagnosis",
    "_summary",
    "_saving",
    "_result",
    "_joint",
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


def is_private(name):
    of_named_tuples = name in ("_replace", "_asdict", "_fields")
    return name.startswith("_") and not name.endswith("__") and not of_named_tuples


def foreign_private_names(source):
    """Underscore names that a module imports, or reads from an object though it defines none."""
    nodes = list(ast.walk(ast.parse(source)))
    defined, used = set(), set()
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            defined.add(node.target.id)
        elif isinstance(node, ast.Attribute):
            on_self = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            (defined if on_self or isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("nsgrid"):
            package = ROOT.parent.joinpath(*node.module.split("."))
            modules = {path.stem for path in package.glob("*")}
            used.update(alias.name for alias in node.names if alias.name not in modules)
    return sorted(filter(is_private, used - defined))


def test_foreign_private_names_are_found():
    source = "from nsgrid._fit import _a\nclass C:\n  def f(self, c): self._b, c._b, c._c"
    assert foreign_private_names(source) == ["_a", "_c"]


def test_no_module_reaches_into_another():
    found = {
        str(module): foreign_private_names((ROOT / module).read_text(encoding="utf-8"))
        for module in MODULES
    }
    assert not {module: names for module, names in found.items() if names}
