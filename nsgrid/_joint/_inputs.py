"""From a stack to a `Problem` on its tall grid, and from tall grids back to stacks."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nsgrid._data.dataarrays import Frame
from nsgrid._data.stacks import StackFrame
from nsgrid._util.checks import Array, Mask
from nsgrid.estimation import (
    Moments,
    Problem,
    StackRegression,
    check_covered,
    check_has_kernel,
    has_unknowns,
    least_pixels,
    usable_pixels,
)
from nsgrid.kernels import check_coregional, coregional_terms
from nsgrid.linalg import Model, StackLayout

# On fewer common pixels than this, layers may be collinear by chance.
_PIXELS_PER_LAYER = 10


@dataclass(frozen=True, eq=False)
class TallFrame(Frame):
    """Labels a tall grid, which has the layers one below another, as the stack that it is."""

    stack: StackFrame = field(kw_only=True)

    def label(
        self,
        grids: NDArray[Any],
        kind: Literal["values", "differences", "labels"] = "values",
        name: str | None = None,
    ) -> Any:
        return self.stack.label(grids.reshape(*grids.shape[:-2], *self.stack.shape), kind, name)


def usable_values(stack: Array, covariates: dict[str, Array], names: tuple[str, ...]) -> Mask:
    observed = usable_pixels(stack, covariates)
    for name, layer in zip(names, observed, strict=True):
        if not layer.any():
            raise ValueError(
                f"Layer {name!r} has no usable pixel, so nothing is known of its mean or its "
                "correlations. Leave it out, or fill it from the other dates with nsgrid.fill."
            )
    return observed


def stack_regression(
    layout: StackLayout, covariates: dict[str, Array], mean: str, names: tuple[str, ...]
) -> StackRegression:
    """Each covariate is one grid for all layers, or a stack."""
    tall = {
        name: np.broadcast_to(grids, layout.shape).reshape(layout.grid.shape)
        for name, grids in covariates.items()
    }
    return StackRegression(layout, tall, mean, names)


def _check_distinct(stack: Array, names: tuple[str, ...]) -> None:
    """Where some layers determine another, the likelihood has no maximum."""
    common = stack[:, ~np.isnan(stack).any(axis=0)]
    if common.shape[1] < _PIXELS_PER_LAYER * len(stack):
        return
    redundant = np.isinf(Moments.of([*common, common[0]]).scales()) & (np.ptp(common, axis=1) > 0)
    if redundant.any():
        raise ValueError(
            f"Layer {names[redundant.argmax()]!r} follows exactly from the layers before it, as a "
            "copy, a sum or the rest of a total does, so it has no noise of its own. Leave it out."
        )


def build_stack_problem(
    stack: Array,
    covariates: dict[str, Array],
    mean: str,
    layout: StackLayout,
    pattern: Model,
    names: tuple[str, ...],
) -> Problem:
    """As `build_problem`."""
    check_has_kernel(pattern[0], layout.n_local > 0)
    for process, kernel in enumerate(pattern):
        for term in coregional_terms(kernel):
            check_coregional(term, f"local[{process - 1}]" if process else "shared", len(stack))
    y = stack.reshape(layout.grid.shape)
    check_covered(y, layout, pattern)
    least = least_pixels(mean, len(covariates), has_unknowns(pattern))
    for name, layer in zip(names, layout.observed.reshape(len(stack), -1), strict=True):
        if layer.sum() < least:
            raise ValueError(
                f"Layer {name!r} has {layer.sum()} observed pixels, but this model needs at least "
                f"{least}. Leave it out."
            )
    if has_unknowns(pattern):
        _check_distinct(stack, names)
    return Problem.of(y, stack_regression(layout, covariates, mean, names), needs_variation=False)
