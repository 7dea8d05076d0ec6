"""`JointFit`: what a user can ask of the joint model of a stack."""

import os
from typing import Any

import numpy as np

from nsgrid import io
from nsgrid._data.dataarrays import Frame
from nsgrid._data.where import wanted_pixels
from nsgrid._joint._diagnosis import JointDiagnosis
from nsgrid._joint._figure import plot_joint
from nsgrid._joint._inputs import TallFrame
from nsgrid._joint._parts import JointParts
from nsgrid._joint._saving import write_joint
from nsgrid._joint._summary import summarise_joint
from nsgrid._parts import Origin
from nsgrid._result import Fit
from nsgrid._summary import Summary
from nsgrid._util.checks import Array, Mask
from nsgrid.estimation import JointEstimate, Problem
from nsgrid.prediction import Bounds, GivenBounds


class JointFit(Fit):
    """The fitted model of a stack, as `nsgrid.fit` and `nsgrid.load` return it.

    It has what a `Fit` has. Residuals, predictions and draws are stacks, `shared` and `local` are
    `Coregional` kernels, and the name of a quantity that belongs to a layer or to a pair of layers
    ends with theirs, as in "local[0].variance[Zn]" and "region[1].correlation[Zn,Fe]". `predict`
    and `simulate` draw on all the layers, which is co-kriging. See docs/stacks.md.
    """

    _parts: JointParts

    def __init__(
        self,
        problem: Problem,
        estimate: JointEstimate,
        frame: TallFrame,
        origin: Origin | None = None,
    ) -> None:
        self._parts = JointParts(problem, estimate, frame, origin=origin)

    def __repr__(self) -> str:
        count, rows, columns = self._parts.layout.shape
        return (
            f"<nsgrid.JointFit of {count} layers of {rows}×{columns} pixels: "
            f"{self._parts.regions.max() + 1} region(s), "
            f"log-likelihood {self.log_likelihood:.1f}, converged={self.converged}>"
        )

    @property
    def layers(self) -> list[str]:
        """The layers' names: their keys or coordinates, or else their numbers."""
        return list(self._parts.names)

    @property
    def _frame_of_regions(self) -> Frame:
        return self._parts.frame.stack.frame

    @property
    def correlation(self) -> Array:
        """(regions, layers, layers): between the layers at one pixel, without their noise.

        It is that of the shared process and the region's own together, about the fitted means. With
        weights, entry k is for a pixel where weight k is 1 and the others are 0.
        """
        return self._parts.correlations[0].copy()

    @property
    def correlation_std_error(self) -> Array:
        """The standard errors of `correlation`, given the regions. `derived` has the intervals."""
        return self._parts.correlations[1].copy()

    def diagnose(self) -> JointDiagnosis:
        """Check each layer against its share of the model. See `Fit.diagnose`.

        The result's `plot` also takes `layer=`.
        """
        return JointDiagnosis(self._parts)

    def summary(self) -> Summary:
        """The estimates as a table, to print or to show in a notebook."""
        return summarise_joint(self._parts)

    def plot(self, *, like: io.Grid | None = None, figure: Any = None) -> Any:
        """Draw the layers, the regions and each region's correlations. See `Fit.plot`."""
        return plot_joint(self._parts, like, figure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data and the estimates to one file, for `nsgrid.load`. See `Fit.save`."""
        write_joint(self._parts, path)

    def _limits(self, where: Any, bounds: GivenBounds) -> tuple[Mask, Bounds]:
        layout, stack = self._parts.layout, self._parts.frame.stack
        if where is not None:
            where = where if isinstance(where, str) else stack.align(where, "where")
            gaps = np.isnan(self._parts.problem.y).reshape(layout.shape)
            where = wanted_pixels(where, gaps, layout.grid.wraps).reshape(layout.grid.shape)
        return super()._limits(where, bounds)
