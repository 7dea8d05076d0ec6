"""What `find_regions` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nsgrid._data.dataarrays import Frame
from nsgrid._data.geometry import Pair
from nsgrid._util.checks import Labels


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
        ``"refined"``, minus twice the search's gains on its way from a single region. Neither
        can be compared with a `Fit`'s.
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
    """

    labels: Labels
    method: str
    candidates: tuple[Candidate, ...]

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
