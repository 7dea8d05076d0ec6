"""Maps of regions: what counts as a label, and what happens where there is none."""

import warnings
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike, NDArray

from nsgrid._util.checks import Array, Mask

LABEL_RULE = "labels must be whole numbers from 0 up. Renumber them."
_MOST_SHOWN = 12


def breaks_label_rule(values: Array, needed: Mask | bool = True) -> Mask:
    """Where a label is not `needed`, as in the image's gaps, it may also be NaN or negative."""
    given = values >= 0
    return np.where(given, np.isinf(values) | (values != np.floor(values)), needed)


def check_regions(
    found: ArrayLike, observed: ArrayLike, *, renumber: bool = False, prefix: str = ""
) -> None:
    """`found` lists the distinct labels in order, and `observed` those of observed pixels.

    With `renumber`, labels that do not run from 0 to q − 1 get a warning in place of an error.
    """
    found = np.asarray(found, float)
    if len(hidden := np.setdiff1d(found, observed)):
        region = "The region labelled" if renumber else "Region"
        raise ValueError(
            f"{prefix}{region} {hidden[0]:.0f} lies wholly in a gap, but needs observed pixels to "
            "be fitted. Merge it into a neighbour."
        )
    if not len(skipped := np.flatnonzero(found != np.arange(len(found)))):
        return
    if not renumber:
        raise ValueError(
            f"{prefix}regions skips the label {skipped[0]}, but labels must run from 0 to q − 1. "
            "Renumber them, as np.unique(regions, return_inverse=True)[1].reshape(regions.shape) "
            "does."
        )
    shown = ", ".join(f"{label:.0f}" for label in found[:_MOST_SHOWN])
    warnings.warn(
        f"{prefix}The labels {shown}{', ...' * (len(found) > _MOST_SHOWN)} become regions 0 to "
        f"{len(found) - 1}, in that order.",
        stacklevel=3,
    )


def fill_from_nearest(labels: NDArray[Any], unknown: Mask) -> NDArray[Any]:
    """Each `unknown` pixel takes the label of the nearest one that is not."""
    if not unknown.any():
        return labels
    nearest = scipy.ndimage.distance_transform_edt(
        unknown, return_distances=False, return_indices=True
    )
    return labels[tuple(nearest)]
