"""Write a GeoTIFF."""

import contextlib
import warnings
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.attributes import text_of
from nsgrid._util.optional import require
from nsgrid.io._affine import transform_of
from nsgrid.io._dates import spelt
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Block, Grid, Sink, layers_of, layout_of, metadata_of
from nsgrid.io._layers import TIME_TAG, as_layers
from nsgrid.io.formats.gdal.datasets import TiffLayout, opened, quietly
from nsgrid.io.formats.gdal.microscopy import calibration_tags
from nsgrid.io.formats.gdal.reading import COORDINATE_UNITS

# GDAL would otherwise hold written tiles until they fill 5% of the machine's memory.
_CACHE_BYTES = 128 * 2**20


def new_layout(grid: Grid, transform: Sequence[float] | None = None) -> TiffLayout:
    """From the grid's spacing and origin, or for a rotated raster from its transform."""
    if grid.origin is None and not transform:
        return TiffLayout({}, {})
    rasterio = require("rasterio", "io")
    try:
        with rasterio.Env():  # which keeps GDAL from printing its own complaint
            crs = rasterio.crs.CRS.from_wkt(grid.crs) if grid.crs else None
    except rasterio.errors.CRSError:
        crs = None
        warnings.warn(
            "The reference system is not valid WKT, so the GeoTIFF has coordinates but no CRS. "
            "Assign one to it.",
            stacklevel=2,
        )
    affine = rasterio.Affine.from_gdal(*transform or transform_of(grid))
    return TiffLayout({"crs": crs, "transform": affine}, {})


@contextlib.contextmanager
def created(path: Path, grid: Grid, encoding: Encoding, side: int | None) -> Iterator[Sink]:
    written: list[tuple[Any, int]] = []

    def sink(window: Block, stored: NDArray[Any]) -> None:
        bounds = tuple((part.start, part.stop) for part in window[-2:])
        bands = list(dataset.indexes[window[0]]) if len(window) > 2 else 1
        dataset.write(stored, bands, window=bounds)
        written.append(({"indexes": bands, "window": bounds}, _checksum(stored)))

    options = layout_of(grid).options | _storage(side)
    if "gcps" in options and not options["crs"]:
        options["crs"] = require("rasterio", "io").crs.CRS()
    count, rows, columns = (1, *grid.values.shape)[-3:]
    if count > 1:  # Bands are written a few at a time, and are no colours.
        options |= {"interleave": "band", "photometric": "minisblack"}
    with _small_cache() if side else contextlib.nullcontext():
        with quietly():
            dataset = require("rasterio", "io").open(
                path,
                "w",
                driver="GTiff",
                height=rows,
                width=columns,
                count=count,
                dtype=encoding.dtype,
                nodata=np.nan if encoding.is_float else encoding.marker,
                bigtiff="if_safer",
                **options,
            )
        with dataset:
            _describe(dataset, grid, encoding)
            yield sink
        # GDAL only logs a failure, such as a full disk, that comes as it closes the file.
        with opened(path, "GTiff") as closed:
            if any(_checksum(closed.read(**place)) != crc for place, crc in written):
                raise OSError("the file does not read back as it was written")


def _checksum(stored: NDArray[Any]) -> int:
    """GDAL keeps no difference between one NaN and another in a block that holds nothing else."""
    return zlib.crc32(np.where(stored == stored, stored, 1).data)


def _storage(side: int | None) -> dict[str, Any]:
    if side is None:
        return {"compress": "deflate"}
    # Rewriting a compressed block wastes its first copy, so blocks should not straddle tiles.
    block = next((n for n in (256, 128, 64, 32, 16) if side % n == 0), None)
    blocks = {"blockxsize": block, "blockysize": block, "compress": "deflate", "zlevel": 1}
    return {"tiled": True} | (blocks if block else {})


@contextlib.contextmanager
def _small_cache() -> Iterator[None]:
    """Within another `rasterio.Env`, one would not give the cache its former size back."""
    settings = require("rasterio.env", "io")
    before = settings.get_gdal_config("GDAL_CACHEMAX")
    settings.set_gdal_config("GDAL_CACHEMAX", min(before, _CACHE_BYTES))
    try:
        yield
    finally:
        settings.set_gdal_config("GDAL_CACHEMAX", before)


def _describe(dataset: Any, grid: Grid, encoding: Encoding) -> None:
    layout, metadata = layout_of(grid), metadata_of(grid)
    tags = metadata.file | layout.tags
    if "transform" not in layout.options:
        tags |= calibration_tags(grid)
    elif not layout.options["crs"] and grid.axis_units[1]:
        tags[COORDINATE_UNITS] = grid.axis_units[1].replace("degrees_east", "degrees")
    layers = as_layers(grid)
    of_bands = [metadata.image | own for own in layers.tags]
    if layers_of(grid) and layers.times is not None:
        times = spelt(layers.times)
        of_bands = [{TIME_TAG: time} | own for time, own in zip(times, of_bands, strict=True)]
    for band, own in enumerate((tags, *of_bands)):
        # rasterio takes these two names for arguments of its own.
        texts = {key.upper() if key in ("ns", "bidx") else key: text_of(own[key]) for key in own}
        dataset.update_tags(band, **texts)
    titles = [each or grid.name for each in layers.titles] if layers_of(grid) else layers.names
    for band, title, units in zip(dataset.indexes, titles, layers.units, strict=True):
        if title:
            dataset.set_band_description(band, title)
        if units:
            dataset.set_band_unit(band, units)
    if encoding.is_packed:
        dataset.scales = [encoding.scale] * dataset.count
        dataset.offsets = [encoding.offset] * dataset.count
