"""An output overlays its input and describes itself, in every format, or a warning says why not."""

import os
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nsgrid._cli import main
from nsgrid.io import Grid, open_raster, read, sinks, write, write_with_std

rasterio = pytest.importorskip("rasterio")
xarray = pytest.importorskip("xarray")
pyproj = pytest.importorskip("pyproj")
pytest.importorskip("netCDF4")
pytest.importorskip("h5py")
pytest.importorskip("zarr")

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore:.*raster is rotated"
)

Affine = rasterio.Affine
# Each value is its own pixel's number, so it can be found wherever a format puts it.
IMAGE = np.arange(35.0).reshape(5, 7)
ROTATED_POLE = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
LAMBERT = "+proj=lcc +lat_1=30 +lat_2=50 +lat_0=40 +lon_0=-95 +x_0=20000 +datum=WGS84"
# Each with a corner and a pixel size in its own units.
SYSTEMS = [
    ("EPSG:32633", 5e5, 4e6, 30),
    ("EPSG:4326", 10, 45, 0.25),
    ("EPSG:2263", 1e6, 2e5, 100),
    ("EPSG:3413", -2e5, -1e6, 500),
    (LAMBERT, 1e5, 2e5, 1000),
    (ROTATED_POLE, -5, 3, 0.11),
]
PLACED = ".tif", ".nc", ".asc", ".zarr"
OTHERS = ".h5", ".npy", ".npz", ".csv", ".xyz", ".gslib"


def geotiff(path, values=IMAGE, **options):
    options = {"crs": "EPSG:32633", "transform": Affine(30, 0, 5e5, 0, -30, 4e6)} | options
    with rasterio.open(path, "w", "GTiff", 7, 5, 1, dtype=values.dtype, **options) as file:
        file.write(values, 1)
    return path


def in_degrees(crs, transform):
    rows, columns = np.indices(IMAGE.shape) + 0.5
    x, y = transform @ (columns, rows)
    return np.array(pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y))


def found_by_gdal(path):
    """The longitude and latitude of each pixel of IMAGE."""
    name = f'ZARR:"{path}":/v' if path.suffix == ".zarr" else path
    with rasterio.open(name) as file:
        order = np.argsort(file.read(1), None)
        return in_degrees(file.crs.to_wkt(), file.transform).reshape(2, -1)[:, order]


def random_source(folder, seed):
    """A source, whether it is rotated, and the longitude and latitude of its pixels."""
    rng = np.random.default_rng(seed)
    text, x, y, size = SYSTEMS[seed % len(SYSTEMS)]
    kind = [".tif", ".nc", ".zarr", ".h5", "rotated"][seed % 5]
    crs, signs = pyproj.CRS(text), rng.choice([1, -1], 2)
    angle = rng.uniform(5, 80) if kind == "rotated" else 0
    steps = size * signs * [1, rng.choice([1, 1.5])]
    transform = Affine.translation(x, y) @ Affine.rotation(angle) @ Affine.scale(*steps)
    truth = in_degrees(crs, transform).reshape(2, -1)
    if kind in (".tif", "rotated"):
        path = geotiff(folder / "in.tif", crs=crs.to_wkt(), transform=transform)
        with rasterio.open(path, "r+") as file:
            file.descriptions = ["v"]
        return path, bool(angle), truth
    mapping, unit = crs.to_cf(), 1
    attributes = {each["axis"]: each for each in crs.cs_to_cf()}
    if attributes["X"]["units"] == "metre" and rng.random() < 0.7:
        unit = 1000
        attributes = {axis: each | {"units": "km"} for axis, each in attributes.items()}
    if text in (LAMBERT, ROTATED_POLE):
        del mapping["crs_wkt"]
        mapping |= {key: mapping[key] / unit for key in mapping if key.startswith("false_")}
    coords = {
        "j": ("j", (y + steps[1] * (np.arange(5) + 0.5)) / unit, attributes["Y"]),
        "i": ("i", (x + steps[0] * (np.arange(7) + 0.5)) / unit, attributes["X"]),
    }
    variables = {"v": (("j", "i"), IMAGE, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    data = xarray.Dataset(variables, coords)
    if rng.random() < 0.5:
        data = data.transpose()
    if kind == ".zarr":
        data.to_zarr(folder / "in.zarr", consolidated=False)
    else:
        data.to_netcdf(folder / f"in{kind}", engine="netcdf4")
    return folder / f"in{kind}", False, truth


def write_in_tiles(path, source, dtype=None):
    raster = open_raster(source, "y")
    with sinks(path, raster.header, 4, [], dtype, raster.frame.attrs) as (_, (mean, std)):
        for window in np.s_[0:4, 0:4], np.s_[0:4, 4:7], np.s_[4:5, 0:4], np.s_[4:5, 4:7]:
            mean(window, values := raster.view.load(raster.piece(window), "y"))
            std(window, np.ones_like(values))


@pytest.mark.parametrize("seed", range(int(os.environ.get("NSGRID_PLACES", "12"))))
def test_gdal_finds_each_pixel_at_its_place_or_we_warn(tmp_path, seed):
    source, rotated, truth = random_source(tmp_path, seed)
    grid = read(source)
    cases = [(suffix, False) for suffix in PLACED + OTHERS] + [(".tif", True), (".nc", True)]
    for suffix, tiled in [*cases, (".zarr", True)]:
        path = tmp_path / f"{'tiled' if tiled else 'whole'}{suffix}"
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            write_in_tiles(path, source) if tiled else write(path, grid.values, like=grid)
        lost = " ".join(str(each.message) for each in said if "does not keep" in str(each.message))
        if suffix == source.suffix != ".tif":  # It has the coordinates of the input, as they are.
            before, after = (open_raster(each, "y").header for each in (source, path))
            assert (after.origin, after.spacing, after.crs) == (
                before.origin,
                before.spacing,
                before.crs,
            )
        elif suffix in OTHERS:
            assert "reference system" in lost or "GDAL" in lost or "rotation" in lost
        elif rotated and suffix in (".asc", ".zarr"):
            assert "rotation" in lost
        elif suffix == ".asc" and "ob_tran" in SYSTEMS[seed % len(SYSTEMS)][0]:
            assert "reference system" in lost
        else:
            assert_allclose(found_by_gdal(path), truth, atol=1e-6, rtol=0, err_msg=path.name)
        if suffix == ".tif" != source.suffix:
            assert read(path).spacing[0] < 0 < read(path).spacing[1]


def test_a_rotation_survives_netcdf(tmp_path):
    turned = Affine.translation(5e5, 4e6) @ Affine.rotation(20) @ Affine.scale(30, -20)
    write(tmp_path / "b.nc", IMAGE, like=read(geotiff(tmp_path / "a.tif", transform=turned)))
    write(tmp_path / "c.tif", IMAGE, like=read(tmp_path / "b.nc"))
    with rasterio.open(tmp_path / "c.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (turned, 32633)


def test_rpcs_and_control_points_stay_in_a_geotiff_and_are_missed_elsewhere(tmp_path):
    one = np.eye(20).tolist()
    rpcs = rasterio.rpc.RPC(0, 1, 45, 1, one[0], one[2], 10, 10, 9, 1, one[0], one[1], 15, 15)
    gcps = [rasterio.control.GroundControlPoint(i, j, 9 + j, 45 - i) for i, j in np.ndindex(2, 2)]
    grid = read(geotiff(tmp_path / "a.tif", transform=None, rpcs=rpcs, gcps=gcps))
    write(tmp_path / "b.tif", IMAGE, like=grid)
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.rpcs.lat_off, file.gcps[0][3].x, file.gcps[1].to_epsg()) == (45, 10, 32633)
    with pytest.warns(UserWarning, match="ground control points; RPCs"):
        write(tmp_path / "b.nc", IMAGE, like=grid)


def test_curvilinear_coordinates_stay_among_arrays_and_are_missed_elsewhere(tmp_path):
    coords = {"lat": (("j", "i"), 40 + IMAGE / 9), "lon": (("j", "i"), 5 + IMAGE**2 / 99)}
    xarray.DataArray(IMAGE, coords, ("j", "i"), name="v").to_netcdf(source := tmp_path / "a.nc")
    for name in ("b.h5", "c.zarr", "d.nc"):
        write(tmp_path / name, IMAGE, like=read(source))
        source = tmp_path / name
    write_in_tiles(tmp_path / "e.nc", source)
    assert_array_equal(xarray.load_dataarray(tmp_path / "e.nc").lon, coords["lon"][1])
    with pytest.warns(UserWarning, match="coordinates lat, lon"):
        write(tmp_path / "f.tif", IMAGE, like=read(source))


def test_scan_angles_become_metres(tmp_path):
    crs = pyproj.CRS("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80")
    like = Grid(IMAGE, (-1e-4, 1e-4), (0.1, 0.02), axis_units=("rad", "rad"), crs=crs.to_wkt())
    write(tmp_path / "a.tif", IMAGE, like=like)
    assert_allclose(read(tmp_path / "a.tif").origin, (3578602.3, 715720.46))


@pytest.fixture
def described(tmp_path):
    attrs = {"units": "K", "long_name": "Heat", "standard_name": "air_temperature"}
    coords = {"time": ("time", [3, 4], {"units": "days since 2020-01-01"})}
    coords |= {
        "y": ("y", -np.arange(5.0), {"units": "km"}),
        "x": ("x", np.arange(7.0), {"units": "km"}),
    }
    variable = (list(coords), [IMAGE, IMAGE], attrs | {"actual_range": [0, 34]})
    xarray.Dataset({"t": variable}, coords, {"license": "CC BY 4.0"}).to_netcdf(tmp_path / "a.nc")
    return f"{tmp_path}/a.nc:t:2"


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".h5", ".zarr"])
@pytest.mark.filterwarnings("ignore:.*form that GDAL reads")
def test_names_tags_and_licences_pass_through(tmp_path, described, suffix):
    write(middle := tmp_path / f"b{suffix}", IMAGE, like=read(described))
    write_with_std(tmp_path / "c.nc", IMAGE, IMAGE, read(middle), None)
    write(tmp_path / "d.nc", IMAGE, like=read(middle), name="residuals")
    mean, std, other = (
        xarray.load_dataset(tmp_path / f"{name}.nc") for name in ("c", "c_std", "d")
    )
    assert mean.license == std.license == other.license == "CC BY 4.0"
    assert (mean.t.long_name, mean.t.units, std.t_std.units, mean.x.units) == (
        "Heat",
        "K",
        "K",
        "km",
    )
    assert std.t_std.standard_name == "air_temperature standard_error"
    assert "actual_range" not in mean.t.attrs and not other.residuals.attrs
    assert mean.t.time == (
        "4 days since 2020-01-01" if suffix == ".tif" else np.datetime64("2020-01-05")
    )


def test_a_warning_names_what_a_format_cannot_describe(tmp_path, described):
    with pytest.warns(
        UserWarning, match="units of the coordinates; name 't'; units 'K'; tags license"
    ):
        write(tmp_path / "b.asc", IMAGE, like=read(described))
    with pytest.warns(UserWarning, match="pixel size across its single row"):
        write(tmp_path / "b.nc", IMAGE[:1], like=Grid(IMAGE[:1], (-30, 30), (0, 0)))


def test_a_dataarray_in_tiles_is_unpacked_and_keeps_its_labels(tmp_path, described):
    array = xarray.load_dataarray(tmp_path / "a.nc")[1].assign_attrs(scale_factor=-2, add_offset=9)
    write_in_tiles(tmp_path / "b.nc", array.chunk())
    mean = xarray.load_dataarray(tmp_path / "b.nc")
    assert_array_equal(mean, 9 - 2 * IMAGE)
    assert (mean.long_name, mean.time) == ("Heat", array.time)
    assert (read(tmp_path / "b_std.nc").values == 2).all()


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".h5", ".zarr"])
@pytest.mark.parametrize("dtype", ["float32", "int32", "int16", "uint16", "int8", "uint8"])
def test_a_type_holds_the_values_to_half_its_step(tmp_path, suffix, dtype):
    values = np.where(IMAGE == 8, np.nan, np.sin(IMAGE))
    write(path := tmp_path / f"a{suffix}", values, dtype=dtype)
    step = 2e-7 if dtype == "float32" else 2 / (256 ** np.dtype(dtype).itemsize - 2)
    assert_allclose(read(path).values, values, rtol=0, atol=step / 2)
    if suffix == ".tif":
        with rasterio.open(path) as file:
            assert file.dtypes == (dtype,)
    else:
        options = (
            {"engine": "zarr", "consolidated": False}
            if suffix == ".zarr"
            else {"engine": "netcdf4"}
        )
        array = xarray.load_dataarray(path, **options)
        assert array.encoding["dtype"] == dtype
        assert_allclose(array, values, rtol=0, atol=step / 2)


@pytest.mark.parametrize("tiled", [False, True])
def test_integers_keep_the_inputs_scale_offset_and_marker(tmp_path, tiled):
    source = geotiff(tmp_path / "a.tif", stored := IMAGE.astype("i2"), nodata=8)
    with rasterio.open(source, "r+") as file:
        file.scales, file.offsets = [0.02], [200]
    grid, path = read(source), tmp_path / "b.tif"
    write_in_tiles(path, source, "int16") if tiled else write(
        path, grid.values, like=grid, dtype="i2"
    )
    with rasterio.open(path) as file:
        assert (file.scales, file.offsets, file.nodata) == ((0.02,), (200,), 8)
        assert_array_equal(file.read(1), stored)


def test_the_command_writes_the_type_that_it_is_asked_for(tmp_path):
    stored = np.random.default_rng(0).integers(9, 900, IMAGE.shape).astype("i2")
    stored[2, 3] = -1
    with rasterio.open(source := geotiff(tmp_path / "a.tif", stored, nodata=-1), "r+") as file:
        file.update_tags(units="m")
    words = ["fill", str(source), "-o", str(tmp_path / "b.tif"), "--figure", "none"]
    assert main([*words, "--dtype", "int16"]) == 0
    with rasterio.open(tmp_path / "b.tif") as mean, rasterio.open(tmp_path / "b_std.tif") as std:
        assert (mean.dtypes, std.dtypes, std.units) == (("int16",), ("int16",), ("m",))
        assert_array_equal(mean.read(1) == stored, stored >= 0)


def test_no_value_wraps_around_or_turns_into_a_gap(tmp_path):
    grid = read(geotiff(tmp_path / "a.tif", IMAGE.astype("u1"), nodata=8))
    with pytest.warns(UserWarning, match="2 values lie beyond what uint8 holds"):
        write(
            tmp_path / "b.tif",
            np.r_[-3, 300, 7.8, np.ones(32)].reshape(5, 7),
            like=grid,
            dtype="u1",
        )
    assert_array_equal(read(tmp_path / "b.tif").values[0, :3], [0, 255, 7])
    with pytest.warns(UserWarning, match="written as float64, since int16 would need a scale"):
        write(tmp_path / "b.npy", IMAGE / 99, dtype="int16")
    assert_array_equal(np.load(tmp_path / "b.npy"), IMAGE / 99)
    with pytest.raises(ValueError, match="dtype is 'complex64', but must be one of"):
        write(tmp_path / "b.npy", IMAGE, dtype="complex64")


def test_old_sidecars_go_and_new_ones_come(tmp_path):
    like = Grid(IMAGE, (-1, 1), (9, 5), crs=pyproj.CRS(ROTATED_POLE).to_wkt())
    write(tmp_path / "a.tif", IMAGE, like=like)
    write(tmp_path / "b.asc", IMAGE, like=replace(like, crs=pyproj.CRS(32633).to_wkt()))
    assert sorted(os.listdir(tmp_path)) == ["a.tif", "a.tif.aux.xml", "b.asc", "b.prj"]
    for name in ("a.tif.ovr", "a.tif.msk", "a.tfw", "a.RPB"):
        (tmp_path / name).write_text("1\n0\n0\n-1\n0\n0\n")
    write(tmp_path / "a.tif", IMAGE)
    write(tmp_path / "b.asc", IMAGE)
    assert sorted(os.listdir(tmp_path)) == ["a.tif", "b.asc"]


def test_the_sidecars_of_other_files_stay(tmp_path):
    source = geotiff(tmp_path / "a.tiff", crs=None, transform=None)
    (tmp_path / "a.tfw").write_text("2\n0\n0\n-2\n50\n90\n")
    (tmp_path / "a.tab").write_text("a table of the user's")
    for _ in range(2):
        write(tmp_path / "a.tif", IMAGE, like=read(source))
    assert (tmp_path / "a.tab").exists()
    assert read(source).origin == read(tmp_path / "a.tif").origin == (90, 50)


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
@pytest.mark.parametrize("failure", [OSError("no space"), KeyboardInterrupt()])
def test_a_mean_and_its_std_are_replaced_together(tmp_path, monkeypatch, suffix, failure):
    paths, move = [tmp_path / f"a{suffix}", tmp_path / f"a_std{suffix}"], os.replace
    write_with_std(paths[0], IMAGE, IMAGE, Grid(IMAGE), None)
    (tmp_path / f"a{suffix}.aux.xml").write_text("<PAMDataset/>")
    before = sorted(os.listdir(tmp_path))

    def fail_at_the_std(new, old):
        if old == paths[1]:
            raise failure
        move(new, old)

    monkeypatch.setattr(os, "replace", fail_at_the_std)
    with pytest.raises(type(failure)):
        write_with_std(paths[0], -IMAGE, -IMAGE, Grid(IMAGE), None)
    assert sorted(os.listdir(tmp_path)) == before
    for path in paths:
        assert_array_equal(read(path).values, IMAGE)


@pytest.mark.parametrize(("units", "size"), [("100 km", 1e5), ("1000 m", 1e3), ("1e3 meters", 1e3)])
def test_units_with_a_factor_and_axes_known_only_by_a_hint(tmp_path, units, size):
    place = {name: (name, np.arange(n), {"units": units}) for name, n in (("xc", 3), ("yc", 2))}
    values = np.arange(6.0).reshape(3, 2)
    array = pytest.importorskip("xarray").DataArray(values, place, attrs={"crs": "EPSG:3413"})
    array.to_netcdf(tmp_path / "a.nc")
    write(tmp_path / "b.tif", values, like=read(tmp_path / "a.nc"))
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.read(1)[file.index(2 * size, 0)] == values[2, 0]
        assert file.res == (size, size)


@pytest.mark.parametrize("command", ["fill -o out.zarr", "fit --regions none -o out"])
def test_the_command_replaces_its_own_zarr_stores(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    y, spreads = np.random.default_rng(0).normal(size=(12, 14)), []
    y[4, 5] = np.nan
    for factor in (1, 10):
        write("in.zarr", factor * y)
        assert main([*command.split(), "in.zarr", "--figure", "none"]) == 0
        output = "out.zarr" if "fill" in command else "out/residuals.zarr"
        spreads.append(np.nanstd(read(output).values))
    assert_allclose(spreads[1], 10 * spreads[0], rtol=0.01)
