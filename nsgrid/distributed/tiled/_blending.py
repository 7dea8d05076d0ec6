"""Fade from one tile's predictions to the next one's."""

from collections.abc import Iterable, Iterator

import numpy as np

from nsgrid._util.checks import Array
from nsgrid.distributed.tiled._tiles import Tiling, shape_of, within
from nsgrid.io import Window

# The fade reaches at most this far to each side of a tile's edge.
_WIDEST_FADE = 32


def fade_for(tiling: Tiling, halo: int) -> int:
    """How far beyond its tile each task predicts."""
    return min(halo // 2, _WIDEST_FADE, tiling.side // 2)


def blended(tiling: Tiling, fade: int, found: Iterable[Array]) -> Iterator[tuple[Window, Array]]:
    """Each tile's window and values, as soon as its neighbours are done.

    `found` has, for each tile widened by the fade, its mean and std stacked: two grids, or two
    stacks. About two rows of tiles are in memory.
    """
    windows, blends = tiling.windows, dict[int, _Blend]()
    reaches = [tiling.widened(window, fade) for window in windows]
    for reach, grids in zip(reaches, found, strict=True):
        weights = np.outer(*map(_ramp, reach, tiling.y.shape, (fade, fade)))
        for i in tiling.touched_by(reach):
            if i not in blends:
                blends[i] = _Blend(
                    windows[i], len(tiling.touched_by(reaches[i])), grids.shape[1:-2]
                )
            if blends[i].add(reach, grids, weights):
                yield windows[i], blends.pop(i).grids


def _ramp(part: slice, length: int, fade: int) -> Array:
    """Weights that fall to nothing over `2 * fade` pixels at each end that has a neighbour."""
    centres = np.arange(part.start, part.stop) + 0.5
    rising = centres - part.start if part.start else np.inf
    falling = part.stop - centres if part.stop < length else np.inf
    return np.minimum(np.minimum(rising, falling) / max(2 * fade, 0.5), np.ones(len(centres)))


class _Blend:
    """A running weighted mean, which keeps to the bit a value that all its parts agree on."""

    def __init__(self, window: Window, n_parts: int, layers: tuple[int, ...]) -> None:
        self._window, self._awaited = window, n_parts
        self._weights = np.zeros((*layers, *shape_of(window)))
        self.grids = np.full((2, *self._weights.shape), np.nan)

    def add(self, window: Window, grids: Array, weights: Array) -> bool:
        """Whether that was the last part."""
        rows, columns = (
            slice(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(window, self._window, strict=True)
        )
        mine, theirs = within((rows, columns), self._window), within((rows, columns), window)
        old, new = self.grids[..., *mine], grids[..., *theirs]
        weights = np.where(np.isnan(new[0]), 0, weights[theirs])
        np.copyto(old, new, where=self._weights[..., *mine] == 0)
        self._weights[..., *mine] += weights
        share = weights / np.maximum(self._weights[..., *mine], 1e-300)
        np.add(old, share * (new - old), out=old, where=weights > 0)
        self._awaited -= 1
        return not self._awaited
