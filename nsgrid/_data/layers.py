"""An image or a stack, for the functions that take either."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from numpy.typing import NDArray

from nsgrid._data.dataarrays import Frame, unlabel
from nsgrid._data.geometry import Spacing
from nsgrid._data.images import as_covariates, as_image, shape_of
from nsgrid._data.stacks import StackFrame, as_stack, is_stack, unlabel_stack
from nsgrid._util.checks import Array


@dataclass(frozen=True, eq=False)
class Layers:
    """The values stay unloaded until `load`. Arrays go in and out in the shape of those values."""

    values: Any
    spacing: Spacing
    #: The labels of one layer, and those of the stack if it is one.
    frame: Frame
    stack: StackFrame | None = None

    @classmethod
    def of(cls, y: Any, spacing: Spacing | None, times: Any = None) -> Self:
        if is_stack(y) or (times is not None and getattr(y, "ndim", 0) > 2):
            y, spacing, stack = unlabel_stack(y, spacing, times)
            return cls(y, spacing, stack.frame, stack)
        if times is not None:
            raise ValueError(
                "times is given, but y is not a stack (layers, rows, columns). Leave times out."
            )
        return cls(*unlabel(y, spacing))

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.values)

    def load(self) -> Array:
        return as_stack(self.values) if self.stack else as_image(self.values)

    def align(self, grids: Any, name: str) -> Any:
        """None and text pass unchanged."""
        if self.stack and not (grids is None or isinstance(grids, str)):
            return self.stack.align(grids, name)
        return self.frame.align(grids, name, self.shape)

    def covariates(self, covariates: Any) -> dict[str, Array]:
        if self.stack:
            return self.stack.covariates(covariates)
        return as_covariates(self.align(covariates, "covariates"), self.shape)

    def label(
        self,
        array: NDArray[Any],
        kind: Literal["values", "differences", "labels"] = "values",
        name: str | None = None,
    ) -> Any:
        return (self.stack or self.frame).label(array, kind, name)
