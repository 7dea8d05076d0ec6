"""`fill`: a model chosen for prediction, and its predictions."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._checks import Array, Seed
from nsgrid._fit import fit
from nsgrid._grid import Spacing
from nsgrid._progress import Progress, part_of, reporting
from nsgrid.kernels import QuasiMatern


class Filled(tuple[Array, Array]):
    """The pair (mean, std), which also holds a `description` of the model that gave it."""

    description: str

    def __new__(cls, mean: Array, std: Array, description: str) -> Self:
        filled = super().__new__(cls, (mean, std))
        filled.description = description
        return filled

    def __reduce__(self) -> tuple[Any, ...]:
        return Filled, (*self, self.description)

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
    spacing: Spacing = 1,
    rng: Seed = 0,
    threads: int | None = None,
    progress: Progress = None,
) -> Filled:
    """Fill an image's gaps, with a standard deviation for every pixel."""
    with reporting(progress) as report:
        fitted = fit(
            y,
            covariates=covariates,
            regions=None,
            shared=QuasiMatern(anisotropy=None, angle=None),
            spacing=spacing,
            rng=rng,
            threads=threads,
            progress=part_of(report, 0, 0.7),
        )
        mean, std = fitted.predict(progress=part_of(report, 0.7, 1))
    return Filled(np.asarray(mean), np.asarray(std), f"Kriging with {fitted.shared}.")
