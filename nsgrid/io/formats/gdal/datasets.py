"""Open a GDAL dataset, in a way that fetches nothing."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nsgrid._util.optional import require

# Drivers for web services, databases, and catalogues whose entries cannot be checked beforehand.
_NOT_LOCAL = {
    *("WMS", "WMTS", "WCS", "HTTP", "OGCAPI", "EEDA", "EEDAI", "DAAS", "PLMOSAIC", "PLSCENES"),
    *("NGW", "STACIT", "STACTA", "GTI", "KMLSUPEROVERLAY", "PostGISRaster", "GeoRaster"),
    *("TileDB", "JPIPKAK", "GDALG", "DERIVED", "MEM"),
}
_OPTIONS = {
    # GDAL's shortcut for whole PNG images does not notice a truncated file.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    # Behind the checks of `references`: no remote file has this name, and a proxy of no known
    # protocol makes a request fail before it looks for any host.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "none://",
    "GDAL_HTTPS_PROXY": "none://",
}


@dataclass(frozen=True)
class TiffLayout:
    """The georeferencing exactly as it was read, so that outputs overlay the input."""

    #: For `rasterio.open`: any of crs, transform, gcps and rpcs.
    options: dict[str, Any]
    tags: dict[str, str]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", require("rasterio", "io").errors.NotGeoreferencedWarning)
        yield


@contextlib.contextmanager
def opened(name: Path | str, driver: str | None = None, but: tuple[str, ...] = ()) -> Iterator[Any]:
    """For reading, by the one driver, or else by any that is local."""
    rasterio = require("rasterio", "io")
    with rasterio.Env(**_OPTIONS) as environment:
        drivers = [driver] if driver else list(set(environment.drivers()) - _NOT_LOCAL - set(but))
        with quietly():
            dataset = rasterio.io.DatasetReader(str(name), driver=drivers)
        with dataset:
            yield dataset
