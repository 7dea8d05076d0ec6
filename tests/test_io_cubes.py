"""Stacks in files: what the formats' own libraries wrote is read, and they read what is written."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from nsgrid.io import Grid, cube_sink, open_cube, plan_targets, read, write, write_cube
from nsgrid.io._dates import dates_in

VALUES = np.random.default_rng(0).normal(size=(4, 9, 13))
VALUES[VALUES > 1.5] = np.nan
DATES = np.array(["2020-01-01", "2020-01-09", "2020-01-03", "2020-02-01"], "M8[ns]")
DAYS = [0, 8, 2, 31]
NAMES = ["Fe", "Zn", "As", "Ca"]
CRS = rasterio.crs.CRS.from_epsg(32633)
TRANSFORM = rasterio.Affine(30, 0, 1000, 0, -20, 5000)
CUBE = xr.DataArray(
    VALUES,
    {"time": DATES, "lat": 10 + 0.5 * np.arange(9), "lon": 0.25 * np.arange(13)},
    name="sst",
    attrs={"units": "K", "long_name": "Sea"},
)

pytestmark = pytest.mark.filterwarnings("ignore:.*does not keep", "ignore:Consolidated")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tiff(path, values=VALUES, names=NAMES, units=(), crs=CRS, transform=TRANSFORM):
    count, height, width = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, transform, "float64") as file:
        file.write(values)
        file.descriptions, file.units = names or [None] * count, units or [None] * count
        file.update_tags(1, wavelength="480")


def copy(sources, path, side=None, dtype=None):
    """The values as a mean, and their doubles as its std; in tiles, two layers at a time."""
    cube = open_cube(sources, "y")
    values, targets = cube.load("y"), plan_targets(cube, Path(path), [], tiled=bool(side))
    if not side:
        write_cube(targets, values, 2 * values, dtype)
        return cube
    _, rows, columns = cube.shape
    with cube_sink(targets, dtype, side) as sink:
        for layers in ([0, 2], [1, 3]):
            for i, j in np.ndindex(-(-rows // side), -(-columns // side)):
                window = tuple(
                    slice(k * side, min(k * side + side, n)) for k, n in ((i, rows), (j, columns))
                )
                block = values[layers][:, *window]
                sink.write(layers, window, (block, 2 * block))
    return cube


@pytest.mark.parametrize("side", [None, 8])
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("order", ["time lat lon", "lon lat time", "time depth lat lon"])
def test_a_cube_keeps_its_time_axis(order, suffix, side):
    array = CUBE.expand_dims(depth=[5.0]) if "depth" in order else CUBE
    dataset = array.transpose(*order.split()).to_dataset().assign_attrs(licence="CC0")
    dataset["time_bnds"] = ("time", "ends"), np.c_[DATES, DATES + np.timedelta64(1, "D")]
    dataset.time.attrs["bounds"] = "time_bnds"
    dataset.time.encoding["units"] = "hours since 1990-01-01"
    (dataset.to_netcdf if suffix == ".nc" else dataset.to_zarr)(f"in{suffix}")
    cube = copy(f"in{suffix}:sst", f"out{suffix}", side)
    assert_array_equal(cube.load("y"), VALUES)
    assert_array_equal(cube.times, DAYS)
    options = {"consolidated": False} if suffix == ".zarr" else {}
    mean, std = (xr.open_dataset(f"out{end}{suffix}", **options) for end in ("", "_std"))
    xr.testing.assert_equal(mean.sst.squeeze().drop_vars("depth", errors="ignore"), CUBE)
    xr.testing.assert_equal(std.sst_std, 2 * mean.sst)
    assert_array_equal(mean.time_bnds, dataset.time_bnds)
    assert mean.time.encoding["units"] == "hours since 1990-01-01"
    assert (mean.sst.units, mean.sst.long_name, mean.licence) == ("K", "Sea", "CC0")


@pytest.mark.parametrize("side", [None, 8])
def test_a_geotiff_keeps_its_bands(side):
    tiff("in.tif", units=["ppm", "%", "ppm", "ppm"])
    assert copy("in.tif", "out.tif", side).names == NAMES
    with rasterio.open("out.tif") as mean, rasterio.open("out_std.tif") as std:
        assert_array_equal([mean.read(), std.read()], [VALUES, 2 * VALUES])
        for file in (mean, std):
            assert (file.crs, file.transform) == (CRS, TRANSFORM)
            assert (list(file.descriptions), file.units[:2]) == (NAMES, ("ppm", "%"))
        assert (mean.tags(1), mean.tags(2)) == ({"wavelength": "480"}, {})


@pytest.mark.parametrize("nodata", [None, 13])
@pytest.mark.parametrize(
    ("title", "levels", "count"), [("nir", 2, 4), (None, 200, 4), ("Alpha", 200, 3), (None, 2, 3)]
)
def test_a_fourth_band_of_bytes_is_alpha_only_if_it_looks_so(title, levels, count, nodata):
    stored = np.random.default_rng(0).integers(0, 20, (4, 9, 13), np.uint8) * 13
    stored[3] = np.arange(9 * 13).reshape(9, 13) % levels * (255 // (levels - 1))
    with rasterio.open("in.tif", "w", "GTiff", 13, 9, 4, CRS, TRANSFORM, "uint8", nodata) as file:
        file.write(stored)
        file.descriptions = None, None, None, title
    with rasterio.open("in.tif") as file:
        assert file.colorinterp[3].name == "alpha"
    gaps = (stored == nodata) | ((stored[3] == 0) & (count == 3))
    assert_array_equal(open_cube("in.tif", "y").load("y"), np.where(gaps, np.nan, stored)[:count])


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".zarr", ".h5", ".npz"])
def test_names_times_and_places_pass_through_every_format(suffix):
    tiff("in.tif", units=["ppm", "%", "ppm", "ppm"])
    CUBE.to_netcdf("in.nc")
    for source, output in (("in.tif", f"a{suffix}"), ("in.nc", f"b{suffix}")):
        before, after = copy(source, output), open_cube(output, "y")
        assert after.names == before.names
        assert_array_equal(after.layers.times, before.layers.times)
        assert_array_equal(after.aligned(before, "y").load("y"), VALUES)
        assert after.plane.header.origin is not None
        if (source, suffix) != ("in.nc", ".npz"):
            assert after.layers.units == before.layers.units


@pytest.mark.parametrize("side", [None, 8])
@pytest.mark.parametrize("last", [False, True])
def test_a_plain_array_keeps_its_order_of_axes(last, side):
    values = np.tile(VALUES, (1, 2, 1))
    np.save("in.npy", np.moveaxis(values, 0, -1) if last else values)
    assert_array_equal(copy("in.npy", "out.npy", side).load("y"), values)
    assert_array_equal(np.load("out.npy"), np.load("in.npy"))


def test_vectors_beside_a_stack_give_its_dates_and_names():
    np.savez("in.npz", stack=VALUES, date=[20200101, 20200109, 20200103, 20200201])
    assert_array_equal(copy("in.npz", "out.npz").times, DAYS)
    assert np.load("out.npz")["date"][1] == 20200109
    with h5py.File("in.h5", "w") as file:
        file["map/fit"], file["map/fit_name"] = VALUES, np.array(NAMES, "S")
    assert copy("in.h5", "out.h5").names == open_cube("out.h5", "y").names == NAMES
    with h5py.File("out.h5") as file:
        assert_array_equal(file["map/fit"], VALUES)


@pytest.mark.parametrize("side", [None, 8])
def test_many_files_give_a_folder_or_one_cube(side):
    sources = [f"scene_{date}.tif" for date in DATES.astype("M8[D]")]
    for source, layer in zip(sources, VALUES, strict=True):
        tiff(source, layer[None], ["ndvi"])
    south_up = rasterio.Affine(30, 0, 1000, 0, 20, 5000 - 9 * 20)
    tiff(sources[1], VALUES[1:2, ::-1], ["ndvi"], transform=south_up)
    assert_array_equal(copy(sources, "out", side).times, DAYS)
    for source in sources:
        before, after = read(source), read(f"out/{source}")
        assert_array_equal(after.values, before.values)
        assert (after.name, after.origin) == ("ndvi", before.origin)
    copy(sources, "all.nc", side)
    found = xr.open_dataset("all.nc").ndvi
    assert_array_equal(found, VALUES)
    assert_array_equal(found.time, DATES)


def test_files_with_epochs_of_their_own_are_joined_by_date():
    for i, part in enumerate((CUBE[:2], CUBE[2:3], CUBE[3])):
        part.to_netcdf(f"{i}.nc")
    sources = ["0.nc", "1.nc", "2.nc"]
    assert_array_equal(copy(sources, "all.nc").times, DAYS)
    xr.testing.assert_equal(xr.open_dataset("all.nc").sst, CUBE)
    copy(sources, "out")
    for source in sources:
        xr.testing.assert_equal(xr.open_dataset(f"out/{source}"), xr.open_dataset(source))


def test_a_model_calendar_and_a_classic_file():
    times = xr.date_range("2001-02-27", periods=4, calendar="360_day", use_cftime=True)
    CUBE.assign_coords(time=times).to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    assert_array_equal(copy("in.nc", "out.nc").times, range(4))
    assert_array_equal(xr.open_dataset("out.nc").time, times)


def test_the_images_of_one_file_are_its_layers():
    np.savez("in.npz", **dict(zip(NAMES, VALUES, strict=True)))
    assert open_cube("in.npz", "y", skip=lambda source: "Zn" in source).names == ["Fe", "As", "Ca"]
    copy("in.npz", "out.nc")
    assert_array_equal(xr.open_dataarray("out.nc").sel(band="As"), VALUES[2])


def test_one_axis_of_several_is_chosen():
    xr.concat([CUBE, -CUBE], "depth").transpose("time", ...).to_netcdf("in.nc")
    with pytest.raises(ValueError, match=r"in\.nc:sst:all:1"):
        open_cube("in.nc:sst", "y")
    assert_array_equal(copy("in.nc:sst:all:2", "out.nc").load("y"), -VALUES)
    assert_array_equal(xr.open_dataset("out.nc").sst.squeeze(), -VALUES)
    assert_array_equal(open_cube("in.nc:sst:3:all", "y").load("y"), [VALUES[2], -VALUES[2]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": VALUES[:, 1:]}, "has shape"),
        ({"transform": rasterio.Affine(30, 0, 1030, 0, -20, 5000)}, "covers x from"),
        ({"crs": rasterio.crs.CRS.from_epsg(32634)}, "another reference system"),
        ({"crs": None, "transform": None}, "has no coordinates"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_layers_must_share_a_grid(change, message):
    tiff("a.tif")
    tiff("b.tif", **change)
    with pytest.raises(ValueError, match=f"b.tif.*{message}"):
        open_cube(["a.tif", "b.tif"], "y")


def test_bad_outputs_and_companions_are_refused():
    tiff("a.tif")
    tiff("b.tif", VALUES[:2], NAMES[:2])
    CUBE.to_netcdf("a.nc")
    CUBE[::-1].to_netcdf("b.nc")
    np.savez("two.npz", a=VALUES, b=VALUES)
    for call, message in [
        (lambda: copy("a.tif", "out.csv"), "holds one layer"),
        (lambda: copy(["a.tif", "b.tif"], "."), "is an input"),
        (lambda: open_cube("two.npz", "y"), "Name one"),
        (lambda: open_cube("b.tif", "x").aligned(open_cube("a.tif", "y"), "x"), "has 2 layers"),
        (lambda: open_cube("b.nc", "x").aligned(open_cube("a.nc", "y"), "x"), "other times"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_integers_share_one_scale_and_say_when_that_is_coarse():
    CUBE.to_netcdf("in.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        copy("in.nc", "out.nc", 8, "int16")
    assert_allclose(xr.open_dataset("out.nc").sst, VALUES, atol=1e-4)
    tiff("in.tif", VALUES * np.reshape([1, 1e6, 1e6, 1e6], (4, 1, 1)))
    with pytest.warns(UserWarning, match="leaves 1 of them few levels"):
        copy("in.tif", "out.tif", dtype="int16")


def test_a_failure_leaves_no_file():
    write("a.asc", VALUES[0], like=Grid(VALUES[0], (-1, 1), (0, 0)))
    cube = open_cube(["a.asc", "./a.asc"], "y")
    with (
        pytest.raises(KeyError),
        cube_sink(plan_targets(cube, Path("o.nc"), [], True), None, 8) as sink,
    ):
        sink.write([0], np.s_[0:8, 0:8], VALUES[:2, None, :8, :8])
        raise KeyError
    assert [path.name for path in Path().iterdir()] == ["a.asc"]


@pytest.mark.parametrize(
    ("names", "dates"),
    [
        (["LC08_204032_20200105_20200823", "LC08_204032_20200121_20200823"], "2020-01-05"),
        (["MOD11A1.A2016217.h09v05.061", "MOD11A1.A2016218.h09v05.061"], "2016-08-04"),
        (["S2_20200105T103421_B04", "S2_20200105T103422_B04"], "2020-01-05T10:34:21"),
        (["X2020.01.05", "X2020.01.06"], "2020-01-05"),
        (["ndvi_2020_03", "ndvi_2020_04"], "2020-03-01"),
        (["S2_20200105_B04", "S2_20200105_B08"], None),
        (["scan_20209999", "scan_20209998"], None),
        (["2020-01-05", "Fe"], None),
    ],
)
def test_dates_in_names(names, dates):
    found = dates_in(names)
    assert found is None if dates is None else found[0] == np.datetime64(dates)
