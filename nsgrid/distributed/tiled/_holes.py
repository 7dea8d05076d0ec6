"""Tell the holes from the gaps that reach the raster's edge, though no tile sees a whole gap."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from nsgrid._data.where import reach_the_edge
from nsgrid._util.checks import Mask
from nsgrid.distributed._cluster import Client, results
from nsgrid.distributed.tiled._tiles import Tile, Tiling
from nsgrid.io import Window

#: A tile's first and last row, then its first and last column.
Rim: TypeAlias = list[NDArray[Any]]


def _rim(grid: NDArray[Any]) -> Rim:
    return [grid[0], grid[-1], grid[:, 0], grid[:, -1]]


def number_rim(tile: Tile) -> Rim:
    return numbered_rim(np.isnan(tile.stored))


def numbered_rim(gaps: Mask) -> Rim:
    """The number of each pixel's gap within this tile, or 0. Only gaps on the rim are numbered."""
    lines = _rim(scipy.ndimage.label(gaps)[0])
    found = np.unique(np.concatenate([[0], *lines]))
    return [np.searchsorted(found, line) for line in lines]


def margin_on_rims(client: Client, tiling: Tiling) -> list[Rim]:
    """For each tile, which pixels of its rim lie in a gap that reaches the raster's edge."""
    tasks = (tiling.task(number_rim, [each]) for each in tiling.windows)
    return margins_of(results(client, tasks), tiling)


def margins_of(numbered: Iterable[Rim], tiling: Tiling) -> list[Rim]:
    rims, count = [], 0
    for rim in numbered:
        rims.append([np.where(line > 0, line + count, 0) for line in rim])
        count += max(line.max() for line in rim)
    places = np.arange(len(rims)).reshape(-1, -(-tiling.y.shape[1] // tiling.side))
    joins: list[np.ndarray] = []
    edges = []
    for axis, wraps in enumerate(tiling.wraps):
        for line in np.moveaxis(places, axis, 1):
            firsts, lasts = ([rims[i][2 * axis + end] for i in line] for end in (0, 1))
            joins += map(np.array, zip(lasts, firsts[1:] + firsts[:1] * wraps, strict=False))
            edges += [] if wraps else [firsts[0], lasts[-1]]
    margin = reach_the_edge(count, joins, edges)
    return [[margin[line] for line in rim] for rim in rims]


def holes_of(gaps: Mask, core: Window, margin: Rim) -> Mask:
    """The holes that touch the tile at `core` of a wider window. The others are its neighbours'."""
    labels, count = scipy.ndimage.label(gaps)
    is_hole = np.zeros(count + 1, bool)
    is_hole[labels[core]] = True
    for line, outer in zip(_rim(labels[core]), margin, strict=True):
        is_hole[line[outer]] = False
    return is_hole[labels] & gaps
