"""A tiled fit pickles and is saved, whatever its rasters came from."""

import pickle
import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nsgrid
from nsgrid import QuasiMatern
from nsgrid.distributed import TiledFit, fit_tiled
from nsgrid.io import Grid, open_raster, read, write

da, xarray = pytest.importorskip("dask.array"), pytest.importorskip("xarray")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((14, 21))
Y = np.where(RNG.random(X.shape) < 0.2, np.nan, 3 + X + RNG.standard_normal(X.shape))
REGIONS = (np.indices(X.shape)[1] > 8).astype(int)
COORDS = {"y": 100 - 2.0 * np.arange(14), "x": 3.0 * np.arange(21)}
MODEL = {"shared": QuasiMatern(None, 4, 0.5, 0.1), "tile": 12}


def on_disk(folder, suffix):
    write(folder / f"y{suffix}", Y, like=Grid(Y, (-2, 3), (100, 0)))
    write(folder / f"x{suffix}", X[::-1], like=Grid(Y, (2, 3), (74, 0)))
    return {"y": folder / f"y{suffix}", "covariates": folder / f"x{suffix}"}


def inputs(kind, folder):
    if kind.startswith("."):
        return on_disk(folder, kind)
    image = xarray.DataArray(Y, COORDS, name="t", attrs={"units": "K"})
    local = {"regions": REGIONS, "local": QuasiMatern(0.5, 1, 1, 0)}
    return {
        "array": {"y": np.nan_to_num(Y, nan=-9), "nodata": -9, "covariates": X, **local},
        "dask": {"y": da.from_array(Y, 10), "mean": "zero"},
        "labelled": {"y": image.T, "covariates": {"north": image.y}},
    }[kind]


@pytest.mark.parametrize("kind", ["array", "dask", "labelled", ".tif", ".nc", ".npy", ".csv"])
def test_a_copy_predicts_the_same_bits(client, tmp_path, kind):
    fit = fit_tiled(**inputs(kind, tmp_path), **MODEL, client=client)
    fit.save(tmp_path / "fit.nsgrid")
    assert ("y" in np.load(tmp_path / "fit.nsgrid")) != kind.startswith(".")
    loaded, expected = nsgrid.load(tmp_path / "fit.nsgrid"), fit.predict(client=client)
    for copy in (pickle.loads(pickle.dumps(fit)), pickle.loads(pickle.dumps(loaded))):
        assert isinstance(copy, TiledFit)
        assert (copy.parameters, copy.summary()) == (fit.parameters, fit.summary())
        assert copy.n_observed == np.isfinite(Y).sum()
        for grid, wanted in zip(copy.predict(client=client), expected, strict=True):
            assert type(grid) is type(wanted)
            assert_array_equal(grid, wanted)
    first, second = (
        read(each.fill(tmp_path / f"{i}.nc", client=client)[0])
        for i, each in enumerate((fit, loaded))
    )
    for key in ("spacing", "origin", "name", "units"):
        assert getattr(first, key) == getattr(second, key)


def test_files_that_move_change_or_vanish(client, tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    old.mkdir()
    fit = fit_tiled(**on_disk(old, ".npy"), **MODEL, client=client)
    expected = fit.predict(client=client)
    with pytest.raises(ValueError, match="is an input"):
        fit.save(old / "y.npy")
    fit.save(old / "fit.nsgrid")
    shutil.move(old, new)
    assert_array_equal(nsgrid.load(new / "fit.nsgrid").predict(client=client), expected)

    nsgrid.load(new / "fit.nsgrid").save(new / "fit.nsgrid")
    np.save(new / "y.npy", Y + 1)
    for cause in ("has changed", "no such file"):
        loaded = nsgrid.load(new / "fit.nsgrid")
        assert loaded.parameters == fit.parameters
        with pytest.raises(ValueError, match=cause):
            loaded.predict(client=client)
        (new / "y.npy").unlink(missing_ok=True)


def test_a_pickle_of_a_file_holds_no_pixels(tmp_path):
    np.save(tmp_path / "y.npy", np.ones((300, 400)))
    stored = pickle.dumps(open_raster(tmp_path / "y.npy", "y"))
    assert len(stored) < 5000
    assert pickle.loads(stored).shape == (300, 400)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_covariate_along_one_axis_is_taken_as_fit_takes_it(client, transposed):
    image = xarray.DataArray(Y, COORDS)
    image = image.T if transposed else image
    model = {"shared": QuasiMatern(1, 4, 0.5, 0.1), "regions": None}
    for covariates in (image.x, [image.y[::-1] ** 2, image.x], X.T if transposed else X.tolist()):
        whole = nsgrid.fit(image, covariates=covariates, **model)
        tiled = fit_tiled(image, covariates=covariates, **model, client=client)
        assert tiled.parameters.keys() == whole.parameters.keys()
        for name, p in whole.parameters.items():
            assert abs(tiled.parameters[name].value - p.value) < 0.01 * p.std_error
