"""Every public name is a promise, so each must be in the reference."""

import re
from pathlib import Path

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
