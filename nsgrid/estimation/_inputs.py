"""From an image, its regions and a pattern of kernels to a problem that can be estimated.

`fit`, `fill` and `fit_tiled` all refuse their input by these rules.
"""

import warnings
from typing import Any

import numpy as np

from nsgrid._data.labels import check_regions, fill_from_nearest
from nsgrid._util.checks import Array, Labels, Mask, as_real, check_choice, check_shape, reject
from nsgrid.estimation._problem import MEANS, Problem, Regression
from nsgrid.kernels import Kernel, QuasiMatern, check_kernel, is_stripes, unknowns
from nsgrid.linalg import Layout, Model, as_regions

#: The default pattern.
FREE = QuasiMatern()

# Beyond the coefficients of its mean, an image needs this many pixels for a covariance.
_SPARE_PIXELS = 3


def usable_pixels(image: Array, covariates: dict[str, Array]) -> Mask:
    observed = ~np.isnan(image)
    for name, grid in covariates.items():
        if lost := np.count_nonzero(observed & np.isnan(grid)):
            observed &= ~np.isnan(grid)
            if not observed.any():
                raise ValueError(
                    f"The covariate {name!r} has a gap at every usable pixel of y. Leave it out."
                )
            warnings.warn(
                f"The covariate {name!r} has gaps at {lost:,} observed pixels, "
                "which are left out of the fit.",
                stacklevel=3,
            )
    return observed


def place_by_weights(weights: Array, observed: Mask) -> dict[str, Any]:
    for k, weight in enumerate(weights):
        if not weight[observed].any():
            raise ValueError(
                f"weights[{k}] is 0 at every observed pixel, so nothing is known of its process. "
                "Leave it out."
            )
    return {"weights": weights, "n_local": len(weights)}


def place_by_regions(regions: Any, observed: Mask) -> dict[str, Any]:
    values = as_real(regions, "regions")
    check_shape(values, observed.shape, "regions")
    # A label is often missing where the image is. Such a gap joins the nearest region.
    values = fill_from_nearest(values, ~(values >= 0) & ~observed)
    labels: Labels = as_regions(values, (observed.shape[0], observed.shape[1]))
    check_regions(found := np.unique(labels), labels[observed])
    return {"regions": labels, "n_local": len(found)}


def local_patterns(local: Any, layout: Layout) -> list[Kernel]:
    if not isinstance(local, list | tuple):
        if check_kernel(local, "local") != FREE and not layout.n_local:
            raise ValueError(
                f"local is {local!r}, but without regions a local process has no place. "
                "Pass the kernel as shared=, or pass regions."
            )
        return [local] * layout.n_local
    if len(local) != layout.n_local:
        raise ValueError(
            f"local has {len(local)} kernels, but there are {layout.n_local} regions or weights. "
            "Pass one for each, or a single kernel as the pattern for all."
        )
    return [check_kernel(kernel, f"local[{k}]") for k, kernel in enumerate(local)]


def build_problem(
    image: Array, covariates: dict[str, Array], mean: str, layout: Layout, pattern: Model
) -> Problem:
    check_has_kernel(pattern[0], layout.n_local > 0)
    check_covered(image, layout, pattern)
    estimated = has_unknowns(pattern)
    check_enough_pixels(layout, mean, len(covariates), estimated)
    return Problem.of(image, Regression(layout, covariates, mean), needs_variation=estimated)


def check_covered(image: Array, layout: Layout, pattern: Model) -> None:
    if pattern[0] is None and layout.weights is not None:
        uncovered = layout.observed & ~layout.weights.any(axis=0)
        rule = "every weight there is 0, so the model gives it no variance. Add a shared kernel."
        reject(uncovered, image, "y", rule)


def has_unknowns(pattern: Model) -> bool:
    return any(unknowns(kernel) for kernel in pattern if kernel is not None)


def check_has_kernel(shared: Kernel | None, has_local: bool) -> None:
    if shared is None and not has_local:
        raise ValueError("shared is None and there are no regions, so the model has no kernel.")
    if shared is not None and not has_local and all(map(is_stripes, shared.terms)):
        raise ValueError(
            f"shared is {shared}, but stripes alone let nothing vary along a line. Add them to "
            "another kernel, as in shared=QuasiMatern() + Stripes()."
        )


def check_mean(mean: str, n_covariates: int) -> None:
    check_choice(mean, "mean", MEANS)
    if n_covariates and mean == "zero":
        raise ValueError('mean="zero" has no use for covariates. Drop them, or use mean="global".')


def least_pixels(mean: str, n_covariates: int, estimated: bool) -> int:
    return (0 if mean == "zero" else 1 + n_covariates) + estimated * _SPARE_PIXELS


def check_enough_pixels(layout: Layout, mean: str, n_covariates: int, estimated: bool) -> None:
    if layout.n_observed < (least := least_pixels(mean, n_covariates, estimated)):
        raise ValueError(
            f"y has {layout.n_observed} observed pixels, but this model needs at least {least}. "
            "Pass a larger image."
        )
