"""The agreement between two partitions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsgrid._util.checks import as_array, reject


def rand_index(a: ArrayLike, b: ArrayLike) -> float:
    """The share of pairs of pixels that two labellings both join or both separate.

    Parameters
    ----------
    a, b : array_like or Partition
        Labels of the same shape. Their numbering does not matter. Pixels that are masked in either
        are left out.

    Returns
    -------
    float
        From 0 to 1, which means the same partition. It is not adjusted for chance.

    Examples
    --------
    >>> rand_index([0, 0, 1, 1], [5, 5, 2, 2])
    1.0
    >>> rand_index([0, 0, 1, 1], [0, 0, 0, 1])
    0.5
    """
    first, second = _as_labels(a, "a"), _as_labels(b, "b")
    if first.shape != second.shape:
        raise ValueError(
            f"a has shape {first.shape} and b has {second.shape}, but they must match. "
            "Pass two labellings of the same pixels."
        )
    kept = ~(np.ma.getmaskarray(first) | np.ma.getmaskarray(second))
    n = int(kept.sum())
    if n == 0:
        raise ValueError("a and b have no pixel in common, but need at least one.")
    i, j = (np.unique(np.asarray(x)[kept], return_inverse=True)[1] for x in (first, second))
    split = _joined(i) + _joined(j) - 2 * _joined(i.astype(np.int64) * (j.max() + 1) + j)
    return 1 - split / max(n * (n - 1) // 2, 1)


def _as_labels(labels: ArrayLike, name: str) -> NDArray[Any]:
    array = as_array(labels, name)
    if array.dtype.kind == "f":
        bad = np.isnan(np.asarray(array)) & ~np.ma.getmaskarray(array)
        reject(bad, array, name, "must be a label. Mask the gaps, or pass labels[observed].")
    return array


def _joined(labels: NDArray[Any]) -> int:
    """The number of pairs with the same label."""
    sizes = np.unique(labels, return_counts=True)[1].astype(np.int64)
    return int((sizes * (sizes - 1) // 2).sum())
