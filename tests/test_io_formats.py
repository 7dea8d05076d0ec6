"""Binary formats read as the field's libraries read them, and outputs overlay their inputs."""

import os
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nsgrid.io import Grid, list_images, read, write

rasterio = pytest.importorskip("rasterio")
xarray = pytest.importorskip("xarray")
netCDF4 = pytest.importorskip("netCDF4")
h5py = pytest.importorskip("h5py")

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

COUNTS = np.random.default_rng(0).integers(1, 200, (3, 5, 7))
IMAGE = np.where(COUNTS[0] > 170, np.nan, COUNTS[0] / 8)
TRANSFORM = rasterio.Affine(30, 0, 5e5, 0, -20, 4e6)


def raster(path, bands, driver="GTiff", **options):
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", driver, width, height, count, dtype=bands.dtype, **options
    ) as out:
        out.write(bands)
    return path


@pytest.fixture
def geotiff(tmp_path):
    bands = np.where(COUNTS > 170, -1, COUNTS).astype("int16")
    path = raster(tmp_path / "a.tif", bands, nodata=-1, crs="EPSG:32617", transform=TRANSFORM)
    with rasterio.open(path, "r+") as dataset:
        dataset.scales, dataset.offsets = (0.125, 2, 1), (0, 10, 0)
        dataset.descriptions = ("Red", "NIR", None)
    return path


def ocean(path, **options):
    coordinates = {
        "time": np.array(["2020-01-01", "2020-01-02", "2020-01-03"], "datetime64[ns]"),
        "depth": [5.0],
        "lat": 40 - 0.5 * np.arange(5),
        "lon": 10 + 0.25 * np.arange(7),
    }
    values = np.where(COUNTS > 170, np.nan, COUNTS / 8)[:, None]
    data = xarray.Dataset({"sst": (list(coordinates), values, {"units": "K"})}, coordinates)
    data = data.assign_coords(sensor="AVHRR")
    packing = {"dtype": "int16", "scale_factor": 0.125, "add_offset": 3.0, "_FillValue": -999}
    data.to_netcdf(path, encoding={"sst": packing}, **options)
    return path


def test_geotiff_bands_scale_and_nodata(geotiff):
    grid = read(f"{geotiff}:1")
    assert_array_equal(grid.values, IMAGE)
    assert (grid.spacing, grid.origin) == ((-20, 30), (4e6 - 10, 5e5 + 15))
    expected = np.where(COUNTS[1] > 170, np.nan, 2 * COUNTS[1] + 10)
    assert_array_equal(read(f"{geotiff}:nir").values, expected)
    with pytest.raises(ValueError, match=r"3 bands: 1 \(Red\), 2 \(NIR\), 3.*FILE:NAME"):
        read(geotiff)
    with pytest.raises(ValueError, match="no single band named '0'"):
        read(f"{geotiff}:0")


@pytest.mark.parametrize("transform", [TRANSFORM, TRANSFORM @ rasterio.Affine.scale(1, -1)])
def test_written_geotiff_overlays_its_input(tmp_path, transform):
    source = raster(tmp_path / "a.tif", IMAGE[None], crs="EPSG:32617", transform=transform)
    write(tmp_path / "b.tif", IMAGE / 3, like=read(source))
    with rasterio.open(source) as before, rasterio.open(tmp_path / "b.tif") as after:
        assert (after.transform, after.crs) == (before.transform, before.crs)
        assert_array_equal(after.read(1), IMAGE / 3)


def test_rotated_raster_keeps_its_transform_and_sheared_is_refused(tmp_path):
    turned = rasterio.Affine.rotation(30) @ TRANSFORM
    with pytest.warns(UserWarning, match="rotated"):
        grid = read(raster(tmp_path / "a.tif", IMAGE[None], transform=turned))
    assert_allclose(grid.spacing, (-20, 30))
    write(tmp_path / "b.tif", IMAGE, like=grid)
    with rasterio.open(tmp_path / "b.tif") as written:
        assert written.transform == turned
    with pytest.raises(ValueError, match="not rectangles"):
        read(raster(tmp_path / "c.tif", IMAGE[None], transform=rasterio.Affine.shear(20)))


def test_png_grey_alpha_and_truncation(tmp_path):
    alpha = np.where(np.isnan(IMAGE), 0, 255)
    path = raster(tmp_path / "a.png", np.array([*COUNTS[[0, 0, 0]], alpha], "uint8"), "PNG")
    assert_array_equal(read(path).values, 8 * IMAGE)
    assert read(path).spacing == (1, 1)
    colour = raster(tmp_path / "b.png", COUNTS.astype("uint8"), "PNG")
    assert_array_equal(read(f"{colour}:green").values, COUNTS[1])
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        read(path)


def test_tiff_pages(tmp_path):
    path = tmp_path / "a.tif"
    for page in COUNTS.astype("uint16"):
        raster(path, page[None], append_subdataset=path.exists())
    assert list_images(str(path)) == [f"{path}:{page}" for page in (1, 2, 3)]
    assert_array_equal(read(f"{path}:2").values, COUNTS[1])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_layer_round_trip(tmp_path, kind):
    path = ocean(tmp_path / "a.nc", format=kind)
    with pytest.raises(ValueError, match=r"3 layer.*a\.nc:sst:1"):
        read(path)
    grid = read(f"{path}:sst:2")
    write(tmp_path / "b.nc", grid.values / 3, like=grid)
    with xarray.open_dataset(path) as before, xarray.open_dataset(tmp_path / "b.nc") as after:
        assert_array_equal(grid.values, before.sst[1, 0])
        xarray.testing.assert_equal(after.sst, before.sst[1:2] / 3)
    assert (grid.spacing, grid.units) == ((-0.5, 0.25), "K")


def test_truncated_classic_netcdf_is_not_read_as_zeros(tmp_path):
    path = ocean(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        read(f"{path}:sst:3")


def test_image_stored_as_x_by_y_is_transposed_for_a_raster(tmp_path):
    coordinates = {"x": 2.0 * np.arange(7), "y": -3.0 * np.arange(5)}
    xarray.Dataset({"v": (("x", "y"), IMAGE.T)}, coordinates).to_netcdf(tmp_path / "a.nc")
    grid = read(tmp_path / "a.nc")
    write(tmp_path / "b.tif", grid.values, like=grid)
    assert_array_equal(read(tmp_path / "b.tif").values, IMAGE)
    assert read(tmp_path / "b.tif").spacing == (-3, 2)


def test_images_are_listed_down_to_their_layers(tmp_path):
    np.savez(path := tmp_path / "a.npz", u10=COUNTS[:2], v10=IMAGE + 1j)
    assert list_images(str(path)) == [f"{path}:{name}" for name in ("u10:1", "u10:2", "v10")]
    path = tmp_path / "a.tif"
    for _ in range(2):
        raster(path, COUNTS[:2].astype("uint16"), append_subdataset=path.exists())
    assert list_images(str(path)) == [f"{path}:{i}:{j}" for i in (1, 2) for j in (1, 2)]


@pytest.mark.parametrize("name", ["a.tif:1", "a.nc:sst:1"])
def test_a_cropped_grid_is_written_where_it_now_lies(tmp_path, geotiff, name):
    ocean(tmp_path / "a.nc")
    grid = read(tmp_path / name)
    origin = grid.origin[0] + 2 * grid.spacing[0], grid.origin[1]
    path = tmp_path / f"b{grid.path.suffix}"
    write(path, grid.values[2:], like=replace(grid, values=grid.values[2:], origin=origin))
    assert (read(path).origin, read(path).spacing) == (origin, grid.spacing)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"spacing": (0, 1)}, "must not be 0"),
        ({"origin": (0, np.nan)}, "a finite"),
        ({"origin": 0}, "a finite"),
        ({"crs": "EPSG:4326"}, "must be WKT"),
    ],
)
def test_a_grid_of_the_callers_own_is_checked(tmp_path, fields, message):
    with pytest.raises(ValueError, match=message):
        write(tmp_path / "a.nc", IMAGE, like=Grid(IMAGE, **{"origin": (0, 0)} | fields))
    assert not os.listdir(tmp_path)


def test_an_unreadable_projection_costs_no_result(tmp_path):
    write(tmp_path / "a.asc", IMAGE, like=Grid(IMAGE, 2, (0, 0)))
    (tmp_path / "a.prj").write_text("Projection UTM\nZone 17\n")
    grid = read(tmp_path / "a.asc")
    with pytest.warns(UserWarning, match="no CRS"):
        write(tmp_path / "b.tif", grid.values, like=grid)
    assert read(tmp_path / "b.tif").origin == grid.origin


def test_hdf5_groups_packing_and_axes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan/maps/Fe"] = np.where(np.isnan(IMAGE), -1, COUNTS[0]).astype(">i2")[None]
        file["scan/maps/Fe"].attrs.update({"scale_factor": 0.125, "_FillValue": -1})
        file["scan/maps/x"], file["scan/maps/y"] = 0.5 * np.arange(7), 2.0 * np.arange(5)
        file["scan/Zn"], file["title"] = COUNTS[1], "a scan"
    with pytest.raises(ValueError, match="scan/Zn, scan/maps/Fe"):
        read(tmp_path / "a.h5")
    for name in ("Fe", "/scan/maps/Fe"):
        grid = read(f"{tmp_path / 'a.h5'}:{name}")
        assert_array_equal(grid.values, IMAGE)
        assert grid.spacing == (2, 0.5)


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a:b.npy", np.asfortranarray(IMAGE.astype(">f4")))
    assert_array_equal(read(tmp_path / "a:b.npy").values, IMAGE)
    np.save(tmp_path / "row.npy", IMAGE[0])
    assert read(tmp_path / "row.npy").values.shape == (1, 7)
    path = tmp_path / "a.npz"
    np.savez(path, W=IMAGE, stack=COUNTS, x=np.arange(7) / 4, y=-np.arange(5))
    assert read(f"{path}:w").spacing == (-1, 0.25)
    assert_array_equal(read(f"{path}:stack:3").values, COUNTS[2])
    assert list_images(str(path)) == [f"{path}:W", *(f"{path}:stack:{n}" for n in (1, 2, 3))]
    with pytest.raises(ValueError, match="no layer 4"):
        read(f"{path}:stack:4")
    np.savez(path, W=IMAGE, x=np.arange(7) ** 2, y=np.arange(5))
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert read(path).spacing == (1, 1)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (IMAGE + 1j, "complex"),
        (np.array([[None]]), "not numbers"),
        (np.zeros((0, 4)), "empty"),
        (np.float64(3), "single number"),
    ],
)
def test_arrays_that_are_no_images(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.npy")


def test_size_is_refused_from_the_header(tmp_path):
    side = 2_000_000
    with open(tmp_path / "a.npy", "wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(stream, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", (side, side), "f4", chunks=(64, 64))
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", side), file.createDimension("y", side)
        file.createVariable("v", "f4", ("y", "x"), chunksizes=(64, 64))
    blocks = {"tiled": True, "blockxsize": 16384, "blockysize": 16384, "sparse_ok": True}
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", side, side, 1, dtype="uint8", **blocks).close()
    for path in tmp_path.iterdir():
        with pytest.raises(MemoryError, match=r"needs about 96 TB.*Crop"):
            read(path)


@pytest.mark.parametrize("suffix", [".tif", ".asc", ".nc", ".h5", ".npz", ".csv", ".tsv", ".xyz"])
def test_every_format_keeps_values_and_place(tmp_path, geotiff, suffix):
    grid = read(f"{geotiff}:1")
    for step in ("first", "second"):  # converted, then in its own format
        write(tmp_path / f"{step}{suffix}", grid.values, like=grid)
        grid = read(tmp_path / f"{step}{suffix}")
        assert_array_equal(grid.values, IMAGE)
        assert (grid.spacing, grid.origin) == ((-20, 30), (4e6 - 10, 5e5 + 15))
        if suffix in (".tif", ".asc", ".nc", ".h5"):
            assert rasterio.CRS.from_wkt(grid.crs).to_epsg() == 32617
    write(tmp_path / f"labels{suffix}", COUNTS[0] % 3, like=grid, name="regions")
    assert_array_equal(read(tmp_path / f"labels{suffix}").values, COUNTS[0] % 3)


@pytest.mark.parametrize("suffix", [".asc", ".nc"])
def test_gdal_places_converted_files(tmp_path, geotiff, suffix):
    write(tmp_path / f"b{suffix}", IMAGE, like=read(f"{geotiff}:1"))
    with rasterio.open(tmp_path / f"b{suffix}") as written:
        assert (written.transform, written.crs.to_epsg()) == (TRANSFORM, 32617)
        assert_array_equal(written.read(1, masked=True).filled(np.nan), IMAGE)


def test_an_input_is_never_replaced(tmp_path, geotiff):
    before = geotiff.read_bytes()
    (tmp_path / "link.tif").symlink_to(geotiff)
    for path in (geotiff, tmp_path / "link.tif", tmp_path / "new" / ".." / "a.tif"):
        with pytest.raises(ValueError, match="is an input"):
            write(path, IMAGE, like=read(f"{geotiff}:1"))
    assert geotiff.read_bytes() == before


def test_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    write(tmp_path / "a.npy", IMAGE)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"Cannot write .*a\.npy: No space"):
        write(tmp_path / "a.npy", 2 * IMAGE)
    assert_array_equal(np.load(tmp_path / "a.npy"), IMAGE)
    assert os.listdir(tmp_path) == ["a.npy"]


def test_write_checks_its_arguments(tmp_path):
    with pytest.raises(ValueError, match="PNG cannot hold floats"):
        write(tmp_path / "a.png", IMAGE)
    with pytest.raises(ValueError, match="names no format"):
        write(tmp_path / "a.doc", IMAGE)
    with pytest.raises(ValueError, match=r"shape \(7, 5\)"):
        write(tmp_path / "a.npy", IMAGE.T, like=Grid(IMAGE))
    with pytest.raises(TypeError, match="real numbers"):
        write(tmp_path / "a.npy", IMAGE + 1j)


def test_names_stay_text_in_csv(tmp_path):
    write(tmp_path / "a.csv", IMAGE, like=Grid(IMAGE, origin=(0, 0)), name='=SUM(A1,"x")')
    assert (tmp_path / "a.csv").read_text().startswith('x,y,"\'=SUM(A1,""x"")"\n')


@pytest.mark.parametrize(
    "name", ["dem_luxembourg.tif", "dem_tidal_marsh.asc", "landsat7_olinda.tif"]
)
def test_real_rasters_equal_rasterio(data_folder, name):
    with rasterio.open(data_folder / name) as dataset:
        grid = read(f"{data_folder / name}:{dataset.count}")
        expected = dataset.read(dataset.count, masked=True).astype(float).filled(np.nan)
        assert grid.spacing == (dataset.transform.e, dataset.transform.a)
    assert_array_equal(grid.values, expected)


def test_real_netcdf_equals_xarray(data_folder):
    with xarray.open_dataset(data_folder / "oisst_19811231_2deg.nc") as dataset:
        for name, variable in dataset.items():
            grid = read(f"{data_folder / 'oisst_19811231_2deg.nc'}:{name}")
            assert_array_equal(grid.values, variable.squeeze())
            assert grid.spacing == (2, 2)


def test_real_points(data_folder):
    full = read(f"{data_folder / 'walker_lake_exhaustive.csv'}:V")
    table = np.loadtxt(data_folder / "walker_lake_exhaustive.csv", delimiter=",", skiprows=1)
    assert_array_equal(full.values, table[:, 2].reshape(300, 260))
    with pytest.warns(UserWarning, match="470 rows fill little"):
        sample = read(f"{data_folder / 'walker_lake_sample.csv'}:U")
    assert (np.isfinite(sample.values).sum(), sample.spacing) == (275, (-1, 1))
