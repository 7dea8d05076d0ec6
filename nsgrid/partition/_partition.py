"""What `find_regions` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nsgrid._data.dataarrays import Frame
from nsgrid._data.geometry import Pair
from nsgrid._util.checks import Array, Labels


@dataclass(frozen=True, eq=False)
class Candidate:
    """One of the partitions that `find_regions` chose from.

    Attributes
    ----------
    labels : ndarray of int32
        A label for every pixel, numbered by falling size.
    n_regions : int
    bic : float
        Lower is better. For ``method="merge"``, the BIC with independent blocks. For
        ``"refined"``, minus twice the search's gains, less its prices, on the way from a single
        region. Neither can be compared with a `Fit`'s.
    cutoff : float or None
        The p-value below which ``method="merge"`` kept two regions apart.
    """

    n_regions: int
    bic: float
    cutoff: float | None
    # The labels are kept on squares of _side pixels, in the smallest type that holds them.
    _squares: NDArray[Any] = field(repr=False)
    _side: int = field(repr=False)
    _shape: Pair = field(repr=False)
    _frame: Frame = field(default_factory=Frame, repr=False)

    @property
    def labels(self) -> Labels:
        rows, columns = (np.arange(n) // self._side for n in self._shape)
        labels = np.ascontiguousarray(self._squares[rows][:, columns], np.int32)
        return self._frame.label(labels, "labels", "regions")


def make_candidate(
    squares: NDArray[Any], side: int, shape: Pair, bic: float, cutoff: float | None = None
) -> Candidate:
    """From any labels on squares of `side` pixels, which are renumbered by falling size."""
    heights, widths = (np.bincount(np.arange(n) // side) for n in shape)
    sizes = np.bincount(squares.ravel(), np.outer(heights, widths).ravel())
    count = int(np.count_nonzero(sizes))
    ranks = np.argsort(np.argsort(-sizes, kind="stable")).astype(np.min_scalar_type(count))
    return Candidate(count, float(bic), cutoff, ranks[squares], side, shape)


@dataclass(frozen=True, eq=False, repr=False)
class Partition:
    """The regions of an image. `fit` takes it as `regions`, and NumPy as its labels.

    Attributes
    ----------
    labels : ndarray of int32
        A label for every pixel, gaps too: 0 for the largest region, 1 for the next, and so on.
    n_regions : int
    method : str
    candidates : tuple of Candidate
        The partitions that were compared, in the order made. `labels` has the lowest `bic`.
    confidence : ndarray
        For every pixel, the probability that its label is right. For ``method="merge"``, it is the
        share of the candidates that agree. It is None in a pickle from nsgrid 0.1.
    """

    labels: Labels
    method: str
    candidates: tuple[Candidate, ...]
    confidence: Array | None = None
    # Whether the texture changes gradually across the boundaries.
    _gradual: bool = False

    @property
    def n_regions(self) -> int:
        return int(self.labels.max()) + 1

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.labels, dtype) if copy else np.asarray(self.labels, dtype)

    def __repr__(self) -> str:
        return (
            f"Partition(shape={self.labels.shape}, n_regions={self.n_regions}, "
            f"method={self.method!r})"
        )


def is_gradual(partition: Partition) -> bool:
    """Whether its boundaries are steps through a gradient of texture."""
    return partition._gradual


def framed(partition: Partition, frame: Frame) -> Partition:
    """A partition of plain grids, in the form that the image came in."""
    if not (frame.dims or frame.transposed):
        return partition
    confidence = partition.confidence
    return replace(
        partition,
        labels=frame.label(partition.labels, "labels", "regions"),
        candidates=tuple(replace(each, _frame=frame) for each in partition.candidates),
        confidence=None if confidence is None else frame.label(confidence, "labels", "confidence"),
    )


def aligned(partition: Partition, frame: Frame, labels: Labels) -> Partition:
    """A partition that a user passed, on plain grids, with the `labels` that a fit made of it."""
    if isinstance(partition.labels, np.ndarray) and not frame.transposed:
        return partition

    def plain(grid: Any, outside: float) -> Array:
        values = np.asarray(frame.align(grid, "regions", labels.shape), float)
        return np.nan_to_num(values, nan=outside)

    candidates = tuple(
        make_candidate(plain(each.labels, 0).astype(int), 1, labels.shape, each.bic, each.cutoff)
        for each in partition.candidates
    )
    confidence = None if partition.confidence is None else plain(partition.confidence, 0.5)
    return replace(partition, labels=labels, candidates=candidates, confidence=confidence)


def pack_partition(partition: Partition) -> tuple[dict[str, Any], dict[str, Any]]:
    """All but the labels of a partition of plain grids: a record for JSON, and arrays by name."""
    record = {
        "method": partition.method,
        "gradual": partition._gradual,
        "has_confidence": partition.confidence is not None,
        "candidates": [{"bic": each.bic, "cutoff": each.cutoff} for each in partition.candidates],
    }
    arrays = {
        f"candidate{i}": each.labels.astype(np.min_scalar_type(-each.n_regions))
        for i, each in enumerate(partition.candidates)
    }
    return record, {**arrays, "confidence": partition.confidence}


def unpack_partition(
    record: dict[str, Any], read: Callable[[str], Array], labels: Labels
) -> Partition:
    """`read` gives a finite grid by its name."""
    candidates = []
    for i, each in enumerate(record["candidates"]):
        grid = read(f"candidate{i}")
        if not 0 <= grid.min() <= grid.max() < grid.size:
            raise ValueError(f"candidate{i} does not hold labels")
        cutoff = None if each["cutoff"] is None else float(each["cutoff"])
        candidates.append(make_candidate(grid.astype(int), 1, labels.shape, each["bic"], cutoff))
    confidence = read("confidence") if record["has_confidence"] else None
    if confidence is not None and not 0 <= confidence.min() <= confidence.max() <= 1:
        raise ValueError("confidence is not a probability")
    method, gradual = str(record["method"]), record["gradual"] is True
    return Partition(labels, method, tuple(candidates), confidence, gradual)
