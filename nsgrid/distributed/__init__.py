"""Stacks of images, and rasters too large for memory, on Dask's distributed scheduler."""

from nsgrid.distributed._fit import fit_tiled
from nsgrid.distributed._result import TiledFit
from nsgrid.distributed._stack import fill_stack, fit_stack

__all__ = ["TiledFit", "fill_stack", "fit_stack", "fit_tiled"]
