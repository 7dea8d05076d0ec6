"""Every public name is a promise, so each must be listed in its own place in docs/api.md.

A name is listed in the first cell of a table's row, or in its module's row under "Submodules". A
member is listed in the row of its class. docs/reference shows their docstrings.
"""

import dataclasses
import inspect
import re
from pathlib import Path
from types import ModuleType

import pytest

import nsgrid

DOCS = Path(__file__).parents[1] / "docs"
REFERENCE = (DOCS / "api.md").read_text("utf-8")
MODULES = [nsgrid, nsgrid.datasets, nsgrid.io, nsgrid.interop, nsgrid.distributed]
# These follow the interfaces of GSTools, scikit-learn and Verde, which document their members.
ADAPTERS = {"GridGenerator", "GridRegressor", "Gridder"}
CLASSES = [
    value
    for module in MODULES
    for name in module.__all__
    if inspect.isclass(value := getattr(module, name)) and name not in ADAPTERS
]


def names_in(text):
    """The name that each span of code starts with."""
    return set(re.findall(r"^\.?(\w+)", "\n".join(re.findall(r"`([^`]+)`", text)), re.MULTILINE))


def rows(text):
    """Each table's rows, as (the header's first cell, the first cell, the other cells)."""
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        header, _, *body = (line.split("|", 2)[1:] for line in table.splitlines())
        yield from ((header[0].strip(), first, rest) for first, rest in body)


def listed_exports(module, text=REFERENCE):
    if module is not nsgrid:
        own = f"`{module.__name__}`"
        return names_in(" ".join(rest for _, first, rest in rows(text) if own in first))
    firsts = [first for header, first, _ in rows(text) if header == "Name"]
    return names_in(" ".join(firsts))


def listed_members(name, text=REFERENCE):
    return names_in(" ".join(rest for _, first, rest in rows(text) if first.strip() == f"`{name}`"))


def members(kind):
    """Those that the class adds to its public bases, less the arguments of its constructor."""
    inherited = {name for base in kind.__mro__[1:] if base in CLASSES for name in members(base)}
    own = {name for base in kind.__mro__ if "nsgrid" in base.__module__ for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        own |= {field.name for field in dataclasses.fields(kind)}
    own |= set(inspect.get_annotations(kind))
    if issubclass(kind, nsgrid.Kernel):
        own -= set(inspect.signature(kind).parameters)
    return {name for name in own - inherited if not name.startswith("_")}


@pytest.mark.parametrize("module", MODULES)
def test_exports_are_documented(module):
    assert set(module.__all__) - listed_exports(module) == set()


@pytest.mark.parametrize("kind", CLASSES)
def test_members_are_documented(kind):
    assert members(kind) - listed_members(kind.__name__) == set()


def test_a_mention_elsewhere_does_not_count():
    text = "See `plot` and `fill`.\n\n| Name | Meaning |\n|---|---|\n| `Fit` | It can `save()` |\n"
    assert listed_members("Fit", text) == {"save"}
    assert not listed_members("Partition", text)
    assert listed_exports(nsgrid, text) == {"Fit"}


def test_the_full_reference_has_every_export():
    shown = set()
    for page in DOCS.glob("reference/*.rst"):
        module, *names = re.findall(r"^\.\. \w+:: ([\w.]+)", page.read_text("utf-8"), re.MULTILINE)
        shown |= {(module, name) for name in names}
    assert shown == {(module.__name__, name) for module in MODULES for name in module.__all__}


@pytest.mark.parametrize("kind", CLASSES)
def test_methods_and_properties_have_docstrings(kind):
    """The full reference leaves out those that have none, unless their class describes them."""
    # A comment describes saved_name, which only subclasses have.
    described = {*re.findall(r"\w+", kind.__doc__), "saved_name"}
    docs = {name: each.__doc__ for name, each in inspect.getmembers(kind)}
    assert {name for name in members(kind) - described if not docs.get(name)} == set()


def test_the_package_shows_only_what_is_documented():
    submodules = {module.__name__.partition(".")[2] for module in MODULES[1:]}
    assert set(dir(nsgrid)) == {*nsgrid.__all__, *submodules, "__version__"}
    assert all(hasattr(nsgrid, name) for name in dir(nsgrid))


def test_a_star_import_replaces_no_module():
    assert not any(isinstance(getattr(nsgrid, name), ModuleType) for name in nsgrid.__all__)
