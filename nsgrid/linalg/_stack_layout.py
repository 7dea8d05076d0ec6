"""Where things are in a stack: each layer's gaps, and the stencils that the layers share."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Labels, Mask, as_array
from nsgrid.linalg._layout import Layout, as_observed
from nsgrid.linalg._stencils import StackSearch, Stencils

# A stencil's cost grows as the cube of its neighbours times the layers. With fewer than the least,
# solves take so many more iterations that nothing is saved.
_POINTS, _LEAST_NEIGHBOURS, _MOST_NEIGHBOURS = 48, 12, 30


class StackLayout(Layout):
    """The layout of the tall grid that has the layers one below another.

    So fields, vectors, means and probes work as for one image. `plane` is the layout of one layer's
    grid, on which a pixel is observed if any layer is. `observed` is (layers, rows, columns).
    """

    def __init__(self, grid: Geometry, observed: Mask, **placement: Any) -> None:
        self.plane = Layout(grid, np.logical_or.reduce(observed), **placement)
        self.n_layers = count = len(observed)
        rows, columns = grid.shape
        self.shape = count, rows, columns
        self.n_neighbours = min(max(_POINTS // count, _LEAST_NEIGHBOURS), _MOST_NEIGHBOURS)
        repeated: dict[str, Any] = {
            name: np.tile(value, (count, 1)) if isinstance(value, np.ndarray) else value
            for name, value in placement.items()
        }
        tall = dataclasses.replace(grid, shape=(count * rows, columns))
        super().__init__(tall, observed.reshape(-1, columns), **repeated)

    def __getstate__(self) -> dict[str, Any]:
        cached = ("layers", "process_weights")
        return {name: value for name, value in super().__getstate__().items() if name not in cached}

    def release_memory(self) -> None:
        super().release_memory()
        self.plane.release_memory()

    @cached_property
    def layers(self) -> NDArray[np.uint16]:
        """A flat grid, with bit l set where layer l is observed."""
        bits = self.observed.reshape(self.n_layers, -1) << np.arange(self.n_layers)[:, None]
        return bits.sum(axis=0).astype(np.uint16)

    @cached_property
    def process_weights(self) -> Array:
        """[process, cell], gaps too."""
        return np.array([self.plane.weight(p).ravel() for p in range(1 + self.n_local)], float)

    @cached_property
    def stencils(self) -> Stencils:
        layers = self.layers.reshape(self.shape[1:])
        return self._find(self.plane.kinds(), StackSearch(layers, self.n_neighbours))

    def predicting_stencils(self, targets: Mask, neighbours: int, pattern: Labels) -> Stencils:
        """For the pixels `targets` of one layer's grid, from those at the offsets of `pattern`."""
        whole = without_gaps(self.plane)
        layers, every = self.layers.reshape(self.shape[1:]), 2**self.n_layers - 1
        return self._find(whole.kinds(), StackSearch(layers, neighbours, every, targets, pattern))

    def _find(self, kinds: Labels, search: StackSearch) -> Stencils:
        return Stencils.find(
            kinds,
            self.grid.spacing,
            self.threads,
            self.weights is None,
            search,
            wraps=self.grid.closed,
        )


def plane_of(layout: Layout) -> Layout:
    return layout.plane if isinstance(layout, StackLayout) else layout


def with_gaps_at(layout: Layout, observed: Mask) -> Layout:
    """The same processes on other pixels: those of one layer's grid, or of a stack."""
    plane, kind = plane_of(layout), StackLayout if observed.ndim == 3 else Layout
    names = "regions", "weights", "n_local", "threads"
    return kind(plane.grid, observed, **{name: getattr(plane, name) for name in names})


def shape_of(layout: Layout) -> tuple[int, ...]:
    return layout.shape if isinstance(layout, StackLayout) else layout.grid.shape


def without_gaps(layout: Layout) -> Layout:
    return with_gaps_at(layout, np.ones(shape_of(layout), bool))


def as_observed_stack(observed: ArrayLike | None, n_layers: int, shape: Pair) -> Mask:
    """From one mask for all layers, or one for each."""
    whole = n_layers, *shape
    if observed is None or as_array(observed, "observed").ndim != 3:
        return np.array(np.broadcast_to(as_observed(observed, shape), whole))
    return as_observed(observed, whole)


def check_layer_count(count: int, remedy: str) -> None:
    if count > core.MOST_LAYERS:
        raise ValueError(
            f"The stack has {count} layers, but the joint model takes at most {core.MOST_LAYERS}, "
            f"since its cost grows faster than the cube of their number. {remedy}"
        )
