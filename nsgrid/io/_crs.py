"""Reference systems and units of length, between the ways in which formats spell them."""

import contextlib
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nsgrid._data.attributes import numbers_of, text_of
from nsgrid._util.optional import require
from nsgrid.io._grid import Grid

_METRES = {
    **{"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3},
    **{"cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "micron": 1e-6, "nm": 1e-9, "pm": 1e-12},
    **{"å": 1e-10, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "us_survey_foot": 1200 / 3937},
}
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6}
# Attributes that hold a reference system as a code, a PROJ string or WKT.
_SPELLED = "crs", "esri_pe_string", "epsg_code", "proj4", "proj4text", "proj4_params", "proj4string"


def _key(unit: str) -> str:
    return unit.strip().casefold().replace(" ", "_").removesuffix("s")


def metres(unit: str) -> float | None:
    """The length of a unit, if it is a known one."""
    return _size(unit, _METRES)


def _size(unit: str, sizes: Mapping[str, float]) -> float | None:
    """CF allows a factor, as in "100 km"."""
    factor = re.match(r"\s*(\d{1,9}(\.\d{0,9})?([eE][-+]?\d\d?)?)[ *]*", unit)
    size = sizes.get(_key(unit[factor.end() :] if factor else unit))
    return size and size * (float(factor[1]) if factor else 1)


def _parsed(text: str) -> Any:
    """PROJ's reading of a reference system, or None if it has none or is not installed."""
    with contextlib.suppress(ImportError, RuntimeError, ValueError):
        return require("pyproj", "io").CRS.from_user_input(text)
    return None


def wkt_of(mapping: Mapping[str, Any], others: list[Mapping[str, Any]], unit: str) -> str | None:
    """From a CF grid mapping, or else from the attributes of the image or its file.

    `unit` is that of the coordinates, in which CF gives a false easting and northing.
    """
    if text := text_of(mapping.get("crs_wkt")) or text_of(mapping.get("spatial_ref")):
        return text
    if "grid_mapping_name" in mapping:
        given = {}
        for key, value in mapping.items():
            numbers = numbers_of(value).astype(float)
            numbers *= (metres(unit) or 1) if key.startswith("false_") else 1
            given[key] = np.squeeze(numbers).tolist() if numbers.size else text_of(value)
        with contextlib.suppress(ImportError, RuntimeError, LookupError, ValueError, TypeError):
            return str(require("pyproj", "io").CRS.from_cf(given).to_wkt())
    texts = (text_of(each.get(key)) for each in (mapping, *others) for key in _SPELLED)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of the spelling +init=
        return next((crs.to_wkt() for text in texts if text and (crs := _parsed(text))), None)


def cf_mapping(wkt: str) -> dict[str, Any]:
    """The attributes of a grid mapping: the text, and CF's parameters if they can express it."""
    parameters: dict[str, Any] = {}
    with warnings.catch_warnings(), contextlib.suppress(UserWarning, LookupError):
        warnings.simplefilter("error", UserWarning)  # that a parameter is lost
        parameters = crs.to_cf() if (crs := _parsed(wkt)) else {}
    known = {key: value for key, value in parameters.items() if value is not None}
    return known | {"crs_wkt": wkt, "spatial_ref": wkt}


def prj_text(wkt: str) -> str | None:
    """In version 1 of WKT, the only one that is read from a .prj; None if it has no such form."""
    if wkt.lstrip().upper().startswith(("PROJCS", "GEOGCS", "LOCAL_CS", "PROJECTION")):
        return wkt.strip()
    crs = _parsed(wkt)
    for version in ("WKT1_GDAL", "WKT1_ESRI") if crs else ():
        with contextlib.suppress(RuntimeError):
            return str(crs.to_2d().to_wkt(version))
    return None


def in_units_of_crs(grid: Grid) -> Grid:
    """With coordinates in the reference system's unit, where a CF file had km or scan angles."""
    units = grid.axis_units
    if not grid.crs or grid.origin is None or not all(_size(u, _METRES | _RADIANS) for u in units):
        return grid
    if not (crs := _parsed(grid.crs)) or not crs.is_projected:
        return grid
    axis, sizes = crs.axis_info[0], dict(_METRES)
    if not all(map(metres, units)):
        if not (height := cf_mapping(grid.crs).get("perspective_point_height")):
            return grid
        sizes |= {unit: height * size for unit, size in _RADIANS.items()}
    fy, fx = ((_size(unit, sizes) or 1) / axis.unit_conversion_factor for unit in units)
    if np.allclose([fy, fx], 1, rtol=1e-12, atol=0):
        return grid
    (dy, dx), (y, x) = grid.spacing, grid.origin
    return replace(
        grid, spacing=(fy * dy, fx * dx), origin=(fy * y, fx * x), axis_units=(axis.unit_name,) * 2
    )


def with_pixel_size(grid: Grid, sizes: list[float], units: list[str]) -> Grid:
    """With this (dy, dx), both in the unit of x, if they are lengths."""
    (dy, dx), (y_unit, x_unit) = sizes, units
    if (y_length := metres(y_unit)) and (x_length := metres(x_unit)):
        dy, y_unit = dy * (y_length / x_length), x_unit
    if not (0 < dy < np.inf and 0 < dx < np.inf):
        return grid
    return replace(grid, spacing=(dy, dx), axis_units=(y_unit, x_unit))


def is_same_crs(first: str, second: str) -> bool:
    """One system has many spellings, which GDAL can tell from two systems."""
    if first == second:
        return True
    rasterio = require("rasterio", "io")
    with rasterio.Env(), contextlib.suppress(rasterio.errors.CRSError):
        one, other = map(rasterio.crs.CRS.from_wkt, (first, second))
        return bool(one == other or (one.to_dict() and one.to_dict() == other.to_dict()))
    return False
