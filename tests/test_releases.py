"""The two promises: a release's programs keep working, and what it stored opens."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from interface import command_flags, python_names
from numpy.testing import assert_allclose
from stored import observe

import nsgrid

RELEASES = sorted((Path(__file__).parent / "data").glob("release-*"))
OPTIONAL = ("VAR_POSITIONAL", "VAR_KEYWORD")


def files(pattern):
    paths = [path for release in RELEASES for path in sorted(release.glob(pattern))]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.name}")


def takes_the_same_calls(then, now):
    if then is None:
        return True
    by_place = [each for each in then if each[1].startswith("POSITIONAL")]
    added = [each for each in now if each not in then]
    return (
        now[: len(by_place)] == by_place
        and all(each in now for each in then)
        and all(default is not None or kind in OPTIONAL for _, kind, default in added)
    )


def test_a_changed_call_is_noticed():
    y, rng = ["y", "POSITIONAL_OR_KEYWORD", None], ["rng", "KEYWORD_ONLY", "0"]
    assert takes_the_same_calls([y], [y, rng])
    assert not takes_the_same_calls([y, rng], [y])
    assert not takes_the_same_calls([y, rng], [y, [*rng[:2], "1"]])
    assert not takes_the_same_calls([y], [y, [*rng[:2], None]])
    assert not takes_the_same_calls([y], [["x", y[1], "0"], y])


@files("names.json")
def test_names_and_arguments_stay(path):
    then, now = json.loads(path.read_text()), python_names()
    assert not set(then) - set(now)
    assert not [name for name in then if not takes_the_same_calls(then[name], now[name])]


@files("flags.json")
def test_flags_stay(path):
    now = command_flags()
    for flag, (count, default, choices) in json.loads(path.read_text()).items():
        assert now[flag][:2] == [count, default], flag
        assert not now[flag][2] or (choices and set(choices) <= set(now[flag][2])), flag


def assert_as_released(path, stored):
    expected = np.load(path.with_name("values.npz"))[path.stem]
    assert_allclose(observe(path.stem, stored), expected, rtol=1e-4, atol=1e-4)


@files("*.pickle")
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_pickles_load_and_pickle_again(path):
    stored = pickle.loads(path.read_bytes())
    assert_as_released(path, stored)
    assert_as_released(path, pickle.loads(pickle.dumps(stored)))


@files("*.nsgrid")
def test_saved_fits_load(path):
    assert_as_released(path, nsgrid.load(path))
