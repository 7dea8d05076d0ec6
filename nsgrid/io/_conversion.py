"""Fit an image's place and description to an output's format, and name what it cannot hold."""

from dataclasses import replace
from typing import Any, NamedTuple

from nsgrid._data.attributes import text_of
from nsgrid._data.axis_names import counts_rows
from nsgrid.io._affine import is_rotated
from nsgrid.io._alignment import View
from nsgrid.io._crs import cf_mapping, in_units_of_crs, prj_text, wkt_of
from nsgrid.io._grid import (
    Grid,
    axis_kinds,
    blank,
    coordinates,
    format_of,
    has_only_pixel_size,
    layers_of,
    layout_of,
    lies_as_read,
    metadata_of,
    with_layers,
    with_layout,
    with_metadata,
    with_x_along_columns,
)
from nsgrid.io._layers import LayerAxis
from nsgrid.io._request import listing
from nsgrid.io.formats import FORMATS
from nsgrid.io.formats.arrays import layout as cf
from nsgrid.io.formats.arrays.layers import with_layer_dimension
from nsgrid.io.formats.gdal import geotiff
from nsgrid.io.formats.gdal.datasets import TiffLayout

_CF_FORMATS = "netcdf", "hdf5", "zarr"
_ROTATION = "rotation"


class Conversion(NamedTuple):
    """The header with its format's own layout, how values get into its order, and what is lost."""

    header: Grid
    view: View
    lost: list[str]


def convert(grid: Grid, key: str, tiled: bool) -> Conversion:
    """The header of a stack comes back with the shape (layers, rows, columns)."""
    header, view, lost = _convert_plane(grid, key, tiled)
    if layers := layers_of(grid):
        same = key == format_of(grid)
        header = _with_layer_axis(header, layers, key, same)
        if key == "npy" and any(layers.titles):
            lost = [*lost, "names or times of the layers"]
    return Conversion(header, view, lost)


def _convert_plane(grid: Grid, key: str, tiled: bool) -> Conversion:
    layout, same, unmoved = layout_of(grid), key == format_of(grid), lies_as_read(grid)
    header = grid if same and unmoved else with_x_along_columns(grid)
    view, lost = View(header is not grid), list[str]()
    if unmoved and key == "tiff" and isinstance(layout, TiffLayout):
        return Conversion(header, view, lost)
    # GDAL misplaces coordinates in km beside a CRS in metres, so only the input's like keeps them.
    portable = same or format_of(grid) == "xarray" or in_units_of_crs(grid) is grid
    if unmoved and portable and key in _CF_FORMATS and isinstance(layout, cf.CfLayout):
        header = _with_own_companions(
            header, key, same, squeezed=tiled or key != "netcdf" or not same
        )
    elif not (unmoved and same and key == "text"):
        lost = _beyond_spacing(grid)
        transform, crs = _rotation(grid) if unmoved else (None, None)
        if transform and key in ("tiff", "netcdf"):
            lost.remove(_ROTATION)
            header = replace(header, crs=crs)
        else:
            transform = None
            lost += ["reference system"] * bool(crs)
        header = _with_place_in_tags(header, unmoved)
        header, flips = _north_up(_placed_for(header, key), key)
        view = View(view.transposed, flips)
        header = with_layout(header, _new_layout(header, key, transform, layout))
    return Conversion(header, view, lost + _not_held(grid, header, key))


def _with_layer_axis(header: Grid, layers: LayerAxis, key: str, same: bool) -> Grid:
    """Only where a file names no dimensions does their order matter enough to be kept."""
    layers = replace(layers, last=layers.last and same and key in ("npy", "npz", "hdf5"))
    if key in _CF_FORMATS:
        header = with_layout(header, with_layer_dimension(layout_of(header), layers))
    return with_layers(replace(header, values=blank((len(layers), *header.values.shape))), layers)


def _new_layout(grid: Grid, key: str, transform: list[float] | None, former: Any) -> Any:
    if key == "tiff":
        return geotiff.new_layout(grid, transform)
    if key not in _CF_FORMATS:
        return None
    group = former if isinstance(former, str) else ""  # as the first release kept HDF5's
    return replace(cf.new_layout(grid, transform), group=group)


def _with_own_companions(grid: Grid, key: str, same: bool, squeezed: bool) -> Grid:
    """With the input's coordinates and grid mapping, and what GDAL needs to recognise them."""
    layout: cf.CfLayout = layout_of(grid)
    if tuple(layout.dimensions.values())[-2:] != grid.values.shape:  # from the first release
        ordered = sorted(layout.dimensions.items(), key=lambda item: item[1] > 1)
        layout = replace(layout, dimensions=dict(ordered))
    companions = dict(layout.companions)
    if not same and grid.origin is not None and axis_kinds(grid) != [1, 0]:
        for name, letter in zip(layout.plane, "YX", strict=True):
            own = companions[name]
            companions[name] = replace(own, attributes={"axis": letter} | own.attributes)
    layout = replace(layout, companions=companions, group=layout.group if same else "")
    if grid.crs and not layout.mapping:
        layout = cf.with_mapping(layout, cf_mapping(grid.crs))
    return with_layout(grid, layout.squeezed() if squeezed else layout)


def _rotation(grid: Grid) -> tuple[list[float] | None, str | None]:
    """The transform and reference system of a rotated raster, which its `Grid` does not show."""
    layout = layout_of(grid)
    if isinstance(layout, TiffLayout) and "transform" in layout.options:
        transform, crs = list(layout.options["transform"].to_gdal()), layout.options["crs"]
        if is_rotated(transform):
            return transform, crs.to_wkt() if crs else None
    upright = isinstance(layout, cf.CfLayout) and "GDAL" not in metadata_of(grid).file
    if upright and layout.transform and is_rotated(layout.transform):
        return layout.transform, wkt_of(layout.mapping, [], "")
    return None, None


def _beyond_spacing(grid: Grid) -> list[str]:
    """What placed the image in its file that a spacing, an origin and a CRS do not say."""
    layout, found = layout_of(grid), [_ROTATION] * bool(_rotation(grid)[0])
    if isinstance(layout, TiffLayout):
        names = {"gcps": "ground control points", "rpcs": "RPCs"}
        found += [name for option, name in names.items() if option in layout.options]
    elif isinstance(layout, cf.CfLayout) and not found:
        plane = set(layout.plane)
        arrays = [name for name, each in layout.companions.items() if plane & set(each.dimensions)]
        if arrays and grid.origin is None:
            found.append(f"coordinates {listing(arrays)}")
        if layout.mapping and not grid.crs and not layout.transform:
            found.append("grid mapping")
    return found


def _with_place_in_tags(grid: Grid, scalars: bool) -> Grid:
    """Without the tags that told of its place, and perhaps with its layer's time or depth."""
    metadata, layout = metadata_of(grid).moved(), layout_of(grid)
    if scalars and isinstance(layout, cf.CfLayout):
        tags = {
            name: f"{text_of(each.stored)} {each.attributes.get('units', '')}".strip()
            for name, each in layout.squeezed().companions.items()
            if not each.dimensions and name not in layout.attributes.get("grid_mapping", "")
        }
        metadata = replace(metadata, image=tags | metadata.image)
    return with_metadata(grid, metadata)


def _placed_for(grid: Grid, key: str) -> Grid:
    """A pixel size alone becomes coordinates where only those can hold it, and the reverse."""
    if "crs" in FORMATS[key].holds:
        grid = in_units_of_crs(grid)
    downwards = counts_rows(grid.axis_names[0], grid.axis_units[0]) and grid.spacing[0] > 0
    if key in ("tiff", "esri", "gslib") and downwards and not grid.crs:
        return replace(grid, origin=None)
    sized = has_only_pixel_size(grid) and not _rotation(grid)[0]
    if sized and key not in ("tiff", "esri", "text"):
        dy, dx = grid.spacing
        return replace(
            grid, spacing=(-abs(dy), dx), origin=(abs(dy) * (len(grid.values) - 0.5), dx / 2)
        )
    return grid


def _north_up(grid: Grid, key: str) -> tuple[Grid, tuple[bool, bool]]:
    """A GeoTIFF may lie otherwise, but few tools take that. So it does only if it was made so."""
    as_made = format_of(grid) == "tiff" or not (format_of(grid) or grid.crs)
    if grid.origin is None or key not in ("esri", "gslib", "tiff") or (key == "tiff" and as_made):
        return grid, (False, False)
    (dy, dx), y, x = grid.spacing, coordinates(grid, 0), coordinates(grid, 1)
    turned = replace(grid, spacing=(-abs(dy), abs(dx)), origin=(float(y.max()), float(x.min())))
    return turned, (dy > 0, dx < 0)


def _not_held(grid: Grid, header: Grid, key: str) -> list[str]:
    holds, metadata = FORMATS[key].holds, metadata_of(grid)
    placed = header.origin is not None
    if key == format_of(grid) and not grid.crs:
        return []
    has_names = "names" in holds and (placed or key != "text" or has_only_pixel_size(grid))
    has_crs = "crs" in holds and (placed or key in _CF_FORMATS or bool(_rotation(grid)[0]))
    if key == "esri" and grid.crs and not prj_text(grid.crs):
        has_crs = False
    tags = [name for name in (*metadata.file, *metadata.image) if name != "Conventions"]
    by_centres = key in (*_CF_FORMATS, "npz", "text") and key != format_of(grid)
    single = (
        n == 1 != abs(step)
        for n, step in zip(header.values.shape[-2:], header.spacing, strict=True)
    )
    missing = {
        "coordinates": placed and "coordinates" not in holds,
        "reference system": grid.crs and not has_crs,
        "units of the coordinates": any(header.axis_units)
        and not grid.crs
        and key in ("esri", "npz", "gslib"),
        "place in a form that GDAL reads": placed and key == "hdf5" != format_of(grid),
        "pixel size across its single row or column": placed and by_centres and any(single),
        f"name {grid.name!r}": grid.name and grid.name == metadata.name and not has_names,
        f"units {grid.units!r}": grid.units and (not has_names or key == "npz"),
        f"tags {listing(tags)}": tags and "tags" not in holds,
    }
    return [what for what, is_missing in missing.items() if is_missing]
