import json
import os
import pickle
import random
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_io_fuzz import ROUNDS, mutate

import nsgrid
from nsgrid import Matern, QuasiMatern
from nsgrid.datasets import make_scene

VERSION_1 = Path(__file__).parent / "data" / "version1.nsgrid"
SCENE = make_scene("strong", (12, 17), gaps="scattered")
X = np.random.default_rng(1).normal(5, 2, (12, 17))
MODELS = {
    "regions": {"regions": SCENE.regions, "covariates": {'Fe, "µ"/..': X}, "shared": None},
    "weights": {"weights": [X / 5], "local": SCENE.local[0], "spacing": (-0.5, 2), "mean": "zero"},
    "sum": {"regions": None, "shared": Matern(None, 3, 1, 0.1) + QuasiMatern(1, 2, 1, 0, 0.5, 1)},
    "known": {"regions": None, "shared": SCENE.local[0], "mean": "zero", "embedding": (20, 21)},
}


@pytest.mark.parametrize("model", MODELS)
def test_loaded_fit_is_the_saved_one(tmp_path, model):
    fit = nsgrid.fit(SCENE.y, **MODELS[model])
    fit.save(tmp_path / "model")
    loaded = nsgrid.load(tmp_path / "model")
    assert str(loaded.summary()) == str(fit.summary())
    assert (loaded.parameters, loaded.shared, loaded.local) == (
        fit.parameters,
        fit.shared,
        fit.local,
    )
    assert_array_equal(loaded.residuals, fit.residuals)
    assert_array_equal(loaded.covariance.to_dense(), fit.covariance.to_dense())
    assert_array_equal(loaded.predict(), fit.predict())
    assert_array_equal(loaded.simulate(rng=0), fit.simulate(rng=0))
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()


def test_file_of_version_1_keeps_its_meaning():
    fit, stored = nsgrid.load(VERSION_1), np.load(VERSION_1)
    intercepts, slopes = (
        np.array([fit.parameters[f"mean[{k}].{name}"].value for k in range(3)])[fit.regions]
        for name in ("intercept", "iron")
    )
    assert_allclose(fit.residuals, stored["y"] - intercepts - slopes * stored["covariate0"])
    assert fit.log_likelihood == pytest.approx(-102.901462)
    assert np.linalg.slogdet(fit.covariance.to_dense())[1] == pytest.approx(-199.488818)


def test_a_function_cannot_be_saved(tmp_path):
    kernel = nsgrid.Stationary(lambda dy, dx: np.exp(-np.hypot(dy, dx)))
    with pytest.raises(ValueError, match="Stationary kernel"):
        nsgrid.fit(SCENE.y, regions=None, shared=kernel).save(tmp_path / "model")
    assert not os.listdir(tmp_path)


def members():
    with zipfile.ZipFile(VERSION_1) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def repack(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in contents.items():
            archive.writestr(name, data)


def test_truncated_foreign_and_newer_files(tmp_path):
    path, contents = tmp_path / "model.npz", members()
    path.write_bytes(VERSION_1.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated or damaged"):
        nsgrid.load(path)
    for make in (lambda: np.savez(path, y=X), lambda: path.write_bytes(pickle.dumps(X))):
        make()
        with pytest.raises(ValueError, match="not a fit saved by nsgrid"):
            nsgrid.load(path)
    header = json.loads(contents["header.json"]) | {"version": 3}
    repack(path, contents | {"header.json": json.dumps(header)})
    with pytest.raises(ValueError, match="version 3, which is newer"):
        nsgrid.load(path)


def change_a_field(node, rng):
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.7:
        change_a_field(node[key], rng)
    elif rng.random() < 0.2:
        del node[key]
    else:
        node[key] = rng.choice([None, -1, 0, 3, 10**9, 0.5, float("nan"), "zero", "", [], {}, [[]]])


@pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::UserWarning")
def test_damaged_files_end_in_a_fit_or_a_clear_error(tmp_path):
    path, rng, loaded = tmp_path / "model", random.Random(0), 0
    for i in range(ROUNDS):
        contents = members()
        if i % 3 == 0:
            path.write_bytes(mutate(VERSION_1.read_bytes(), rng))
        elif i % 3 == 1:  # inside the archive, where no checksum sees it
            name = rng.choice(list(contents))
            repack(path, contents | {name: mutate(contents[name], rng)})
        else:
            change_a_field(header := json.loads(contents["header.json"]), rng)
            repack(path, contents | {"header.json": json.dumps(header)})
        try:
            fit = nsgrid.load(path)
        except ValueError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
        else:
            loaded += 1
            assert "Log-likelihood" in fit.summary()
            assert fit.residuals.shape == fit.regions.shape
    assert 0 < loaded < ROUNDS / 2
