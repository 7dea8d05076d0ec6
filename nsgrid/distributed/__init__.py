"""Stacks of images, and rasters too large for memory, on Dask's distributed scheduler.

Only the names in `__all__` are public. The rest are for the command.
"""

# ruff: noqa: F401

from nsgrid.distributed._cluster import Client, Task, local_client, outcomes
from nsgrid.distributed._records import Record
from nsgrid.distributed._stack import fill_stack, fit_stack
from nsgrid.distributed._warnings import collected_warnings
from nsgrid.distributed.tiled._cube import TILE, WINDOW, CubeFill, fill_cube
from nsgrid.distributed.tiled._fit import fit_tiled, fit_tiling
from nsgrid.distributed.tiled._result import TiledFit
from nsgrid.distributed.tiled._saving import restore_tiled
from nsgrid.distributed.tiled._tiles import Tiling

__all__ = ["TiledFit", "fill_cube", "fill_stack", "fit_stack", "fit_tiled"]


def __dir__() -> list[str]:
    return __all__
