"""The standard simulated scenes, for the demo, the benchmarks and the tests."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nsgrid._data.geometry import Pair
from nsgrid._util.checks import Array, Labels, Mask, Seed, check_choice
from nsgrid.kernels import QuasiMatern
from nsgrid.linalg import Covariance

# (variance, range, smoothness, nugget) of the shared process, then of regions 0, 1 and 2.
SCENES = {
    "mild": ((0.5, 4, 0.5, 0), (1, 2, 0.5, 0.075), (1.5, 3, 0.7, 0.1), (0.7, 1.5, 0.4, 0.06)),
    "medium": ((0.3, 5, 0.5, 0), (1, 1.5, 0.4, 0.05), (2, 4, 1, 0.05), (0.5, 3, 0.7, 0.05)),
    "strong": ((0.2, 6, 0.5, 0), (1, 1, 0.3, 0.1), (4, 5, 1.5, 0.02), (0.5, 8, 1, 0.01)),
    "smooth": ((1, 12, 1.5, 0), (1, 4, 1.5, 2e-5), (3, 8, 2, 4e-5), (0.5, 20, 1, 2e-5)),
    "noisy": ((1, 20, 1.5, 0), (1, 5, 1.5, 0.2), (3, 8, 2, 0.4), (0.5, 20, 1, 0.15)),
}
GAPS = ("none", "clouds", "scattered")
_HIDDEN_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Scene:
    shared: QuasiMatern
    local: list[QuasiMatern]
    regions: Labels
    observed: Mask
    #: A draw on every pixel, gaps too.
    truth: Array

    @property
    def y(self) -> Array:
        return np.where(self.observed, self.truth, np.nan)

    def covariance(self, **options: Any) -> Covariance:
        return Covariance(
            self.regions.shape,
            shared=self.shared,
            local=self.local,
            regions=self.regions,
            observed=self.observed,
            **options,
        )


def standard_regions(shape: Pair) -> Labels:
    """A wavy band on the left (0), an ellipse on the right (2), and the rest (1)."""
    u = (np.arange(shape[0])[:, None] + 0.5) / shape[0]
    v = (np.arange(shape[1]) + 0.5) / shape[1]
    ellipse = (u - 0.5) ** 2 / 0.09 + (v - 0.72) ** 2 / 0.035 < 1
    band = v + 0.25 * (u - 0.5) + 0.04 * np.sin(7 * u) < 0.38
    return np.where(ellipse, 2, np.where(band, 0, 1)).astype(np.int32)


def observed_pixels(shape: Pair, gaps: str, rng: Seed) -> Mask:
    """All of them, or 70%: outside "clouds", or "scattered" at random."""
    check_choice(gaps, "gaps", GAPS)
    if gaps == "none":
        return np.ones(shape, bool)
    if gaps == "clouds":
        field = Covariance(shape, shared=QuasiMatern(1, 6, 0.8)).sample(rng=rng)
    else:
        field = np.random.default_rng(rng).random(shape)
    return field <= np.quantile(field, 1 - _HIDDEN_SHARE)


def make_scene(
    name: str, shape: Pair, *, gaps: str = "none", rng: Seed = 0, regions: Labels | None = None
) -> Scene:
    """A scene on the standard regions, or on others, whose labels take the kernels in turn."""
    check_choice(name, "scene", SCENES)
    generator = np.random.default_rng(rng)
    shared, *kernels = (QuasiMatern(*parameters) for parameters in SCENES[name])
    count = len(kernels) if regions is None else int(regions.max()) + 1
    local = [kernels[k % len(kernels)] for k in range(count)]
    labels = standard_regions(shape) if regions is None else regions
    truth = Covariance(shape, shared=shared, local=local, regions=labels).sample(rng=generator)
    return Scene(shared, local, labels, observed_pixels(shape, gaps, generator), truth)
