"""`Fit`: what a user can ask of a fitted model."""

import os
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from nsgrid import io
from nsgrid._comparisons import wald_test
from nsgrid._data.dataarrays import Frame
from nsgrid._data.where import wanted_pixels
from nsgrid._diagnosis import Diagnosis
from nsgrid._parts import Origin, Parts
from nsgrid._plots import plot_fit
from nsgrid._pooling import over_partitions
from nsgrid._saving import write_parts
from nsgrid._summary import Summary, summarise
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Labels, Mask, Seed, as_count, as_generator
from nsgrid._util.progress import Progress, reporting
from nsgrid.estimation import Estimate, Parameter, Problem
from nsgrid.kernels import Kernel
from nsgrid.linalg import Covariance, covariance_of, make_system
from nsgrid.partition import Partition, framed
from nsgrid.prediction import (
    Bounds,
    GivenBounds,
    as_bounds,
    bounded,
    count_outside,
    predict,
    report_outside,
    simulate,
)


@dataclass(frozen=True)
class ChiSquareTest:
    """A statistic that has a χ² distribution with `df` degrees of freedom under the null."""

    statistic: float
    df: int
    p_value: float
    #: The standard error that the probes leave in `statistic`.
    error: float = 0.0


class Fit:
    """A fitted model, as `nsgrid.fit` and `nsgrid.load` return it.

    Its grids are DataArrays if the image was one.
    """

    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        frame: Frame | None = None,
        origin: Origin | None = None,
    ) -> None:
        self._parts = Parts(problem, estimate, frame or Frame(), origin=origin)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self._parts
        return type(self), (parts.problem, parts.estimate, parts.frame, parts.origin)

    def __repr__(self) -> str:
        rows, columns = self._parts.problem.layout.grid.shape
        return (
            f"<nsgrid.Fit of {rows}×{columns} pixels: {self._parts.regions.max() + 1} region(s), "
            f"log-likelihood {self.log_likelihood:.1f}, converged={self.converged}>"
        )

    @property
    def regions(self) -> Labels:
        """The label of every pixel; all 0 in a model without regions."""
        return self._frame_of_regions.label(self._parts.regions, "labels", "regions")

    @property
    def _frame_of_regions(self) -> Frame:
        return self._parts.frame

    @cached_property
    def partition(self) -> Partition | None:
        """What `regions="auto"` found, or the `Partition` that was passed. Otherwise None."""
        origin = self._parts.origin
        return None if origin is None else framed(origin.partition, self._frame_of_regions)

    def over_partitions(self, size: int = 8, *, rng: Seed = 0) -> dict[str, Parameter]:
        """Like `parameters`, but with intervals that allow for doubt about the boundaries.

        The model is fitted again on `size` partitions, drawn so that each pixel keeps its label
        about as often as `partition.confidence` says. The estimates of these fits and of this one
        are averaged, and their spread is added to their errors. The number of regions stays.
        """
        return over_partitions(self._parts, as_count(size, "size"), as_generator(rng))

    @property
    def shared(self) -> Kernel | None:
        """The shared kernel, all numbers."""
        return self._parts.estimate.model[0]

    @property
    def local(self) -> list[Kernel]:
        """The kernel of each region or weight, all numbers."""
        return [kernel for kernel in self._parts.estimate.model[1:] if kernel is not None]

    @cached_property
    def covariance(self) -> Covariance:
        """The fitted covariance of the pixels that the fit used."""
        return covariance_of(make_system(self._parts.problem.layout, self._parts.estimate.model))

    @property
    def residuals(self) -> Array:
        """The grid y − Xβ, NaN in the gaps."""
        return self._parts.frame.label(self._parts.residuals, "differences", "residuals")

    @property
    def parameters(self) -> dict[str, Parameter]:
        """What was estimated, by names such as "mean[0].intercept" and "local[1].range".

        Each has a `value`, a `std_error`, a 95% `interval` and a `status`. Unless that is "ok", it
        is "lower bound", "upper bound" or "unidentified", and the interval is open.
        """
        return dict(self._parts.estimate.parameters)

    @property
    def derived(self) -> dict[str, Parameter]:
        """What the data identify of each region, even where its kernels' parameters trade off.

        "region[k].level" is the mean over the region's pixels, gaps too, of the image less its
        nuggets. "region[k].semivariance_1", "…_4" and "…_16" are half the expected squared
        difference of two residuals that many pixels apart, from the shared and local processes
        together. A lag that does not fit in the image is left out, and a model without regions
        has the one region 0. The entries are like those of `parameters`.
        """
        return dict(self._parts.derived.parameters)

    @property
    def converged(self) -> bool:
        """Whether the search for the maximum finished. If not, `fit` gave a RuntimeWarning."""
        return self._parts.estimate.converged

    @property
    def log_likelihood(self) -> float:
        """The full Gaussian log-likelihood (not REML), with its 2π term."""
        return self._parts.log_likelihood

    @property
    def log_likelihood_error(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`; that of `bic` is twice this."""
        return self._parts.log_likelihood_error

    @property
    def bic(self) -> float:
        """−2 log L + log(pixels) × the number of estimates. The regions count as given."""
        return self._parts.bic

    def summary(self) -> Summary:
        """The estimates as a table, to print or to show in a notebook."""
        return summarise(self._parts)

    def diagnose(self) -> Diagnosis:
        """Check the model against its data, at the cost of about one solve.

        The result has the leave-one-out `residuals`, the `outliers`, a `plot()`, and `problems`:
        a dict from name to message, which is empty when all is well. See docs/checking.md.
        """
        return Diagnosis(self._parts)

    def plot(self, *, like: io.Grid | None = None, figure: Any = None) -> Any:
        """Draw the data, residuals, regions, regression lines, variograms and correlations.

        Parameters
        ----------
        like : nsgrid.io.Grid
            The file's image, whose coordinates, names and units go on the axes.
        figure : matplotlib.figure.Figure
            An empty figure to draw on. By default, a new one from pyplot.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_fit(self._parts, like, figure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data and the estimates to one file, for `nsgrid.load`.

        The file appears whole or not at all. A `Stationary` kernel is code, and cannot be saved.
        """
        write_parts(self._parts, path)

    def predict(
        self,
        *,
        noise: bool = True,
        where: ArrayLike | Literal["holes"] | None = None,
        bounds: GivenBounds = None,
        progress: Progress = None,
    ) -> tuple[Array, Array]:
        """Grids (mean, std): the exact kriging mean and its standard deviation.

        The std includes the uncertainty of the mean's coefficients, but not that of the kernels or
        the regions. It is accurate to about 1%, and the same on every call. A pixel that has to be
        predicted but lacks a covariate is NaN, with a warning.

        Parameters
        ----------
        noise : bool
            If True, predict the data: observed pixels come back as they are, with std 0. If False,
            predict the field less its nuggets, which denoises the observed pixels too.
        where, bounds
            As in `nsgrid.fill`: the pixels that matter, and the values that are possible.
        progress : True, or a function of (stage, share done)
        """
        problem, frame = self._parts.problem, self._parts.frame
        empty, limits = self._limits(where, bounds)
        with reporting(progress) as report:
            mean, std = predict(
                problem, self._parts.estimate, noise=bool(noise), report=report, empty=empty
            )
        predicted = np.isnan(problem.y) | (not noise)
        mean[predicted], std[predicted] = bounded(mean[predicted], std[predicted], limits)
        return frame.label(mean), frame.label(std, "differences", "std")

    def simulate(
        self,
        size: int | None = None,
        *,
        conditional: bool = True,
        noise: bool = True,
        where: ArrayLike | Literal["holes"] | None = None,
        bounds: GivenBounds = None,
        rng: Seed = None,
    ) -> Array:
        """Exact draws of the data: one grid, or a stack of `size`.

        Parameters
        ----------
        conditional : bool
            Conditional draws honour the observed pixels, and have the mean and std of `predict`.
            The others are new images from the fitted kernels and the fitted mean.
        noise : bool
            If False, draw the field less its nuggets, at the observed pixels too.
        where, bounds
            As in `nsgrid.fill`. Draws are clipped to the bounds, after a shift that keeps their
            mean that of `predict`. Near a bound they then vary less than its std says.
        """
        count = 1 if size is None else as_count(size, "size", least=0)
        generator, (empty, limits) = as_generator(rng), self._limits(where, bounds)
        out = simulate(
            self._parts.problem,
            self._parts.estimate,
            count,
            bool(conditional),
            generator,
            noise=bool(noise),
            empty=empty,
            bounds=limits,
        )
        return self._parts.frame.label(out[0] if size is None else out)

    def _limits(self, where: Any, bounds: GivenBounds) -> tuple[Mask, Bounds]:
        """The gaps that stay empty, and the checked bounds."""
        problem, limits = self._parts.problem, as_bounds(bounds)
        gaps, grid = np.isnan(problem.y), problem.layout.grid
        wanted = wanted_pixels(
            self._parts.frame.align(where, "where", grid.shape), gaps, grid.wraps
        )
        report_outside(count_outside(problem.y, limits), limits, stacklevel=4)
        return gaps & ~wanted, limits

    def compare(self, name_a: str, name_b: str) -> ChiSquareTest:
        """The Wald test that two things of one kind are equal.

        Name two `parameters`, such as two regions' slopes or ranges, or two `derived` quantities.
        They are compared on the scale of their intervals, which for a range is the logarithm. If a
        parameter is unidentified the test has no power: it gives a warning, and a p-value of 1.

        Name two regions, as in `compare("region[0]", "region[1]")`, to test that they have one
        texture: the same semivariances at 1, 4 and 16 pixels and, where the kernels allow for it,
        the same dependence on direction. Their levels and slopes may differ.

        The result has the test's `statistic`, `df` and `p_value`.
        """
        statistic, df = wald_test(self._parts, name_a, name_b)
        return ChiSquareTest(statistic, df, float(special.chdtrc(df, statistic)))


def parts_of(fit: Fit) -> Parts:
    """For the rest of the package: users see only what `Fit` offers."""
    return fit._parts
