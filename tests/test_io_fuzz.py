"""Damaged files end in a grid or in a one-line error that names the file."""

import os
import random

import numpy as np
import pytest

from nsgrid.io import Grid, read, write
from nsgrid.io._crs import metres
from nsgrid.io._dates import dates_in, decoded
from nsgrid.io._request import Request
from nsgrid.io.formats.arrays.classic import check_complete
from nsgrid.io.formats.gdal import microscopy

ROUNDS = int(os.environ.get("NSGRID_FUZZ_ROUNDS", "400"))
PIECES = [
    *(b",", b";", b"\t", b" ", b"\n", b"\r", b'"', b"#", b".", b"-", b"\x00", b"\xff\xfe", b"|"),
    *(b"nan", b"inf", b"1e308", b"-1e308", b"1e-320", b"9" * 30, b"x", b"y", b"(", b"sep=;\n"),
    *(b",,,\n", b"x,y\n", b"ncols 2\n", b"0", "٣".encode(), "²".encode(), "\u2028".encode()),
    *(b"*", b":", b"<", b">", b"/", b"=", b"  ", b"1", b"\xff\xff\xff\xff"),
]


ROWS = "1.5 2 -3\n4 8.25 6\n"
SAMPLES = {
    "grass.txt": "north: 9:30N\nsouth: 1\neast: 6\nwest: 0\nrows: 2\ncols: 3\nnull: 2\n" + ROWS,
    "surfer.grd": "DSAA\n3 2\n0 4\n1 2.5\n-3 8.25\n" + ROWS,
    "sheet.asc": "ncols,3,\nnrows,2,\nxllcorner,0,\nyllcorner,1,\ncellsize,2,\n1.5,2,-3\n4,8,6\n",
    "pivot.csv": ",1,2,4,5,6\n" + "".join(f"{y},1.5,{y},-3,9,4\n" for y in (1, 2, 3, 5, 6)),
    "hinted.csv": "irow,icol,v\n0,0,1.5\n0,1,2\n1,0,7\n1,1,4\n",
    "layers.gslib": "sgsim\n2 2 1 2 0.5 0.5 0.5 1 1 1\nAu  ppm\nvar\n1.5,2\n3,4\n5,6\n7,8\n",
    "gwyddion.txt": "# Channel: Z\n# Width: 6 um\n# Height: 9 nm\n" + ROWS,
    "margins.txt": "0 1 3 5\n9 4 2.5 7\n8 1 9 3\n7 5 5 2\n",
    "pymca.dat": "row  column  Fe K\n0  0  1.5\n0  1  2\n1  0  7\n1  1  4\n",
    "points.gslib": "cores\n3\nX\nY\nAu\n0 0 1.5\n1 0 2\n0 1 -999\n1 1 4\n",
    "a.vrt": '<VRTDataset rasterXSize="5" rasterYSize="4"><VRTRasterBand dataType="Float64">'
    '<SimpleSource><SourceFilename relativeToVRT="1">a.tif</SourceFilename></SimpleSource>'
    "</VRTRasterBand></VRTDataset>",
}


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4, 10])):
        at = rng.randrange(len(data) + 1)
        match rng.randrange(6):
            case 0:
                data[at : at + 1] = rng.randbytes(1)
            case 1:
                del data[at : at + rng.choice([1, 5, 40, 10**6])]
            case 2:
                data[at:at] = data[rng.randrange(at + 1) : at][:60]
            case 3:
                data = data.replace(rng.choice(PIECES), rng.choice(PIECES))
            case _:
                data[at : at + rng.randrange(4)] = rng.choice(PIECES)
    return bytes(data)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::SyntaxWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "name",
    [
        "matrix.csv",
        "matrix.txt",
        "points.csv",
        "points.xyz",
        "a.asc",
        "a.npy",
        "a.npz",
        "a.gslib",
        *SAMPLES,
    ],
)
def test_damaged_files(tmp_path, name):
    image = np.random.default_rng(0).normal(0, 900, (4, 5)).round(2)
    image[1, 2] = np.nan
    path = tmp_path / name
    like = Grid(image, (-2, 0.5), None if "matrix" in name else (7, 3))
    if name == "a.vrt":
        pytest.importorskip("rasterio")
        write(tmp_path / "a.tif", image, like=like)
    path.write_text(SAMPLES[name]) if name in SAMPLES else write(path, image, like=like)
    source = f"{path}:Au:2" if name == "layers.gslib" else path
    read(source)
    clean, rng, refused = path.read_bytes(), random.Random(name), 0
    for _ in range(ROUNDS):
        path.write_bytes(mutate(clean, rng))
        try:
            grid = read(source)
        except ValueError as error:
            refused += 1
            assert str(error).startswith(str(path)), path.read_bytes()
            assert len(str(error).splitlines()) == 1
        else:
            assert grid.values.ndim == 2 and grid.values.size and grid.values.dtype == float
            assert np.isfinite(grid.spacing).all() and all(grid.spacing)
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_damaged_netcdf_headers(tmp_path, model):
    with pytest.importorskip("netCDF4").Dataset(
        path := tmp_path / "a.nc", "w", format=model
    ) as file:
        dimensions = file.createDimension("y", None), file.createDimension("x", 3)
        file.createVariable("v", "i2", dimensions)[:] = np.ones((2, 3))
        file.title = file["v"].units = "text"
    clean, rng, refused = path.read_bytes(), random.Random(model), 0
    for _ in range(ROUNDS):
        path.write_bytes(mutate(clean, rng))
        try:
            check_complete(path)
        except ValueError as error:
            refused += 1
            assert "header" in str(error)
    assert 0 < refused < ROUNDS


@pytest.mark.filterwarnings("ignore:.*not a straight line")
@pytest.mark.parametrize(
    "clean",
    [
        b"ImageJ=1.11a\nunit=\\u00B5m\nyunit=nm\ncf=0\nc0=-7.5\nc1=2\n",
        b'<OME><Image><Pixels DimensionOrder="XYZCT" SizeZ="1" SizeT="1" PhysicalSizeX="0.1" '
        b'PhysicalSizeY="10"><Channel Name="Fe"/><Channel Name="Zn"/></Pixels></Image></OME>',
    ],
)
def test_damaged_tiff_descriptions(tmp_path, clean):
    rng, sized = random.Random(clean), 0
    for _ in range(ROUNDS):
        description = mutate(clean, rng).decode(errors="replace")
        tags = {f"TIFFTAG_{axis}RESOLUTION": rng.choice(["2", "0", "nan", "8"]) for axis in "XY"}
        tags[microscopy.DESCRIPTION] = description
        spacing = microscopy.with_calibration(Grid(np.eye(2)), tags, 1, 2).spacing
        assert np.isfinite(spacing).all() and all(spacing)
        assert len(microscopy.page_names(tmp_path / "a.tif", description, 2)) == 2
        packing = microscopy.packing_of(Request(tmp_path), description)
        assert np.isfinite(list(packing.values())).all()
        sized += spacing != (1, 1)
    assert 0 < sized < ROUNDS


@pytest.mark.parametrize("clean", [b"ndvi_2024-05-17T10:30:05.tif", b"MOD11A1.A2024138.1030"])
def test_damaged_dates_in_names(clean):
    rng, dated = random.Random(clean), 0
    for _ in range(ROUNDS):
        dates = dates_in([mutate(clean, rng).decode(errors="replace")])
        assert dates is None or np.datetime64("1899-12") < dates[0] < np.datetime64("2203")
        dated += dates is not None
    assert 0 < dated < ROUNDS


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_units():
    pytest.importorskip("cftime")
    rng, sized, dated = random.Random(0), 0, 0
    for _ in range(ROUNDS):
        size = metres(mutate(b"1.5e2 km", rng).decode(errors="replace"))
        assert size is None or 0 <= size < np.inf
        units = mutate(b"days since 1981-12-31 00:00:00", rng).decode(errors="replace")
        times = decoded(np.arange(3.0), {"units": units})
        assert times.shape == (3,)
        sized, dated = sized + bool(size), dated + (times.dtype.kind == "M")
    assert 0 < sized < ROUNDS and 0 < dated < ROUNDS
