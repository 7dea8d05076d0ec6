"""Rasters are read from local files only, and all the files behind a source are known."""

import socket

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nsgrid.io import Grid, open_raster, read, source_files, write
from nsgrid.io.formats.gdal.datasets import opened

rasterio = pytest.importorskip("rasterio")

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

IMAGE = np.arange(35.0).reshape(5, 7)


def vrt(path, source, relative=1):
    path.write_text(
        '<VRTDataset rasterXSize="7" rasterYSize="5"><VRTRasterBand dataType="Float64" band="1">'
        '<Metadata><MDI key="source">https://licence.invalid</MDI></Metadata><SimpleSource>'
        f'<SourceFilename relativeToVRT="{relative}">{source}</SourceFilename>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )
    return path


@pytest.fixture
def url():
    """That of a socket of the test's own, which nothing may connect to."""
    with socket.create_server(("127.0.0.1", 0)) as server, rasterio.Env(GDAL_HTTP_TIMEOUT=1):
        server.setblocking(False)
        yield f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("spelling", ["{}", "/vsicurl/{}", "/vsizip//vsicurl/{}/b.tif", "WMS:{}"])
@pytest.mark.parametrize("opener", [read, lambda path: open_raster(path, "y")])
def test_a_vrt_of_a_url_is_refused(tmp_path, url, spelling, opener):
    inner = vrt(tmp_path / "inner.vrt", spelling.format(url))
    for path in (inner, vrt(tmp_path / "outer.vrt", "inner.vrt")):
        with pytest.raises(ValueError, match=r"points at .*only plain local files"):
            opener(path)
        assert source_files(path)[0] == path


@pytest.mark.parametrize(
    "name",
    [
        *(f"/vsi{system}/bucket/a.tif" for system in ("s3", "gs", "az", "s3_streaming", "hdfs")),
        *(
            'NETCDF:"/vsis3/bucket/a.nc":v',
            'NETCDF:"https://host.invalid/a.nc":v',
            "&#47;vsis3/b/a",
        ),
        *("GTIFF_DIR:1:/vsigs/bucket/a.tif", "vrt://a.tif", "//host.invalid/a.tif", "PG:dbname=a"),
    ],
)
def test_other_remote_names_never_reach_gdal(tmp_path, monkeypatch, name):
    monkeypatch.setattr(rasterio.io, "DatasetReader", lambda *_, **__: pytest.fail("opened"))
    with pytest.raises(ValueError, match="only plain local files"):
        read(vrt(tmp_path / "a.vrt", name))


def test_a_web_service_is_named_and_refused_even_as_a_source(tmp_path, url):
    (tmp_path / "a.xml").write_text(
        f'<GDAL_WMS><Service name="TiledWMS"><ServerUrl>{url}</ServerUrl></Service></GDAL_WMS>'
    )
    with pytest.raises(ValueError, match="link to a web service"):
        read(tmp_path / "a.xml")
    with pytest.raises(ValueError, match=r"a\.xml"):
        read(vrt(tmp_path / "a.vrt", "a.xml"))
    with pytest.raises(FileNotFoundError, match="only local files"):
        read(url)


def test_a_sidecar_that_points_at_a_url_is_refused(tmp_path, url):
    write(path := tmp_path / "a.tif", IMAGE)
    mask = vrt(tmp_path / "a.tif.msk", f"/vsicurl/{url}")
    with pytest.raises(ValueError, match="only plain local files"):
        read(path)
    mask.unlink()
    item = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{url}</MDI></Metadata>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{item}</PAMDataset>")
    with pytest.raises(ValueError, match="only plain local files"):
        read(path)


@pytest.mark.parametrize("prefix", ["", "/vsicurl/"])
def test_gdal_itself_is_kept_from_fetching(tmp_path, monkeypatch, url, prefix):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    path = vrt(tmp_path / "a.vrt", prefix + url, 0)
    with pytest.raises(rasterio.errors.RasterioError), opened(path) as dataset:
        dataset.read(1)


def test_a_vrt_is_read_and_its_sources_are_inputs(tmp_path):
    write(tmp_path / "a.tif", IMAGE)
    (tmp_path / "a.tfw").write_text("2\n0\n0\n-2\n50\n90\n")
    vrt(tmp_path / "inner.vrt", tmp_path / "a.tif", 0)
    grid = read(outer := vrt(tmp_path / "outer.vrt", "inner.vrt"))
    assert_array_equal(grid.values, IMAGE)
    assert set(source_files(f"{outer}:1")) == set(tmp_path.iterdir())
    with pytest.raises(ValueError, match="is an input"):
        write(tmp_path / "a.tif", IMAGE, like=grid)
    (tmp_path / "a.tif").unlink()
    with pytest.raises(ValueError, match=r"needs .*a\.tif', which is missing"):
        read(outer)


def test_a_projection_file_and_a_linked_file_belong_to_their_source(tmp_path):
    h5py = pytest.importorskip("h5py")
    crs = rasterio.CRS.from_epsg(32633).to_wkt()
    write(tmp_path / "a.asc", IMAGE, like=Grid(IMAGE, (-1, 1), (0, 0), crs=crs))
    write(tmp_path / "data.h5", IMAGE)
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry/v"] = h5py.ExternalLink("data.h5", "values")
    assert_array_equal(read(f"{tmp_path}/master.h5:entry/v").values, IMAGE)
    for names in (["a.asc", "a.prj"], ["master.h5", "data.h5"]):
        assert source_files(tmp_path / names[0]) == [tmp_path / name for name in names]
