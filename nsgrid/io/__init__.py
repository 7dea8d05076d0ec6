"""Images from users' files, and results back in the same formats.

Only the names in `__all__` are public. The rest are for nsgrid's other parts.
"""

# ruff: noqa: F401

from nsgrid.io._alignment import View, line_up
from nsgrid.io._dates import spelt
from nsgrid.io._encoding import DTYPES, as_dtype
from nsgrid.io._grid import (
    Grid,
    Sink,
    Window,
    coordinates,
    with_coordinates,
    with_layers,
    with_x_along_columns,
)
from nsgrid.io._outputs import check_output, output_suffix, std_path
from nsgrid.io._read import list_images, read, read_for
from nsgrid.io._request import FileError, SeveralImagesError
from nsgrid.io._sidecars import source_files
from nsgrid.io._sources import anchored, output_names, split_leniently, split_source
from nsgrid.io._write import write, write_with_std
from nsgrid.io.formats.arrays.npy import load_member, write_archive
from nsgrid.io.formats.text.cells import as_text
from nsgrid.io.formats.values import undeclared_nodata
from nsgrid.io.windowed.cube_outputs import (
    Target,
    cube_sink,
    plan_targets,
    write_cube,
    write_layers,
)
from nsgrid.io.windowed.cubes import Cube, assembled, open_cube
from nsgrid.io.windowed.opening import open_labels, open_raster, with_frame
from nsgrid.io.windowed.raster import Raster, in_memory, lazy_if_zarr
from nsgrid.io.windowed.sinks import check_sinks, sink_suffix, sinks

__all__ = ["Grid", "read", "write"]


def __dir__() -> list[str]:
    return __all__
