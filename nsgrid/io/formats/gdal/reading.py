"""One band of a raster: its header, and its values in any window."""

import functools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nsgrid._data.packing import scale_and_offset
from nsgrid._util.checks import Array
from nsgrid.io._affine import with_transform
from nsgrid.io._encoding import Encoding
from nsgrid.io._grid import Block, Grid, Load, blank, with_layout, with_metadata
from nsgrid.io._layers import stacked
from nsgrid.io._metadata import Metadata
from nsgrid.io._request import Request, SeveralImagesError, listing
from nsgrid.io.formats.gdal import microscopy
from nsgrid.io.formats.gdal.datasets import TiffLayout, opened
from nsgrid.io.formats.gdal.references import local_files
from nsgrid.io.formats.values import check_real, unpack

#: The tag for the unit of the coordinates, where no reference system gives it.
COORDINATE_UNITS = "COORDINATE_UNITS"

_COLOURS = ["red", "green", "blue"]
_TITLES = {"GTiff": "TIFF", "PNG": "PNG", None: "a raster"}
# In these formats for pictures, a palette is a way to compress grey levels.
_PICTURES = "PNG", "GIF", "BMP"
_ALPHA_NAMES = re.compile("alpha|mask|transp|opac", re.IGNORECASE)
# A band's values are judged by a square of this side at its centre.
_SAMPLE_SIDE = 256


@dataclass(frozen=True)
class _Band:
    dataset: str
    driver: str | None
    numbers: tuple[int, ...]
    #: The grey level of each stored index, or NaN where that is transparent.
    levels: Array | None
    #: A scale and offset that GDAL does not know of.
    packing: dict[str, float]
    #: The bands that say which pixels are transparent.
    alphas: list[int]


def open_band(driver: str | None, request: Request) -> tuple[Grid, Load]:
    """Without a driver, GDAL finds one."""
    with request.reading(_TITLES[driver]):
        local_files(request, driver)
        with opened(name := str(request.path.absolute()), driver) as file:
            tags, parts = file.tags(), file.subdatasets if driver or not file.count else []
            nested = file.count != 1
            _check_length(request, file)
        labels = [part.rpartition(":")[2].strip('"/') for part in parts]
        description = tags.get(microscopy.DESCRIPTION, "")
        packing = microscopy.packing_of(request, description)
        if driver == "GTiff":
            labels = microscopy.page_names(request.path, description, len(parts) or 1)
        page, wanted, prefix = 0, request.name, ""
        if parts:
            word, _, wanted = (request.name or "").partition(":")
            page = _choose_page(request, word, labels, nested)
            name, prefix = parts[page], f"{word}:"
        label = labels[page] if labels else ""
        with opened(name, driver) as dataset:
            request.check_size(dataset.height, dataset.width)
            numbers = _choose_bands(request, dataset, wanted or None, prefix, label)
            chosen = bool(wanted) or len(numbers) > 1
            headers = [_describe(request, dataset, n, label, chosen, packing) for n in numbers]
            header = _place(request, stacked(headers) if len(numbers) > 1 else headers[0], dataset)
            levels = _grey_levels(request, dataset, numbers[0])
            band = _Band(name, driver, numbers, levels, packing, _alphas(dataset))
            if dataset.transform.is_identity and header.origin is None:
                header = microscopy.with_calibration(header, tags, page, len(parts) or 1)
    return header, functools.partial(_load, request, band)


def _check_length(request: Request, dataset: Any) -> None:
    """GDAL reads the lost end of an ENVI file as zeros."""
    header = dataset.tags(ns="ENVI")
    if dataset.driver == "ENVI" and header.get("file_compression", "0") == "0":
        band = dataset.height * dataset.width * np.dtype(dataset.dtypes[0]).itemsize
        needed = int(header.get("header_offset", 0)) + dataset.count * band
        if (size := request.path.stat().st_size) < needed:
            raise ValueError(f"it has {size} bytes, but its ENVI header describes {needed}")


def _load(request: Request, band: _Band, window: Block) -> Array:
    bounds = tuple((part.start, part.stop) for part in window[-2:])
    numbers = band.numbers[window[0]] if len(window) > 2 else band.numbers
    with request.reading(_TITLES[band.driver]), opened(band.dataset, band.driver) as dataset:
        layers = [_read(request, dataset, number, band, bounds) for number in numbers]
    return np.array(layers) if len(window) > 2 else layers[0]


def _read(request: Request, dataset: Any, number: int, band: _Band, bounds: Any) -> Array:
    stored = dataset.read(number, window=bounds)
    packing = _packing(dataset, number) or band.packing
    values = unpack(request, stored if band.levels is None else band.levels[stored], packing)
    # GDAL's mask heeds alpha only in two or four bands of bytes or uint16, without nodata.
    flags = [flag.name for flag in dataset.mask_flag_enums[number - 1]]
    if flags == ["nodata"] and stored.dtype == np.uint8:  # rasterio would warn that it hides alpha
        values[stored == dataset.nodatavals[number - 1]] = np.nan
    elif "alpha" not in flags:
        values[dataset.read_masks(number, window=bounds) == 0] = np.nan
    for other in band.alphas:
        if other != number:
            values[~(dataset.read(other, window=bounds) > 0)] = np.nan
    return values


def _alphas(dataset: Any) -> list[int]:
    """By default GDAL writes any fourth band of bytes as alpha, even if it is the near infrared."""
    found = [band for band, kind in enumerate(dataset.colorinterp, 1) if kind.name == "alpha"]
    if (dataset.driver, found, dataset.dtypes) != ("GTiff", [4], ("uint8",) * 4):
        return found
    if title := dataset.descriptions[3]:
        return found if _ALPHA_NAMES.search(title) else []
    margins = [(length, max(length - _SAMPLE_SIDE, 0) // 2) for length in dataset.shape]
    sample = dataset.read(4, window=tuple((margin, length - margin) for length, margin in margins))
    opaque = np.count_nonzero(sample == sample.max())
    return found if 2 * opaque >= np.count_nonzero(sample) else []


def _packing(dataset: Any, band: int) -> dict[str, float]:
    scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
    return {} if (scale, offset) == (1, 0) else {"scale_factor": scale, "add_offset": offset}


def _choose_page(request: Request, word: str, labels: list[str], nested: bool) -> int:
    numbers = [str(number + 1) for number in range(len(labels))]
    if word in numbers or not any(labels):
        return request.choose(word or None, numbers, "page", nested)
    if word or len(labels) == 1:
        return request.choose(word or None, labels, "page")
    error = request.several(numbers, f"it holds {len(labels)} pages: {_numbered(labels)}.")
    error.nested = nested
    raise error


def _numbered(titles: list[str]) -> str:
    return listing([f"{n} ({title})" if title else f"{n}" for n, title in enumerate(titles, 1)])


def _choose_bands(
    request: Request, dataset: Any, name: str | None, prefix: str, label: str
) -> tuple[int, ...]:
    try:
        return (_choose_band(request, dataset, name, prefix, label),)
    except SeveralImagesError as error:
        if not request.stacked:
            raise
        return tuple(int(each.removeprefix(prefix)) for each in error.names)


def _choose_band(request: Request, dataset: Any, name: str | None, prefix: str, label: str) -> int:
    kinds = [kind.name for kind in dataset.colorinterp]
    titles = [
        title or (kind if kind in _COLOURS else label if dataset.count == 1 else "")
        for title, kind in zip(dataset.descriptions, kinds, strict=True)
    ]
    if name is None:
        alphas = _alphas(dataset)
        bands = [band for band in dataset.indexes if band not in alphas] or [1]
        if len(bands) == 1 or (len(bands) == 3 and kinds[:3] == _COLOURS and _is_grey(dataset)):
            return bands[0]
        names = [f"{prefix}{band}" for band in bands]
        raise request.several(names, f"it holds {dataset.count} bands: {_numbered(titles)}.")
    bare = (title.partition(" (")[0].casefold() for title in titles)  # less ENVI's wavelength
    for keys in (map(str, dataset.indexes), titles, map(str.casefold, titles), bare):
        matches = [band for band, key in enumerate(keys, 1) if key in (name, name.casefold())]
        if len(matches) == 1:
            return matches[0]
    raise request.error(f"it has no single band named {name!r}. Choose from {_numbered(titles)}.")


def _is_grey(dataset: Any) -> bool:
    blocks = (dataset.read((1, 2, 3), window=window) for _, window in dataset.block_windows(1))
    return all((block == block[0]).all() for block in blocks)


def _grey_levels(request: Request, dataset: Any, band: int) -> Array | None:
    """Outside the formats for pictures, a palette only says how to show the measurements."""
    if dataset.colorinterp[band - 1].name != "palette":
        return None
    palette = dataset.colormap(band)
    table = np.array([palette[index] for index in range(len(palette))], float)
    is_picture = dataset.driver in _PICTURES
    used = np.unique(dataset.read(band)) if is_picture else np.arange(len(table))
    if used.max() >= len(table) or np.ptp(table[used, :3], axis=1).any():
        request.warn("it has a colour palette; the values read are the indices into that palette.")
    elif is_picture:
        if (table[used, 0] != used).any():
            request.warn("it has a grey palette; the values read are its levels, not its indices.")
        return np.where(table[:, 3] > 0, table[:, 0], np.nan)
    return None


def _describe(
    request: Request, dataset: Any, band: int, label: str, chosen: bool, packing: dict[str, float]
) -> Grid:
    dtype = np.dtype(dataset.dtypes[band - 1].replace("complex_int16", "complex64"))
    check_real(request, dtype)
    numbered = f"band {band}" if dataset.count > 1 and chosen else ""
    grid = Grid(
        blank(dataset.shape),
        name=dataset.descriptions[band - 1] or f"{label} {numbered}".strip(),
        # rioxarray writes them as a tag.
        units=dataset.units[band - 1] or (dataset.tags() | dataset.tags(band)).get("units", ""),
    )
    tags = {key: text for key, text in dataset.tags().items() if key != COORDINATE_UNITS}
    if microscopy.describes_storage(tags.get(microscopy.DESCRIPTION, "")):
        del tags[microscopy.DESCRIPTION]
    scale, offset = scale_and_offset(_packing(dataset, band) or packing)
    encoding = Encoding(dtype.name, scale, offset, dataset.nodatavals[band - 1])
    return with_metadata(grid, Metadata.of(tags, dataset.tags(band), encoding))


def _place(request: Request, grid: Grid, dataset: Any) -> Grid:
    tags = {key: text for key, text in dataset.tags().items() if key == "AREA_OR_POINT"}
    crs, transform = dataset.crs, dataset.transform
    options = {"rpcs": dataset.tags(ns="RPC")} if dataset.tags(ns="RPC") else {}
    points, points_crs = dataset.gcps
    if transform.is_identity and (points or not crs):
        options |= {"gcps": points, "crs": points_crs} if points else {}
        return with_layout(grid, TiffLayout(options, tags))
    units = dataset.tags().get(COORDINATE_UNITS, "")
    if crs:
        units = "degrees" if crs.is_geographic else crs.linear_units.replace("unknown", "")
    grid = replace(
        with_layout(grid, TiffLayout(options | {"crs": crs, "transform": transform}, tags)),
        axis_names=("latitude", "longitude") if units.startswith("degree") else ("y", "x"),
        axis_units=(units, units),
        crs=crs.to_wkt() if crs else None,
    )
    return with_transform(request, grid, transform.to_gdal())
