"""Arrays, DataArrays and files, whole or in windows, go by the same rules."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nsgrid._data.dataarrays import unlabel
from nsgrid.io import Grid, open_raster, read, sinks, write

xarray = pytest.importorskip("xarray")
pytest.importorskip("netCDF4")
pytest.importorskip("rasterio")
pytest.importorskip("zarr")

IMAGE = np.arange(35.0).reshape(5, 7)


def labelled(lon):
    return xarray.DataArray(IMAGE, {"lat": np.arange(5.0), "lon": lon}, name="v")


def test_longitudes_may_wrap_around(tmp_path):
    array = labelled((2.0 * np.arange(7) + 354) % 360 - 180)
    array.to_netcdf(tmp_path / "a.nc")
    assert unlabel(array, None)[1] == (1, 2)
    assert open_raster(array, "y").header.spacing == read(tmp_path / "a.nc").spacing == (1, 2)


def test_nearly_even_coordinates_are_taken_with_a_warning():
    array = labelled([0, 2, 4.2, 6, 8, 10, 12])
    with pytest.warns(UserWarning, match="'lon' is uneven by up to 0.1 of a pixel"):
        assert unlabel(array, None)[1] == (1, 2)
    with pytest.warns(UserWarning, match="'lon' is uneven by up to 0.1 of a pixel"):
        assert open_raster(array, "y").header.spacing == (1, 2)


@pytest.mark.parametrize("chunks", [None, 3])
@pytest.mark.parametrize(
    ("stored", "marker", "n_gaps"),
    [(np.finfo("f4").min, -3.40282e38, 1), (-9, "-9", 1), (-9, "none", 0), (-np.inf, np.inf, 1)],
)
def test_a_dataarray_has_the_gaps_of_its_file(tmp_path, stored, marker, n_gaps, chunks):
    h5py = pytest.importorskip("h5py")
    values = np.where(IMAGE == 8, stored, IMAGE - 20.5).astype("f4")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=values).attrs["missing_value"] = marker
    array = xarray.DataArray(values, attrs={"missing_value": marker})
    image = unlabel(array.chunk(chunks) if chunks else array, None)[0]
    assert (image.chunks is None) == (chunks is None)
    assert np.isnan(image.values).sum() == n_gaps
    assert_array_equal(image.values, read(tmp_path / "a.h5").values)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_an_image_in_tiles_may_have_the_name_of_its_grid_mapping(tmp_path, suffix):
    header = Grid(IMAGE, origin=(0, 0), name="spatial_ref", crs="CS[]")
    with sinks(tmp_path / f"a{suffix}", header, 8, []) as (paths, (mean, _)):
        mean(np.s_[0:5, 0:7], IMAGE)
    raster = open_raster(paths[0], "y")
    assert (raster.header.name, raster.header.crs) == ("spatial_ref_values", "CS[]")
    assert_array_equal(raster.view.load(raster.piece(np.s_[0:5, 0:7]), "y"), IMAGE)


@pytest.mark.parametrize("suffix", [".nc", ".tif", ".csv"])
def test_a_grid_that_the_first_release_read_and_pickled_loads(tmp_path, suffix):
    write(tmp_path / f"a{suffix}", IMAGE, like=Grid(IMAGE, (-1, 2), (5, 7)))
    stored = today = pickle.dumps(read(tmp_path / f"a{suffix}"), 0)
    for new, old in {
        b"formats.arrays.layout\nCfLayout": b"_netcdf\n_Layout",
        b"formats.arrays.layout\nCompanion": b"_netcdf\n_Companion",
        b"formats.gdal.datasets\nTiffLayout": b"_raster\n_Layout",
        b"formats.text.delimited\nTextLayout": b"_text\n_Layout",
    }.items():
        stored = stored.replace(new, old)
    assert stored != today
    write(tmp_path / f"b{suffix}", IMAGE, like=pickle.loads(stored))
    assert read(tmp_path / f"b{suffix}").origin == (5, 7)
