"""`Diagnosis`: what `Fit.diagnose` found."""

from typing import Any

from nsgrid import io
from nsgrid._diagnostics import LeaveOneOut, find_problems, ranked_outliers
from nsgrid._parts import Parts
from nsgrid._plots import draw_checks, figure_for, grid_for
from nsgrid._util.checks import Array, Mask


class Diagnosis:
    """The checks of a fit against its data. Its grids are DataArrays if the image was one."""

    def __init__(self, parts: Parts) -> None:
        left_out = LeaveOneOut(parts)
        self._parts = parts
        self._residuals = left_out.residuals
        self._outliers = left_out.outliers()
        self._problems = find_problems(parts, self._outliers)

    def __repr__(self) -> str:
        lines = [f"{name}: {message}" for name, message in self._problems.items()]
        return "\n".join(lines) or "No problem was found."

    @property
    def residuals(self) -> Array:
        """Each pixel less its prediction from all the others, in standard deviations.

        They are standard normal if the model is right, and NaN in the gaps.
        """
        return self._parts.frame.label(self._residuals.copy(), "labels", "residuals")

    @property
    def outliers(self) -> Mask:
        """True at the pixels that are too far from those predictions to be chance."""
        return self._parts.frame.label(self._outliers.copy(), "labels", "outliers")

    @property
    def problems(self) -> dict[str, str]:
        """By name: what is wrong, what that does to the results, and what to do."""
        return dict(self._problems)

    def plot(self, *, like: io.Grid | None = None, figure: Any = None) -> Any:
        """Draw the residuals as a map and a QQ plot, the outliers, and variograms by direction.

        The options and the result are those of `Fit.plot`.
        """
        grid = grid_for(self._parts, like)
        draw_diagnosis(figure := figure_for(figure), self, grid)
        return figure


def draw_diagnosis(figure: Any, diagnosis: Diagnosis, grid: io.Grid) -> None:
    found = diagnosis._residuals, diagnosis._outliers, diagnosis._problems
    draw_checks(figure, diagnosis._parts, grid, *found)


def list_outliers(diagnosis: Diagnosis) -> list[tuple[int, int, float, float]]:
    """The row, column, value and residual of each, the worst first."""
    return ranked_outliers(diagnosis._parts.problem.y, diagnosis._residuals, diagnosis._outliers)
