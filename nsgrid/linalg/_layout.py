"""Where things are: the gaps, each process's weights and box, and the Vecchia stencils."""

from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike, NDArray

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._data.labels import LABEL_RULE, breaks_label_rule
from nsgrid._native import core
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import (
    Array,
    Labels,
    Mask,
    as_array,
    as_finite,
    as_real,
    check_shape,
    reject,
)
from nsgrid.linalg._stencils import StackSearch, Stencils


class Box(NamedTuple):
    top: int
    left: int
    rows: int
    columns: int

    @classmethod
    def around(cls, mask: Mask) -> "Box | None":
        rows, columns = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
        if not len(rows):
            return None
        return cls.of(slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))

    @classmethod
    def of(cls, rows: slice, columns: slice) -> "Box":
        top, left = int(rows.start), int(columns.start)
        return cls(top, left, int(rows.stop) - top, int(columns.stop) - left)

    @property
    def shape(self) -> Pair:
        return self.rows, self.columns

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.rows), slice(self.left, self.left + self.columns)


class Layout:
    """All of a covariance but its kernels, so that a fit builds it once.

    Process 0 is the shared one, and process 1 + k the local one of label or weight k. A *field* is
    a flattened grid that is zero in the gaps; a *vector* lists the observed pixels alone. The
    arguments are already checked, and are not changed afterwards.
    """

    def __init__(
        self,
        grid: Geometry,
        observed: Mask,
        *,
        regions: Labels | None = None,
        weights: Array | None = None,
        n_local: int = 0,
        threads: int = 1,
    ) -> None:
        self.grid = grid
        self.observed = observed
        self.regions = regions
        self.weights = weights
        self.n_local = n_local
        self.threads = threads
        self.n_observed = int(np.count_nonzero(observed))
        self.scratch = core.Scratch()

    def __getstate__(self) -> dict[str, Any]:
        cached = ("labels", "observed_weights", "pixels", "boxes", "stencils")
        return {name: value for name, value in vars(self).items() if name not in cached}

    def release_memory(self) -> None:
        """Drop the work arrays and all that can be computed again."""
        self.__dict__ = {**self.__getstate__(), "scratch": core.Scratch()}

    @cached_property
    def labels(self) -> Labels:
        """The regions (0 where there are none), with -1 in the gaps."""
        regions = np.int32(0) if self.regions is None else self.regions
        return np.ascontiguousarray(np.where(self.observed, regions, np.int32(-1)))

    @cached_property
    def observed_weights(self) -> Array | None:
        return None if self.weights is None else np.ascontiguousarray(self.weights * self.observed)

    @cached_property
    def pixels(self) -> NDArray[np.intp]:
        """The flat indices of the observed pixels."""
        return np.flatnonzero(self.observed)

    @cached_property
    def boxes(self) -> list[Box | None]:
        """Around the observed pixels of each process; None if it has none."""
        shared = Box.around(self.observed)
        if self.observed_weights is not None:
            return [shared, *(Box.around(w != 0) for w in self.observed_weights)]
        if not self.n_local:
            return [shared]
        found = scipy.ndimage.find_objects(self.labels + 1, self.n_local)
        return [shared, *(slices and Box.of(*slices) for slices in found)]

    @cached_property
    def stencils(self) -> Stencils:
        return self.find_stencils()

    def find_stencils(self, neighbours: int | None = None) -> Stencils:
        """By default with as many neighbours as a stencil holds."""
        return Stencils.find(
            self.kinds(),
            self.grid.spacing,
            self.threads,
            self.weights is None,
            StackSearch(None, neighbours) if neighbours else None,
            wraps=self.grid.closed,
        )

    def kinds(self) -> Labels:
        """A grid that numbers the distinct weights of the processes, with -1 in the gaps."""
        kinds = self.labels
        if self.weights is not None:
            # Pixels with equal weights may share a stencil. A generic projection finds them.
            scales = np.abs(self.weights).max(axis=(1, 2)) + np.finfo(float).tiny
            direction = np.random.default_rng(0).uniform(1, 2, self.n_local) / scales
            projected = np.einsum("k,kij->ij", direction, self.weights)
            numbers = np.unique(projected.ravel(), return_inverse=True)[1].reshape(kinds.shape)
            kinds = np.ascontiguousarray(np.where(self.observed, numbers, -1), np.int32)
        return kinds

    def region_sizes(self) -> NDArray[np.intp]:
        """The number of observed pixels in each region."""
        return np.bincount(self.labels[self.observed])

    def weight(self, process: int) -> Array | Mask:
        """A process's weight on every pixel, gaps too."""
        if process == 0:
            return np.ones(self.grid.shape, bool)
        if self.weights is not None:
            return self.weights[process - 1]
        return np.equal(self.regions, process - 1)  # type: ignore[arg-type]

    def to_fields(self, vectors: Array) -> Array:
        """Rows of observed pixels, as rows of fields."""
        if self.n_observed == self.grid.size:
            return np.ascontiguousarray(vectors)
        fields = np.zeros((len(vectors), self.grid.size))
        for field, vector in zip(fields, vectors, strict=True):
            field[self.pixels] = vector
        return fields

    def to_vectors(self, fields: Array) -> Array:
        return fields if self.n_observed == self.grid.size else fields.take(self.pixels, axis=1)


def as_observed(observed: ArrayLike | None, shape: tuple[int, ...]) -> Mask:
    if observed is None:
        return np.ones(shape, bool)
    mask = np.ma.filled(as_array(observed, "observed"), False)
    check_shape(mask, shape, "observed")
    if mask.dtype != bool:
        reject((mask != 0) & (mask != 1), mask, "observed", "must be True or False. Pass a mask.")
    if not mask.any():
        raise ValueError("observed is False everywhere, but must mark at least one pixel.")
    return np.array(mask, bool, order="C")


def as_regions(regions: ArrayLike, shape: Pair) -> Labels:
    labels = as_real(regions, "regions")
    check_shape(labels, shape, "regions")
    reject(breaks_label_rule(labels) | (labels >= 2**31), labels, "regions", LABEL_RULE)
    return np.array(labels, np.int32, order="C")


def as_weights(weights: ArrayLike, shape: Pair) -> Array:
    array = as_finite(weights, "weights", "Use 0 where a process has no part.")
    if array.ndim != 3 or array.shape[1:] != shape or not len(array):
        raise ValueError(
            f"weights has shape {array.shape}, but must be (q, {shape[0]}, {shape[1]}): "
            "one grid for each local kernel."
        )
    return np.array(array, order="C")
