"""Exact random fields for `gstools.SRF`."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._util.checks import Array, as_finite
from nsgrid._util.optional import require
from nsgrid.interop._gstools import from_gstools
from nsgrid.interop._nodes import Nodes, extent
from nsgrid.kernels import without_nugget
from nsgrid.linalg import Covariance

_Generator: Any = require("gstools.field.generator", "gstools").Generator


class GridGenerator(_Generator):
    """A generator for `gstools.SRF` and `gstools.CondSRF`, by circulant embedding.

    The positions must lie on a regular grid along x and y, in any order and with any gaps. The
    field is exactly Gaussian, with exactly the model's covariance. Unlike GSTools' own generator,
    a seed gives another field on another grid.

    Parameters
    ----------
    model : gstools.CovModel
        With dim=2.
    seed : int or None
        It can be set later, as `srf.generator.seed = 2` or by `reset_seed`.
    threads : int or None
        By default `OMP_NUM_THREADS`, or every core. It changes no result.

    Examples
    --------
    >>> import gstools
    >>> srf = gstools.SRF(gstools.Matern(dim=2, len_scale=8), generator=GridGenerator, seed=1)
    >>> srf.structured([range(60), range(40)]).shape
    (60, 40)
    """

    _seed: int | None = None

    def __init__(self, model: Any, *, seed: int | None = None, threads: int | None = None) -> None:
        self._threads = threads
        self.reset_seed(None)
        self.update(model, seed)

    @property
    def model(self) -> Any:
        return self._model

    @model.setter
    def model(self, model: Any) -> None:
        self.update(model)

    @property
    def seed(self) -> int | None:
        return self._seed

    @seed.setter
    def seed(self, seed: int | None) -> None:
        self.reset_seed(seed)

    @property
    def value_type(self) -> str:
        return "scalar"

    def update(self, model: Any = None, seed: float | None = np.nan) -> None:
        """Take a new model or seed. A seed of NaN keeps the old one, and None draws a new one."""
        if model is not None:
            self._kernel = without_nugget(from_gstools(model))
            self._model = copy.deepcopy(model)
        self.reset_seed(seed)

    def reset_seed(self, seed: float | None = np.nan) -> None:
        """Take a new seed, as in `update`."""
        if seed is None or seed == seed:
            entropy = None if seed is None else int(seed)
            self._seeds, self._seed = np.random.SeedSequence(entropy).spawn(2), entropy

    def get_nugget(self, shape: tuple[int, ...]) -> Array:
        """White noise with the variance of the model's nugget."""
        noise = np.random.default_rng(self._seeds[1]).standard_normal(shape)
        return np.sqrt(self._model.nugget) * noise

    def __call__(self, pos: ArrayLike, add_nugget: bool = True) -> Array:
        """The field at positions (2, n), which GSTools has rotated and rescaled to isotropy."""
        points = self._model.anisometrize(as_finite(pos, "pos"))[::-1].T
        ratio = self._model.anis[0]
        nodes = Nodes.through(points, noise=16 * np.finfo(float).eps * max(ratio, 1 / ratio))
        if nodes is None:
            raise ValueError(
                "The positions are uneven or scattered, but must lie on a regular grid along x "
                "and y. Use evenly spaced axes, or GSTools' own generator."
            )
        pixels = nodes.nearest(points)
        covariance = Covariance(
            extent(pixels), shared=self._kernel, spacing=nodes.spacing, threads=self._threads
        )
        grid = covariance.sample(rng=np.random.default_rng(self._seeds[0]))
        field = grid[tuple(pixels.astype(np.intp).T)]
        return field + self.get_nugget(field.shape) if add_nugget else field
