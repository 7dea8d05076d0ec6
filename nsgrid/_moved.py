"""Where things were in earlier releases, so that their pickles load.

A pickle names a class or a function by its module. Add a row whenever one that may be pickled
moves or is renamed.
"""

import importlib
import sys
from types import ModuleType

# Old module, old name; then the module and the name of today. All are within nsgrid.
_MOVED = (
    ("_grid", "Grid", "_data.geometry", "Geometry"),
    ("_labelled", "Coordinate", "_data.dataarrays", "Coordinate"),
    ("_labelled", "Frame", "_data.dataarrays", "Frame"),
    ("io._netcdf", "_Companion", "io.formats.arrays.layout", "Companion"),
    ("io._netcdf", "_Layout", "io.formats.arrays.layout", "CfLayout"),
    ("io._raster", "_Layout", "io.formats.gdal.datasets", "TiffLayout"),
    ("io._text", "_Layout", "io.formats.text.delimited", "TextLayout"),
    ("_memory", "MemoryLimitError", "_util.memory", "MemoryLimitError"),
    ("_fill_check", "cross_validate", "_cross_validate", "cross_validate"),
    ("_saving", "load", "_load", "load"),
    ("distributed._fit", "fit_tiled", "distributed", "fit_tiled"),
    # In 0.1.0 a tiled fit pickled only if its rasters were read through Dask.
    ("distributed._result", "TiledFit", "distributed", "TiledFit"),
    ("distributed._tiles", "Tiling", "distributed", "Tiling"),
    ("distributed._objective", "Plan", "distributed.tiled._objective", "Plan"),
    ("distributed._objective", "Outline", "distributed.tiled._objective", "Outline"),
    ("io._windows", "Raster", "io.windowed.raster", "Raster"),
    ("io._windows", "_unpack", "io.windowed.raster", "_unpack"),
    ("io._values", "unpack", "io.formats.values", "unpack"),
)


def keep_old_places() -> None:
    for old_module, old_name, module, name in _MOVED:
        place = f"nsgrid.{old_module}"
        value = getattr(importlib.import_module(f"nsgrid.{module}"), name)
        setattr(sys.modules.setdefault(place, ModuleType(place)), old_name, value)
