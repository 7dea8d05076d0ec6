"""Images from users' files, and results back in the same formats.

Only the names in `__all__` are public. The rest are for nsgrid's other parts.
"""

# ruff: noqa: F401

from ._alignment import line_up
from ._atomic import check_writable, replacing, write_text
from ._axes import lattices
from ._cells import as_text
from ._grid import Grid, coordinates, with_x_along_columns
from ._numpy import load_member, write_archive
from ._opening import open_labels, open_raster
from ._read import list_images, read, read_for
from ._request import FileError
from ._sinks import Sink, check_sinks, sink_suffix, sinks
from ._sources import anchored, split_raster_source, split_source
from ._values import undeclared_nodata
from ._windows import Raster, Window, lazy_if_zarr
from ._write import check_output, output_suffix, std_path, write

__all__ = ["Grid", "read", "write"]


def __dir__() -> list[str]:
    return __all__
