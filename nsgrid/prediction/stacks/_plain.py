"""The first step: each layer kriged by itself, with one quickly fitted kernel."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from nsgrid._util.checks import Array, Mask
from nsgrid.kernels import Kernel
from nsgrid.prediction._learning import combine
from nsgrid.prediction.stacks._ridge import fit_ridge
from nsgrid.prediction.stacks._view import View


@dataclass(frozen=True, eq=False)
class Plain:
    """A standardised layer without gaps, as grids."""

    observed: Mask
    values: Array
    #: `values` less their regression on the covariates.
    residuals: Array
    #: The distance from each pixel to the nearest observed one.
    depths: Array
    #: None if the layer has no gap that matters.
    kernel: Kernel | None = None


def krige_plainly(view: View, image: Array, design: Array, kernel: Kernel | None = None) -> Plain:
    """`design` is a constant grid and then the covariates. By default the kernel is fitted."""
    observed = view.observed
    image = np.where(observed, image, 0)
    groups = np.zeros(len(design), np.int32)
    rows = np.vstack([image[observed], design[:, observed]])
    residuals = image - weighted_sum(fit_ridge(rows, groups, rows.shape[1]).coefficients, design)
    if observed.all() and len(design) == 1:
        return Plain(observed, image, image, np.zeros(image.shape))
    kernel = kernel or view.fit(residuals)[0]
    rows = view.whiten(kernel, [image, *design])
    trend = weighted_sum(fit_ridge(rows, groups, rows.shape[1]).coefficients, design)
    residuals = view.krige(kernel, image - trend)[0]
    depths = scipy.ndimage.distance_transform_edt(~observed, np.abs(view.layout.grid.spacing))
    return Plain(observed, trend + residuals, residuals, depths, kernel)


def weighted_sum(weights: Array, grids: Array) -> Array:
    return combine(weights, grids.reshape(len(grids), -1)).reshape(grids.shape[1:])
