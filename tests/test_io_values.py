"""Over random types, packings, masks and axis orders, we read what each format's library reads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nsgrid._data.dataarrays import unlabel
from nsgrid.io import open_raster, read, with_x_along_columns

rasterio = pytest.importorskip("rasterio")
xarray = pytest.importorskip("xarray")
netCDF4 = pytest.importorskip("netCDF4")
h5py = pytest.importorskip("h5py")
zarr = pytest.importorskip("zarr")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SEEDS = range(40)
SIZES = {"time": 3, "yc": 5, "xc": 7}
SIGNED = ["i1", "i2", "i4", "f4", "f8"]
TYPES = [*SIGNED, "u1", "u2", "u4"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def numbers(rng, dtype, shape):
    """From the whole range of an integer type."""
    if np.dtype(dtype).kind == "f":
        return rng.normal(0, 900, shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def packed_cube(rng, types):
    """Its dimensions in a random order, its stored numbers, and its attributes."""
    dims = [str(dim) for dim in rng.permutation(list(SIZES))]
    stored = numbers(rng, pick(rng, types), [SIZES[dim] for dim in dims])
    attributes = {}
    for key in ("_FillValue", "missing_value"):
        if rng.random() < 0.5:
            attributes[key] = stored.flat[rng.integers(stored.size)]
            stored[rng.random(stored.shape) < 0.1] = attributes[key]
    real = pick(rng, [np.float32, np.float64])
    for key, value in {"scale_factor": pick(rng, [0.01, -2.5]), "add_offset": 273.15}.items():
        if rng.random() < 0.5:
            attributes[key] = real(value)
    if stored.dtype.kind == "i" and rng.random() < 0.4:
        attributes["_Unsigned"] = "true"
    return dims, stored, attributes


def with_valid_range(rng, stored, attributes):
    meant = stored.view(f"u{stored.itemsize}") if "_Unsigned" in attributes else stored
    low, high = np.sort(meant, None)[[9, -9]].view(stored.dtype)
    ranges = [{}, {"valid_range": np.array([low, high])}, {"valid_min": low}, {"valid_max": high}]
    return attributes | pick(rng, ranges)


def write_netcdf(path, model, dims, stored, attributes):
    with netCDF4.Dataset(path, "w", format=model) as file:
        for dim in dims:
            file.createDimension(dim, None if dim == dims[0] == "time" else SIZES[dim])
            file.createVariable(dim, "f8", (dim,))[:] = np.arange(SIZES[dim])
            file[dim].axis = dim[0].upper()
        own = dict(attributes)
        variable = file.createVariable(
            "v", stored.dtype, dims, fill_value=own.pop("_FillValue", None)
        )
        variable.setncatts(own)
        variable.set_auto_maskandscale(False)
        variable[:] = stored
    with netCDF4.Dataset(path) as file:
        return file["v"][:].astype(float).filled(np.nan)


def assert_reads(source, expected):
    """Whole and in a window, as [y, x]."""
    whole = with_x_along_columns(read(source)).values
    assert_allclose(whole, expected, rtol=1e-6, atol=1e-4)
    raster, window = open_raster(source, "y"), np.s_[1:4, 2:7]
    assert_array_equal(raster.view.load(raster.piece(window), "y"), whole[window])


def second_layer(cube, dims):
    return np.transpose(cube, [dims.index(dim) for dim in SIZES])[1]


@pytest.mark.parametrize("seed", SEEDS)
def test_rasters_equal_rasterio(tmp_path, seed):
    rng = np.random.default_rng(seed)
    driver, suffix = pick(rng, [("GTiff", "tif")] * 3 + [("ENVI", "img"), ("HFA", "img")])
    stored = numbers(rng, pick(rng, TYPES[1:]), (rng.integers(1, 6), 5, 7))
    marker = pick(rng, [None, stored.flat[3].item()])
    hidden = rng.random((5, 7)) < 0.2
    hiding = pick(rng, [None, "mask", "alpha"]) if driver == "GTiff" and len(stored) > 1 else None
    path, band = tmp_path / f"a.{suffix}", int(rng.integers(1, max(len(stored), 2)))
    profile = {"dtype": stored.dtype, "nodata": marker, "photometric": "minisblack"}
    with rasterio.open(path, "w", driver, 7, 5, len(stored), **profile) as file:
        if hiding == "alpha":
            stored[-1] = np.where(hidden, 0, 200)
            kinds = ["gray", *["undefined"] * (len(stored) - 2), "alpha"]
            file.colorinterp = [rasterio.enums.ColorInterp[kind] for kind in kinds]
        file.write(stored)
        if hiding == "mask":
            file.write_mask(~hidden)
        if rng.random() < 0.5:
            file.scales, file.offsets = rng.normal(size=(2, len(stored)))
    with rasterio.open(path) as file:
        values = file.read(band, masked=True).astype(float).filled(np.nan)
        expected = values * file.scales[band - 1] + file.offsets[band - 1]
    assert_reads(f"{path}:{band}", np.where(hidden & bool(hiding), np.nan, expected))


@pytest.mark.parametrize("seed", SEEDS)
def test_netcdf_equals_netcdf4(tmp_path, seed):
    rng = np.random.default_rng(seed)
    model = pick(rng, ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
    dims, stored, attributes = packed_cube(rng, TYPES if model == "NETCDF4" else SIGNED)
    if stored.itemsize > 1:
        stored[rng.random(stored.shape) < 0.1] = netCDF4.default_fillvals[stored.dtype.str[1:]]
    attributes = with_valid_range(rng, stored, attributes)
    expected = write_netcdf(path := tmp_path / "a.nc", model, dims, stored, attributes)
    assert_reads(f"{path}:v:2", second_layer(expected, dims))
    if model != "NETCDF4":
        path.write_bytes(path.read_bytes()[:-4])
        with pytest.raises(ValueError, match="damaged or incomplete"):
            read(f"{path}:v:2")


@pytest.mark.parametrize("seed", SEEDS)
def test_hdf5_equals_netcdf4_however_its_attributes_are_stored(tmp_path, seed):
    rng = np.random.default_rng(seed)
    dims, stored, attributes = packed_cube(rng, TYPES)
    attributes = with_valid_range(rng, stored, attributes)
    expected = write_netcdf(tmp_path / "a.nc", "NETCDF4", dims, stored, attributes)

    def spelt(value):
        value = np.bytes_(value) if isinstance(value, str) else value
        return pick(rng, [value, np.atleast_1d(value)])

    with h5py.File(tmp_path / "a.h5", "w") as file:
        order = stored.dtype.newbyteorder(pick(rng, "<>"))
        image = file.create_dataset("scan/v", data=stored.astype(order))
        image.attrs.update({key: spelt(value) for key, value in attributes.items()})
        image.attrs["units"] = spelt("K")
        for axis, dim in enumerate(dims):
            scale = file.create_dataset(f"scan/{dim}", data=np.arange(SIZES[dim]))
            scale.attrs["axis"] = spelt(dim[0].upper())
            scale.make_scale(dim)
            image.dims[axis].attach_scale(scale)
    assert_reads(f"{tmp_path}/a.h5:v:2", second_layer(expected, dims))
    assert read(f"{tmp_path}/a.h5:v:2").units == "K"


@pytest.mark.parametrize("seed", SEEDS[:16])
def test_zarr_equals_xarray(tmp_path, seed):
    rng = np.random.default_rng(seed)
    dims, stored, attributes = packed_cube(rng, TYPES)
    attributes.pop("missing_value", None)
    coords = {dim: (dim, np.arange(SIZES[dim]), {"axis": dim[0].upper()}) for dim in dims}
    data = xarray.Dataset({"v": (dims, stored, attributes)}, coords)
    data.to_zarr(path := tmp_path / "a.zarr", zarr_format=2 + seed % 2, consolidated=False)
    expected = xarray.open_zarr(path, consolidated=False, chunks=None).v.values
    assert_reads(f"{path}:v:2", second_layer(expected, dims))


@pytest.mark.parametrize(("fill", "n_gaps"), [(0, 0), (-9, 21)])
@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_fill_value_other_than_zero_marks_gaps(tmp_path, version, fill, n_gaps):
    options = {"shape": (5, 7), "dtype": "i2", "fill_value": fill, "zarr_format": version}
    array = zarr.create_array(tmp_path / "a.zarr", **options)
    array[:2] = 4
    raster = open_raster(array, "y")
    assert np.isnan(raster.view.load(raster.piece(np.s_[0:5, 0:7]), "y")).sum() == n_gaps
    assert np.isnan(read(tmp_path / "a.zarr").values).sum() == n_gaps


@pytest.mark.parametrize(
    "attributes",
    [
        *({key: -9} for key in ("nodata", "fill_value", "missing_value")),
        *({"nodatavals": (-9.0,)}, {"nodatavals": (None,)}, {"_FillValue": -9, "nodata": 1}),
    ],
)
def test_a_dataarray_has_the_gaps_that_rioxarray_finds(attributes):
    pytest.importorskip("rioxarray")
    array = xarray.DataArray([[1.0, -9], [2, 3]], dims=("y", "x"), attrs=attributes)
    assert_array_equal(np.isnan(unlabel(array, 1)[0]), array.values == array.rio.nodata)


@pytest.mark.parametrize(
    ("bounds", "scale", "offset", "n_gaps"),
    [([0.0, 1e4], 1e-4, 0, 2), ([150.0, 400.0], 0.01, 300, 1), ([0.5, 1.5], 1e-4, 0, 2)],
)
def test_float_bounds_of_packed_integers(tmp_path, bounds, scale, offset, n_gaps):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = np.array([[-5, 20], [9000, 12000]], "i2")
        file["v"].attrs.update(valid_range=bounds, scale_factor=scale, add_offset=offset)
    assert np.isnan(read(tmp_path / "a.h5").values).sum() == n_gaps


@pytest.mark.parametrize("dtype", ["i1", "i2", "f4"])
def test_sound_classic_files_are_read(tmp_path, dtype):
    """A lone record variable has no padding, and an attribute may have any name."""
    values = np.arange(45).reshape(3, 3, 5)
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.setncatts({"variables": "v", "dimensions": "t y x", "mode": "forecast"})
        for name, size in {"time": None, "y": 3, "x": 5}.items():
            file.createDimension(name, size)
        file.createVariable("v", dtype, ("time", "y", "x"))[:] = values
    assert_array_equal(read(f"{tmp_path}/a.nc:v:3").values, values[2])


@pytest.mark.parametrize("marker", [{}, {"_FillValue": np.int8(-1)}])
def test_an_undecoded_dataarray_is_unsigned_as_xarray_has_it(marker):
    array = xarray.DataArray(np.int8([[1, -1], [-9, 3]]), attrs={"_Unsigned": "true"} | marker)
    assert_array_equal(unlabel(array, 1)[0], xarray.decode_cf(array.to_dataset(name="v")).v)
