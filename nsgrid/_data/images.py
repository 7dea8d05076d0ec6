"""An image with gaps and its covariates, from whatever the user passed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._util.checks import Array, as_array, as_real, check_shape, reject


def shape_of(y: Any) -> tuple[int, ...]:
    """Without loading an array that is lazy."""
    return tuple(y.shape) if hasattr(y, "shape") else as_array(y, "y").shape


def as_image(y: ArrayLike, name: str = "y") -> Array:
    """A private copy, as floats with NaN in the gaps."""
    image = as_real(y, name)
    if image.ndim != 2 or not image.size:
        raise ValueError(
            f"{name} has shape {image.shape}, but must be a grid [row, column] with at least one "
            f"pixel. Pass one layer at a time, and a single row as {name}[None, :]."
        )
    reject(np.isinf(image), image, name, "must be finite. Mark a gap with NaN.")
    if np.isnan(image).all():
        raise ValueError(f"{name} is all gaps, but must have observed pixels. Check its mask.")
    return np.array(image, order="C")


def as_covariates(covariates: Any, shape: tuple[int, ...]) -> dict[str, Array]:
    """Named grids, from None, one grid, a stack of grids (x0, x1, …) or a mapping."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        if not isinstance(covariates, list | tuple) or (covariates and np.ndim(covariates[0]) < 2):
            stack = as_real(covariates, "covariates")
            covariates = stack if stack.ndim == 3 else [stack]
        covariates = {f"x{i}": grid for i, grid in enumerate(covariates)}
    grids = {}
    for key, values in covariates.items():
        name = str(key)
        if name == "intercept" or name in grids:
            raise ValueError(f"A covariate is named {name!r}, but that name is taken. Rename it.")
        check_shape(as_real(values, f"covariate {name!r}"), shape, f"covariate {name!r}")
        grids[name] = as_image(values, f"covariate {name!r}")
    return grids
