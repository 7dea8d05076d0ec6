"""`fill`: a model chosen for prediction, and its predictions."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._data.dataarrays import unlabel
from nsgrid._data.geometry import Geometry, Spacing
from nsgrid._data.images import as_covariates, as_image, shape_of
from nsgrid._util.checks import Array, Seed, as_generator, count_threads
from nsgrid._util.memory import BYTES_PER_PIXEL, check_memory
from nsgrid._util.progress import Progress, reporting
from nsgrid.estimation import build_problem, usable_pixels
from nsgrid.kernels import Kernel, QuasiMatern, shown_values
from nsgrid.linalg import Layout
from nsgrid.prediction import Ensemble, fill_gaps, report_lost

# With this much padding, nothing wraps round from one edge of the image to the other.
_EMBEDDING = 2


class Filled(tuple[Array, Array]):
    """The pair (mean, std), with a `description` of its model and whether any fit `converged`."""

    description: str
    converged: bool

    def __new__(cls, mean: Array, std: Array, description: str, converged: bool = True) -> Self:
        filled = super().__new__(cls, (mean, std))
        filled.description = description
        filled.converged = converged
        return filled

    def __reduce__(self) -> tuple[Any, ...]:
        return Filled, (*self, self.description, self.converged)

    @property
    def mean(self) -> Array:
        return self[0]

    @property
    def std(self) -> Array:
        return self[1]


def fill(
    y: ArrayLike,
    *,
    covariates: Any = None,
    spacing: Spacing | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    progress: Progress = None,
) -> Filled:
    """Fill an image's gaps, with a standard deviation for every pixel.

    It averages kriging models of several scales, steers them along local edges, and scales their
    std to the local roughness. How much to do of each is learnt by hiding gap-shaped parts of the
    observed pixels. docs/gap-filling.md has the method.

    Parameters
    ----------
    y : (rows, columns) array or DataArray
        NaN or a mask marks a gap.
    covariates : a grid, a stack of grids or a dict of grids
        Each gets one slope. A gap that lacks a covariate stays NaN, with a warning.
    spacing : float or (dy, dx)
        The size of a pixel. By default 1, or what a DataArray's coordinates give.
    rng : int or numpy.random.Generator
        Places the hidden parts. The same seed gives the same result, bit for bit.
    threads : int or None
        By default `OMP_NUM_THREADS`, or every core. It changes no result.
    progress : True, or a function of (stage, share done)

    Returns
    -------
    (mean, std)
        Grids. Observed pixels come back as they are, with std 0. In the gaps, mean ± 1.96 std is a
        95% interval. The pair also has `description`, a text on what was chosen, and `converged`.

    Examples
    --------
    >>> y = np.sin(np.arange(30) / 4) * np.cos(np.arange(20) / 5)[:, None]
    >>> mean, std = fill(np.where(np.eye(20, 30), np.nan, y))
    >>> bool(np.abs(mean - y).max() < 0.05)
    True
    """
    threads, generator = count_threads(threads), as_generator(rng)
    y, spacing, frame = unlabel(y, spacing)
    if len(shape := shape_of(y)) == 2:
        check_memory(
            BYTES_PER_PIXEL["fill"] * shape[0] * shape[1],
            f"Filling a {shape[0]}×{shape[1]} grid",
            "Crop or coarsen the image, or fill it in tiles with nsgrid.distributed.",
        )
    mean = as_image(y)
    grid = Geometry.of(mean.shape, spacing, _EMBEDDING)
    grids = as_covariates(frame.align(covariates, "covariates", grid.shape), grid.shape)
    gaps = np.isnan(mean)
    std = np.where(gaps, np.nan, 0)
    description = "Every gap lacks a covariate." if gaps.any() else "There was no gap to fill."
    converged = True
    with reporting(progress) as report:
        targets = gaps & ~report_lost(sum(grids.values(), np.zeros(grid.shape)), ~gaps, 3)
        if targets.any():
            layout = Layout(grid, usable_pixels(mean, grids), threads=threads)
            problem = build_problem(mean, grids, "global", layout, (QuasiMatern(),))
            ensemble = fill_gaps(problem, targets, generator, report)
            mean[targets], std[targets] = ensemble.mean, ensemble.std
            description, converged = _describe(ensemble, list(grids)), any(ensemble.converged)
    if not converged:
        warnings.warn(
            "None of fill's models converged. Judge the result with nsgrid.cross_validate.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Filled(frame.label(mean), frame.label(std, "differences", "std"), description, converged)


def _describe(ensemble: Ensemble, covariates: list[str]) -> str:
    about = f"a regression on {', '.join(covariates)}" if covariates else "a constant mean"
    lines = [f"An average of {len(ensemble.kernels)} kriging models, about {about}:"]
    for weight, kernel, converged in zip(
        ensemble.weights, ensemble.kernels, ensemble.converged, strict=True
    ):
        lines.append(f"  {weight:5.2f} × " + "\n        + ".join(map(_briefly, kernel.terms)))
        if not converged:
            lines.append("          (its fit stopped short of the maximum)")
    lines += [
        "On {:,} hidden pixels, these weights and following local edges took the RMSE from "
        "{:.4g} to {:.4g}.".format(ensemble.n_hidden, *ensemble.rmse),
        "The std follows the local roughness: mostly {:.2f} to {:.2f} times the first "
        "model's own.".format(*ensemble.std_factors),
    ]
    return "\n".join(lines)


def _briefly(term: Kernel) -> str:
    values = shown_values(term)
    return f"{type(term).__name__}({', '.join(f'{k}={v:.3g}' for k, v in values.items())})"
