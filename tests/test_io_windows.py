"""A file that is read in windows is the same image as when it is read whole."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nsgrid import ConvergenceError
from nsgrid.io import Grid, open_labels, open_raster, read, sinks, with_x_along_columns, write

rasterio = pytest.importorskip("rasterio")
xarray = pytest.importorskip("xarray")
netCDF4 = pytest.importorskip("netCDF4")
zarr = pytest.importorskip("zarr")

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

COUNTS = np.random.default_rng(0).integers(0, 200, (5, 7))
IMAGE = COUNTS / 8
WINDOW = np.s_[1:4, 2:7]


def load(raster):
    return raster.view.load(raster.piece(WINDOW), "y")


def palette(path):
    with rasterio.open(path / "a.tif", "w", "GTiff", 7, 5, 1, dtype="uint8") as out:
        out.write(COUNTS.astype("uint8"), 1)
        out.write_colormap(1, {i: (255 - i,) * 3 for i in range(256)})
    return path / "a.tif"


def partly_written(path):
    with netCDF4.Dataset(path / "a.nc", "w") as out:
        axes = out.createDimension("y", 5), out.createDimension("x", 7)
        out.createVariable("v", "f4", axes)[:2] = IMAGE[:2]
    return path / "a.nc"


def across_the_date_line(path):
    coords = {"lat": np.arange(5.0), "lon": (2.0 * np.arange(7) + 354) % 360 - 180}
    xarray.DataArray(IMAGE, coords, name="v").to_netcdf(path / "a.nc")
    return path / "a.nc"


def with_a_crs(path):
    coords = {"y": np.arange(5.0), "x": np.arange(7.0), "crs": ((), 0, {"spatial_ref": "CS[]"})}
    data = xarray.Dataset({"v": (("y", "x"), IMAGE, {"grid_mapping": "crs"})}, coords)
    data.to_netcdf(path / "a.nc")
    return path / "a.nc"


def x_by_y(path):
    coords = {"x_pos": 2.0 * np.arange(7), "y_pos": -3.0 * np.arange(5)}
    xarray.DataArray(IMAGE.T, coords, name="v").to_netcdf(path / "a.nc")
    return path / "a.nc"


def in_a_group(path):
    xarray.DataArray(IMAGE, name="v").to_netcdf(path / "a.nc", group="g")
    return f"{path}/a.nc:g/v"


def in_a_store(path):
    with xarray.open_dataset(x_by_y(path)) as data:
        data.to_zarr(path / "a.zarr", consolidated=False)
    return path / "a.zarr"


def x_by_y_in_hdf5(path):
    return x_by_y(path).rename(path / "a.h5")


def one_layer(path):
    np.save(path / "a.npy", IMAGE[None])
    return path / "a.npy"


def second_layer(path):
    np.save(path / "a.npy", [-IMAGE, IMAGE])
    return f"{path}/a.npy:2"


@pytest.mark.parametrize(
    "make",
    [
        *(palette, partly_written, across_the_date_line, with_a_crs),
        *(x_by_y, x_by_y_in_hdf5, in_a_group, in_a_store, one_layer, second_layer),
    ],
)
def test_windows_equal_the_whole(tmp_path, make):
    source = make(tmp_path)
    stored, raster = read(source), open_raster(source, "y")
    whole, header = with_x_along_columns(stored), raster.header
    assert_array_equal(load(raster), whole.values[WINDOW])
    assert (header.spacing, header.origin, header.crs) == (whole.spacing, whole.origin, whole.crs)
    assert_array_equal(raster.frame.label(whole.values), stored.values)


def test_truncated_classic_netcdf_is_refused(tmp_path):
    path = tmp_path / "a.nc"
    xarray.DataArray(IMAGE, name="v").to_netcdf(path, format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        open_raster(path, "y")


def test_zero_stays_a_label():
    assert_array_equal(load(open_labels(COUNTS % 2, 0)), COUNTS[WINDOW] % 2)


def test_a_zarr_array_has_no_name(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=IMAGE)
    assert_array_equal(read(tmp_path / "a.zarr").values, IMAGE)
    with pytest.raises(ValueError, match="Leave out ':v'"):
        open_raster(f"{tmp_path}/a.zarr:v", "y")


def test_uneven_coordinates_that_differ_are_not_matched_by_position():
    array = xarray.DataArray(IMAGE, {"y": [0, 1, 2, 4, 8], "x": np.arange(7)})
    with pytest.warns(UserWarning, match="not evenly spaced"):
        image, flipped = open_raster(array, "y"), open_raster(array[::-1], "x")
    assert_array_equal(load(image.aligned(image, "x")), IMAGE[WINDOW])
    with pytest.raises(ValueError, match="other values of 'y'"):
        flipped.aligned(image, "x")


@pytest.mark.parametrize("kind", [ConvergenceError, ConnectionError])
def test_a_failure_of_the_work_is_not_blamed_on_the_output(tmp_path, kind):
    write(path := tmp_path / "a.npy", IMAGE)
    with pytest.raises(kind, match=r"^its own$"), sinks(path, Grid(IMAGE), 8, []):
        raise kind("its own")
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(np.load(path), IMAGE)


def test_a_failed_write_names_the_output(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("no space")

    with (
        pytest.raises(OSError, match=r"Cannot write .*a\.tif: no space"),
        sinks(tmp_path / "a.tif", Grid(IMAGE), 16, []) as (_, (mean, _)),
    ):
        monkeypatch.setattr(rasterio.io.DatasetWriter, "write", full)
        mean(WINDOW, IMAGE[WINDOW])
    assert not list(tmp_path.iterdir())
