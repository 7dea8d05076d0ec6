"""The files of other tools: their axes, pixel sizes and names, or the reason for a refusal."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nsgrid.io import Grid, line_up, list_images, output_suffix, read, write

rasterio = pytest.importorskip("rasterio")
tifffile = pytest.importorskip("tifffile")
xarray = pytest.importorskip("xarray")
h5py = pytest.importorskip("h5py")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MAPS = np.random.default_rng(0).integers(1, 200, (2, 8, 10)).astype("f4")
IMAGE = MAPS[1]
ROWS, COLUMNS = np.indices(IMAGE.shape)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def converted(driver, name):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5 - 15, 0, -30, 4e6 + 15)}
    with rasterio.open(
        "source.tif", "w", "GTiff", 10, 8, 1, dtype="float32", nodata=-9, **place
    ) as file:
        file.write(np.where(IMAGE > 180, -9, IMAGE), 1)
    pytest.importorskip("rasterio.shutil").copy("source.tif", name, driver=driver)


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        *(("ENVI", "a.dat"), ("ENVI", "a"), ("EHdr", "a.bil"), ("HFA", "a.img"), ("VRT", "a.vrt")),
        *(("GSAG", "a.grd"), ("GSBG", "a.grd"), ("GS7BG", "a.grd"), ("SAGA", "a.sdat")),
        *(("ZMap", "a.dat"), ("RST", "a.rst"), ("ERS", "a.ers"), ("PCIDSK", "a.pix")),
        ("RRASTER", "a.grd"),
    ],
)
def test_what_gdal_reads_is_read(driver, name):
    converted(driver, name)
    grid = read(name)
    with rasterio.open(name) as file:
        assert_array_equal(grid.values, file.read(1, masked=True).filled(np.nan))
    assert (grid.spacing, grid.origin) == ((-30, 30), (4e6, 5e5))
    assert output_suffix(grid) == output_suffix(grid.path) == ".tif"


def test_an_ascii_grid_has_the_scale_in_its_sidecar():
    write("a.tif", IMAGE / 999, like=Grid(IMAGE, (-1, 1), (0, 0), units="m"), dtype="int16")
    pytest.importorskip("rasterio.shutil").copy("a.tif", "a.asc", driver="AAIGrid")
    assert_allclose(read("a.asc").values, read("a.tif").values)
    assert read("a.asc").units == "m"


def test_an_envi_header_claims_no_other_file_and_no_lost_end(tmp_path):
    converted("ENVI", "a.img")
    assert read("a.hdr").origin == (4e6, 5e5)
    np.savetxt("a.out", IMAGE)
    np.savetxt("a.dat", IMAGE)
    assert read("a.out").origin is read("a.dat").origin is None
    (tmp_path / "a.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(999))
    (tmp_path / "a.img").write_bytes((tmp_path / "a.img").read_bytes()[:-8])
    for name, cause in {"a.hdf": "HDF4", "a.hdr": "ENVI header", "a.img": "incomplete"}.items():
        with pytest.raises(ValueError, match=cause):
            read(name)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"1,2\n"), "gzip. Unpack"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS pointer"),
        (b"<!DOCTYPE html>\n<h1>404</h1>\n", "web page"),
        (b"MATLAB 5.0 MAT-file" + bytes(200), "MATLAB"),
        (b"DSAA\n", "Surfer"),
        (b"a grid\n1\nAu\n1.5\n2.5\n", "GSLIB file with neither"),
    ],
)
@pytest.mark.parametrize("name", ["a.tif", "a.dat"])
def test_what_cannot_be_read_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read(name)


@pytest.mark.parametrize("null", ["", "null: *\n", "null: -1\n"])
def test_grass(tmp_path, null):
    edges = "north: 45:30N\nsouth: 44:30N\neast: 1E\nwest: 2W\nrows: 2\ncols: 3\nmultiplier: 2\n"
    (tmp_path / "a.txt").write_text(f"{edges}{null}1 2 3\n4 {null[6:-1] or '*'} 6\n")
    grid = read("a.txt")
    assert_array_equal(grid.values, [[2, 4, 6], [8, np.nan, 12]])
    assert (grid.spacing, grid.origin) == ((-0.5, 1), (45.25, -1.5))


@pytest.mark.parametrize(
    ("heading", "origin"),
    [("a\n2 10 8 1", None), ("a (10x8x1)\n2", None), ("\n2 10 8 1 5 7 0 2 3 1 2", (28, 5))],
)
def test_gslib_grids_run_from_the_bottom_row(heading, origin):
    values = np.where(MAPS > 180, -999, MAPS)[:, ::-1].ravel()
    np.savetxt("a.out", np.c_[-values, values], header=f"{heading}\nCu\nAu (g/t)", comments="")
    assert list_images("a.out") == [
        f"a.out:{name}:{n}" for name in ("Cu", "Au (g/t)") for n in (1, 2)
    ]
    grid = read("a.out:Au:2")
    write("b.out", grid.values, like=grid)
    for each in (grid, read("b.out")):
        assert_array_equal(each.values, np.where(IMAGE > 180, np.nan, IMAGE))
        assert (each.origin, each.name, each.units) == (origin, "Au", "g/t")


def test_gslib_points():
    table = np.c_[COLUMNS.ravel(), -2 * ROWS.ravel(), IMAGE.ravel()]
    np.savetxt("a.dat", table, header="Cores, 1998\n3\nXlocation\nYlocation\nAu", comments="")
    assert_array_equal(read("a.dat").values, IMAGE)


def test_a_table_of_rows_and_columns_lies_as_its_tiff_does():
    table = np.c_[ROWS.ravel(), COLUMNS.ravel(), MAPS.reshape(2, -1).T]
    np.savetxt("a.dat", table[::-1], "%g", "  ", header="row  column  Fe K  Zn K", comments="")
    for name in ("Zn K", "4"):
        assert_array_equal(read(f"a.dat:{name}").values, IMAGE)
    for name in ("b.tif", "b.dat"):
        write(name, IMAGE, like=read("a.dat:Zn K"))
        assert_array_equal(read(name).values, IMAGE)
    np.savetxt("c.dat", table, header="row column Fe K Zn K", comments="")
    assert_array_equal(read("c.dat:4").values, IMAGE)
    np.savetxt("c.dat", table[:, :3], header="scan_row column Fe", comments="")
    with pytest.warns(UserWarning, match="heading does not fit"):
        read("c.dat")
    np.savetxt("c.dat", table[:, :3], header="y x Fe")
    with pytest.warns(UserWarning, match="name that column 'row'"):
        line_up(read("c.dat"), read("b.tif"), "c.dat")


def test_coordinates_in_margins_beside_a_corner_of_zero():
    margins = np.block([[0, 50 + 2.0 * np.arange(10)], [80 - 3.0 * ROWS[:, :1], IMAGE]])
    np.savetxt("a.csv", margins, delimiter=",")
    with pytest.warns(UserWarning, match="first row and column are read as coordinates"):
        assert read("a.csv").spacing == (-3, 2)


def test_channels_may_come_last():
    np.save("a.npy", np.moveaxis(MAPS, 0, -1))
    assert_array_equal(read("a.npy:2").values, IMAGE)
    assert read("a.npy:2:y:x").values.shape == (10, 2)
    np.save("b.npy", np.zeros((60, 50, 20)))
    with pytest.warns(UserWarning, match=r"read as 50 x 20 pixels.*b\.npy:y:x:1"):
        read("b.npy:1")
    assert read("b.npy:y:x:1").values.shape == (60, 50)
    np.savez("c.npz", v=np.zeros((8, 10, 99)), x=np.arange(10), y=np.arange(8))
    assert read("c.npz:v:99").values.shape == (8, 10)
    xarray.DataArray(np.zeros((8, 10, 99)), dims=("j", "i", "band"), name="v").to_netcdf("d.nc")
    assert read("d.nc:v:99").values.shape == (8, 10)


def test_a_display_table_replaces_no_measurement():
    tifffile.imwrite("a.tif", (9 * IMAGE).astype("u2"), photometric="miniswhite")
    assert_array_equal(read("a.tif").values, 9 * IMAGE)
    tifffile.imwrite(
        "b.tif",
        IMAGE.astype("u1"),
        colormap=np.tile(np.arange(256, dtype="u2")[::-1] * 257, (3, 1)),
    )
    assert_array_equal(read("b.tif").values, IMAGE)


def imagej():
    metadata = {"axes": "CYX", "Labels": ["Fe", "Zn"], "unit": "\\u00B5m"}
    tifffile.imwrite("a.tif", MAPS, imagej=True, resolution=(1 / 2, 1 / 10), metadata=metadata)
    return "a.tif:Zn"


def ome():
    sizes = {"PhysicalSizeX": 2.0, "PhysicalSizeY": 1e4, "PhysicalSizeYUnit": "nm"}
    metadata = {"axes": "CYX", "Channel": {"Name": ["Fe", "Zn"]}}
    tifffile.imwrite("a.ome.tif", MAPS, metadata=metadata | sizes)
    return "a.ome.tif:Zn"


def gwyddion():
    notes = "Channel: Zn\nWidth: 20.00 µm\nHeight: 80.00 µm"
    np.savetxt("a.txt", IMAGE, delimiter="\t", header=notes, encoding="utf-8")
    return "a.txt"


@pytest.mark.parametrize("make", [imagej, ome, gwyddion])
def test_pixel_sizes_and_names_are_read_and_written(make):
    grid = read(make())
    names = {"b.tif", f"b{grid.path.suffix}", "b.nc", "b.csv"}
    for name in names:
        write(name, grid.values, like=grid)
    for each in (grid, *map(read, names)):
        assert_array_equal(each.values, IMAGE)
        assert_allclose(np.abs(each.spacing), (10, 2))
        assert (each.name, each.axis_units) == ("Zn", ("µm", "µm"))
    with tifffile.TiffFile("b.tif") as file:
        assert_allclose(file.pages[0].resolution, (1 / 2, 1 / 10))


def test_a_resolution_for_print_is_no_pixel_size_and_pymca_titles_are_names():
    for title, values in zip(("Fe K", "Zn K"), MAPS, strict=True):
        options = {"description": f"Title={title}\n", "metadata": None, "resolution": (72, 72)}
        tifffile.imwrite("a.tif", values, append=True, **options)
    assert_array_equal(read("a.tif:Zn K").values, IMAGE)
    assert read("a.tif:2").spacing == (1, 1)
    with pytest.raises(ValueError, match=r"2 pages: 1 \(Fe K\), 2 \(Zn K\)"):
        read("a.tif")


def test_element_names_beside_a_stack():
    with h5py.File("a.h5", "w") as file:
        file["map/detsum/xrf_fit"], file["map/detsum/xrf_fit_name"] = (
            MAPS,
            np.bytes_(["Fe_K", "Zn_K"]),
        )
        file["map/scalers/val"], file["map/scalers/name"] = np.moveaxis(MAPS, 0, -1), ["i0", "it"]
    for name in ("xrf_fit:Zn_K", "zn_k", "xrf_fit:2", "val:it"):
        assert_array_equal(read(f"a.h5:{name}").values, IMAGE)
    assert read("a.h5:xrf_fit:2").name == "Zn_K"
    with pytest.raises(ValueError, match=r"named 'Cu_K'. Choose from Fe_K, Zn_K"):
        read("a.h5:xrf_fit:Cu_K")


@pytest.mark.parametrize("model", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_element_names_as_a_coordinate(model):
    array = xarray.DataArray(MAPS, {"element": ["Fe", "Zn"]}, ("element", "y", "x"), name="v")
    array.to_netcdf("a.nc", format=model)
    for name in ("b.nc", "b.h5"):
        write(name, IMAGE, like=read("a.nc:v:Zn"))
        assert read(name).name == "Zn"


def test_a_tiff_with_a_page_for_each_row_has_its_channels_last():
    tifffile.imwrite("a.tif", np.moveaxis(MAPS, 0, -1), photometric="minisblack", planarconfig=None)
    assert len(tifffile.TiffFile("a.tif").pages) == len(IMAGE)
    assert list_images("a.tif") == ["a.tif:1", "a.tif:2"]
    assert_array_equal((grid := read("a.tif:2")).values, IMAGE)
    write("b.tif", IMAGE, like=grid)
    assert_array_equal(read("b.tif").values, IMAGE)


def test_imagej_may_list_only_the_first_page_of_a_stack():
    described = {"resolution": (2, 4), "metadata": {"unit": "um"}}
    tifffile.imwrite("a.tif", MAPS, imagej=True, truncate=True, **described)
    assert list_images("a.tif") == ["a.tif:1", "a.tif:2"]
    assert_array_equal((grid := read("a.tif:2")).values, IMAGE)
    assert (grid.spacing, grid.axis_units) == ((0.25, 0.5), ("um", "um"))


def test_imagejs_calibration_of_values():
    def saved(function):
        description = f"ImageJ=1.53t\nunit=pixels\ncf={function}\nc0=-32768.0\nc1=1.0\n"
        tifffile.imwrite("a.tif", stored, description=description, metadata=None)
        return read("a.tif")

    stored = (32768 - IMAGE).astype("u2")
    assert_array_equal((grid := saved(0)).values, -IMAGE)
    assert grid.axis_units == ("", "")
    write("b.tif", grid.values, like=grid, dtype="uint16")
    assert_array_equal(tifffile.imread("b.tif"), stored)
    assert_array_equal(read("b.tif").values, -IMAGE)
    with pytest.warns(UserWarning, match="not a straight line"):
        assert_array_equal(saved(4).values, stored)


def test_names_of_tiff_pages_and_of_envi_bands(tmp_path):
    with tifffile.TiffWriter("a.tif") as file:
        for name, page in zip(("Fe", "Zn"), MAPS, strict=True):
            file.write(page, extratags=[("PageName", "s", 0, name, False)], metadata=None)
    MAPS.astype("<f4").tofile("b.img")
    (tmp_path / "b.hdr").write_text(
        "ENVI\nsamples = 10\nlines = 8\nbands = 2\ndata type = 4\ninterleave = bsq\n"
        "byte order = 0\nband names = {Fe, Zn}\nwavelength = {500, 600}\n"
    )
    for source in ("a.tif:Zn", "b.img:Zn"):
        assert_array_equal(read(source).values, IMAGE)


@pytest.mark.parametrize(
    "dims", [("YDim", "XDim", "parameter"), ("nj", "ni", "nchan"), ("a", "b", "wavelength_3d")]
)
def test_the_names_of_dimensions_hint_at_the_layers(dims):
    xarray.DataArray(np.dstack([IMAGE + i for i in range(9)]), dims=dims).to_netcdf("a.nc")
    assert_array_equal(read("a.nc:3").values, IMAGE + 2)


@pytest.mark.parametrize("shape", [(20, 20, 31), (20, 24, 128)])
def test_what_may_be_a_spectrum_at_each_pixel_is_pointed_out(shape):
    np.save("a.npy", np.zeros(shape))
    with pytest.warns(UserWarning, match="a.npy:y:x:1"):
        read("a.npy:2")
    assert read("a.npy:y:x:2").values.shape == shape[:2]


@pytest.mark.parametrize("attributes", [{"missing_value": "7.f"}, {"CodeMissingValue": "7"}])
def test_markers_as_some_archives_spell_them(attributes):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("v", data=[[5.0, 7.0]]).attrs.update(attributes)
    assert_array_equal(read("a.h5").values, [[5, np.nan]])


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_named_by_its_folder_in_a_zarr_store_keeps_its_coordinates(version):
    pytest.importorskip("zarr")
    place = {"y": 9.0 - 2 * np.arange(8), "x": 0.5 * np.arange(10)}
    stack = xarray.Dataset({"v": (("band", "y", "x"), MAPS)}, place)
    stack.to_zarr("a.zarr", zarr_format=version, consolidated=False)
    assert_array_equal((grid := read("a.zarr/v:2")).values, IMAGE)
    assert (grid.spacing, grid.origin) == ((-2, 0.5), (9, 0))


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ("# vtk DataFile Version 3.0\nDIMENSIONS 2 3 1\n", "a VTK file"),
        ("P2\n3 2\n255\n", "Netpbm"),
        ("-996 2 1.0 1.0\n0 2 0 1\n3 0 0 0\n0 0 0 0 0 0 0\n", "an IRAP grid"),
        ("%%MatrixMarket matrix array real general\n", "Matrix Market"),
        ("file format : Idrisi Raster A.1\n", "Idrisi header"),
    ],
)
def test_other_formats_in_text_are_not_taken_for_a_matrix(tmp_path, start, cause):
    (tmp_path / "a.txt").write_text(start + "1 2 3\n4 5 6\n")
    with pytest.raises(ValueError, match=cause):
        read("a.txt")


@pytest.mark.parametrize(
    ("header", "key"),
    [
        ("ncols 3\nn_rows 2\nxllcorner 0\nyllcorner 0\ncellsize 2", "NROWS"),
        ("ncols 3\nnrows 2\nxll 0\nyllcorner 0\ncellsize 2", "XLLCORNER"),
        ("nord: 4\nsouth: 0\neast: 6\nwest: 0\nrows: 2\ncols: 3", "NORTH"),
    ],
)
def test_a_grid_with_a_spoilt_header_is_not_taken_for_a_matrix(tmp_path, header, key):
    (tmp_path / "a.asc").write_text(f"{header}\n1 2 3\n4 5 6\n")
    with pytest.raises(ValueError, match=f"needs a line with {key}"):
        read("a.asc")


def test_gslib_with_several_titles_and_a_matrix_under_notes_that_count(tmp_path):
    (tmp_path / "a.dat").write_text("Site 4\nRun B\n(3x2x1)\n1\nAu\n1\n2\n3\n4\n5\n6\n")
    assert_array_equal(read("a.dat").values, [[4, 5, 6], [1, 2, 3]])
    (tmp_path / "b.dat").write_text("Site B\nRun B\n1 sample of rock\nAu\n1\n2\n4\n")
    assert_array_equal(read("b.dat").values, [[1], [2], [4]])
