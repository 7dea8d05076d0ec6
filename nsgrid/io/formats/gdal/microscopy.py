"""Pixel sizes and channel names, as ImageJ, OME and PyMca keep them in a TIFF."""

import contextlib
import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from nsgrid._util.optional import require
from nsgrid.io._crs import with_pixel_size
from nsgrid.io._grid import Grid
from nsgrid.io._request import Request

DESCRIPTION = "TIFFTAG_IMAGEDESCRIPTION"
# Among the functions that ImageJ calibrates values by.
_STRAIGHT_LINE = "0"


def describes_storage(description: str) -> bool:
    """Whether a description tells of the file's pages, and so is false of any other file."""
    return description.startswith(("ImageJ=", '{"shape"', "Title=")) or "<OME" in description


def _fields(description: str) -> dict[str, str]:
    """ImageJ's and PyMca's lines of key=value. ImageJ escapes what is not ASCII."""
    text = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), description)
    return {key: value.strip() for key, value in re.findall(r"^(\w+)=(.*)", text, re.MULTILINE)}


def _ome_pixels(description: str) -> list[ElementTree.Element]:
    with contextlib.suppress(ElementTree.ParseError, ValueError, LookupError):
        if "<OME" in description:
            return ElementTree.fromstring(description).findall("{*}Image/{*}Pixels")
    return []


def _ome_planes(description: str, n_pages: int) -> list[tuple[ElementTree.Element, str]]:
    """For each page, its image and its channel's name, if the pages are the planes in order."""
    planes: list[tuple[ElementTree.Element, str]] = []
    with contextlib.suppress(ValueError, LookupError, ZeroDivisionError):
        for pixels in _ome_pixels(description):
            names = [each.get("Name", "") for each in pixels.findall("{*}Channel")]
            order = pixels.get("DimensionOrder", "XYCZT")[2:]
            sizes = [len(names) or 1 if a == "C" else int(pixels.get(f"Size{a}", 1)) for a in order]
            stride = math.prod(sizes[: order.index("C")])
            for plane in range(min(math.prod(sizes), n_pages + 1)):
                planes.append((pixels, names[plane // stride % len(names)] if names else ""))
    return planes if len(planes) == n_pages else []


def page_names(path: Path, description: str, n_pages: int) -> list[str]:
    """Empty for a page that has none."""
    names = [name for _, name in _ome_planes(description, n_pages)]
    if description.startswith(("ImageJ=", "Title=")) or (n_pages > 1 and not any(names)):
        # GDAL does not give ImageJ's labels. The names are no reason to refuse an image.
        with contextlib.suppress(Exception), require("tifffile", "io").TiffFile(path) as file:
            labels = (file.imagej_metadata or {}).get("Labels") or [
                page.tags.valueof("PageName") or _fields(page.description).get("Title", "")
                for page in file.pages
            ]
            listed = [labels] if isinstance(labels, str) else labels
            names = [label.partition("\n")[0].strip() for label in listed]
    return names if len(names) == n_pages else [""] * n_pages


def with_calibration(grid: Grid, tags: dict[str, str], page: int, n_pages: int) -> Grid:
    """`tags` are the first page's. Without a unit from ImageJ, a resolution is only for print."""
    description = tags.get(DESCRIPTION, "")
    with contextlib.suppress(ValueError, LookupError, ZeroDivisionError):
        if images := _ome_pixels(description):
            planes = _ome_planes(description, n_pages)
            pixels = planes[page][0] if planes else images[0]
            sizes = [float(pixels.attrib[f"PhysicalSize{axis}"]) for axis in "YX"]
            units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "YX"]
            return with_pixel_size(grid, sizes, units)
        if description.startswith("ImageJ="):
            fields = _fields(description)
            sizes = [1 / float(tags[f"TIFFTAG_{axis}RESOLUTION"]) for axis in "YX"]
            sizes = [float(f"{size:.7g}") for size in sizes]  # GDAL has a resolution as float32.
            unit = re.sub("^pixels?$", "", fields["unit"])
            return with_pixel_size(grid, sizes, [fields.get("yunit", unit), unit])
    return grid


def packing_of(request: Request, description: str) -> dict[str, float]:
    """ImageJ's calibration of the values, by which it also stores signed integers as unsigned."""
    fields = _fields(description) if description.startswith("ImageJ=") else {}
    with contextlib.suppress(ValueError, LookupError):
        scale, offset = float(fields["c1"]), float(fields["c0"])
        if fields["cf"] == _STRAIGHT_LINE and scale and math.isfinite(scale + offset):
            return {"scale_factor": scale, "add_offset": offset}
    if "cf" in fields:
        request.warn(
            "ImageJ's calibration of its values is not a straight line, and is not applied. "
            "To have it, convert the image to 32-bit in ImageJ."
        )
    return {}


def calibration_tags(grid: Grid) -> dict[str, Any]:
    """The pixel size of an image that has no coordinates, as ImageJ reads it."""
    if tuple(map(abs, grid.spacing)) == (1, 1) and not any(grid.axis_units):
        return {}
    y_unit, unit = (
        "".join(c if " " <= c <= "~" else f"\\u{ord(c):04X}" for c in each or "pixel")
        for each in grid.axis_units
    )
    return {
        DESCRIPTION: f"ImageJ=1.11a\nunit={unit}\n" + f"yunit={y_unit}\n" * (y_unit != unit),
        "TIFFTAG_YRESOLUTION": 1 / abs(grid.spacing[0]),
        "TIFFTAG_XRESOLUTION": 1 / abs(grid.spacing[1]),
        "TIFFTAG_RESOLUTIONUNIT": 1,
    }
