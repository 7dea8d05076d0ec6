"""GeoTIFF, plain TIFF and PNG, through rasterio."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsgrid._util.optional import require
from nsgrid.io._grid import Grid, layout_of, with_layout
from nsgrid.io._request import Request, listing
from nsgrid.io.formats.values import check_real, unpack

_COLOURS = ["red", "green", "blue"]


@dataclass(frozen=True)
class TiffLayout:
    """The georeferencing exactly as it was read, so that outputs overlay the input."""

    options: dict[str, Any]
    tags: dict[str, str]


@contextlib.contextmanager
def opened(path: Path | str, mode: str = "r", **options: Any) -> Iterator[Any]:
    rasterio = require("rasterio", "io")
    # GDAL's shortcut for whole PNG images does not notice a truncated file.
    with rasterio.Env(GDAL_PNG_WHOLE_IMAGE_OPTIM="NO"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            dataset = rasterio.open(path, mode, **options)
        with dataset:
            yield dataset


def read_png(request: Request) -> Grid:
    with request.reading("PNG"), opened(request.path.resolve(), driver="PNG") as dataset:
        return _read_band(request, dataset, request.name)


def read_tiff(request: Request) -> Grid:
    with request.reading("TIFF"), opened(request.path.resolve(), driver="GTiff") as dataset:
        if not (pages := dataset.subdatasets):
            return _read_band(request, dataset, request.name)
        page, _, band = (request.name or "").partition(":")
        names = [str(number + 1) for number in range(len(pages))]
        chosen = request.choose(page or None, names, "page", nested=dataset.count > 1)
        with opened(pages[chosen], driver="GTiff") as one_page:
            return _read_band(request, one_page, band or None, f"{page}:")


def _read_band(request: Request, dataset: Any, name: str | None, prefix: str = "") -> Grid:
    request.check_size(dataset.height, dataset.width)
    band = choose_band(request, dataset, name, prefix)
    stored = dataset.read(band)
    check_real(request, stored.dtype)
    values = unpack_band(
        request, dataset, band, stored, grey_levels(request, dataset, band, stored)
    )
    numbered = f"band {band}" if dataset.count > 1 and name else ""
    grid = Grid(
        values,
        name=dataset.descriptions[band - 1] or numbered,
        units=dataset.units[band - 1] or "",
    )
    return place(request, grid, dataset)


def unpack_band(
    request: Request,
    dataset: Any,
    band: int,
    stored: NDArray[Any],
    levels: NDArray[Any] | None,
    window: Any = None,
) -> NDArray[np.float64]:
    """What was `stored` in a window of the band, as floats with NaN in the gaps."""
    scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
    packing = {} if (scale, offset) == (1, 0) else {"scale_factor": scale, "add_offset": offset}
    values = unpack(request, stored if levels is None else levels[stored], packing)
    values[dataset.read_masks(band, window=window) == 0] = np.nan
    return values


def choose_band(request: Request, dataset: Any, name: str | None, prefix: str) -> int:
    kinds = [kind.name for kind in dataset.colorinterp]
    titles = {
        band: title or (kind if kind in _COLOURS else "")
        for band, title, kind in zip(dataset.indexes, dataset.descriptions, kinds, strict=True)
    }
    described = listing(
        [f"{band} ({title})" if title else f"{band}" for band, title in titles.items()]
    )
    if name is None:
        bands = [band for band in titles if kinds[band - 1] != "alpha"] or [1]
        if len(bands) == 1 or (len(bands) == 3 and kinds[:3] == _COLOURS and _is_grey(dataset)):
            return bands[0]
        names = [f"{prefix}{band}" for band in bands]
        raise request.several(names, f"it holds {dataset.count} bands: {described}.")
    for key in (str, titles.__getitem__, lambda band: titles[band].casefold()):
        matches = [band for band in titles if key(band) in (name, name.casefold())]
        if len(matches) == 1:
            return matches[0]
    raise request.error(f"it has no single band named {name!r}. Choose from {described}.")


def _is_grey(dataset: Any) -> bool:
    red = dataset.read(1)
    return all(np.array_equal(red, dataset.read(band)) for band in (2, 3))


def grey_levels(
    request: Request, dataset: Any, band: int, stored: NDArray[Any] | None = None
) -> NDArray[Any] | None:
    """The level of each index, if the band has a palette that is grey wherever it is `stored`."""
    if dataset.colorinterp[band - 1].name != "palette":
        return None
    palette = dataset.colormap(band)
    table = np.array([palette[index][:3] for index in range(len(palette))])
    used = np.arange(len(table)) if stored is None else np.unique(stored)
    if used.max() < len(table) and not np.ptp(table[used], axis=1).any():
        return table[:, 0]
    request.warn("it has a colour palette; the values read are the indices into that palette.")
    return None


def place(request: Request, grid: Grid, dataset: Any) -> Grid:
    tags = {key: text for key, text in dataset.tags().items() if key == "AREA_OR_POINT"}
    crs, t = dataset.crs, dataset.transform
    if t.is_identity and not crs:
        points, points_crs = dataset.gcps
        options = {"gcps": points, "crs": points_crs} if points else {}
        return with_layout(grid, TiffLayout(options, tags))
    units = ""
    if crs:
        units = "degrees" if crs.is_geographic else crs.linear_units.replace("unknown", "")
    grid = replace(
        with_layout(grid, TiffLayout({"crs": crs, "transform": t}, tags)),
        spacing=(t.e, t.a),
        origin=(t.f + t.e / 2, t.c + t.a / 2),
        axis_names=("latitude", "longitude") if crs and crs.is_geographic else ("y", "x"),
        axis_units=(units, units),
        crs=crs.to_wkt() if crs else None,
    )
    dx, dy = math.hypot(t.a, t.d), math.hypot(t.b, t.e)
    if not (0 < dx * dy < math.inf and abs(t.a * t.b + t.d * t.e) <= 1e-6 * dx * dy):
        raise request.error("its pixels are not rectangles. Warp it to a north-up grid first.")
    if abs(t.d) > 1e-9 * dx or abs(t.b) > 1e-9 * dy:
        request.warn("the raster is rotated, so angles are measured from its rows, not from east.")
        spacing = (math.copysign(dy, t.determinant), dx)
        return replace(grid, spacing=spacing, origin=None, axis_names=("y", "x"), crs=None)
    return grid


def _new_layout(grid: Grid) -> TiffLayout:
    if grid.origin is None:
        return TiffLayout({}, {})
    rasterio = require("rasterio", "io")
    (dy, dx), (y, x) = grid.spacing, grid.origin
    transform = rasterio.Affine(dx, 0, x - dx / 2, 0, dy, y - dy / 2)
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
    return TiffLayout({"crs": crs, "transform": transform}, {})


@contextlib.contextmanager
def created(path: Path, grid: Grid, **options: Any) -> Iterator[Any]:
    """A new GeoTIFF of one band, with all of the grid but its values."""
    if not isinstance(layout := layout_of(grid), TiffLayout):
        layout = _new_layout(grid)
    rows, columns = grid.values.shape
    with opened(
        path,
        "w",
        driver="GTiff",
        height=rows,
        width=columns,
        count=1,
        dtype=grid.values.dtype,
        nodata=np.nan if grid.values.dtype.kind == "f" else None,
        bigtiff="if_safer",
        **options,
        **layout.options,
    ) as dataset:
        dataset.update_tags(**layout.tags)
        if grid.name:
            dataset.set_band_description(1, grid.name)
        if grid.units:
            dataset.set_band_unit(1, grid.units)
        yield dataset


def write_tiff(path: Path, grid: Grid) -> None:
    with created(path, grid, compress="deflate") as dataset:
        dataset.write(grid.values, 1)
    # GDAL only logs a failure, such as a full disk, that comes as it closes the file.
    with opened(path, driver="GTiff") as written:
        if not np.array_equal(written.read(1), grid.values, equal_nan=True):
            raise OSError("the file does not read back as it was written")
