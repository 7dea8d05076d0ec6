"""Every public name is a promise, so each must be in the reference."""

import re
from pathlib import Path
from types import ModuleType

import pytest

import nsgrid

REFERENCE = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
DOCUMENTED = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", REFERENCE))))


@pytest.mark.parametrize("module", [nsgrid, nsgrid.io, nsgrid.interop, nsgrid.distributed])
def test_exports_are_documented(module):
    assert set(module.__all__) <= DOCUMENTED


@pytest.mark.parametrize(
    "kind", [nsgrid.Fit, nsgrid.Covariance, nsgrid.QuasiMatern, nsgrid.Partition]
)
def test_members_are_documented(kind):
    assert {name for name in vars(kind) if not name.startswith("_")} <= DOCUMENTED


def test_the_package_shows_only_what_is_documented():
    assert set(dir(nsgrid)) <= DOCUMENTED
    assert all(hasattr(nsgrid, name) for name in dir(nsgrid))


def test_a_star_import_replaces_no_module():
    assert not any(isinstance(getattr(nsgrid, name), ModuleType) for name in nsgrid.__all__)
