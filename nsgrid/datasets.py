"""Example data with known answers, and nothing to download.

Only the names in `__all__` are public. The rest are for the command, the benchmarks and the tests.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._util.checks import Array, Labels, Mask, Seed, as_count, as_generator, check_choice
from nsgrid._util.optional import require
from nsgrid.kernels import QuasiMatern
from nsgrid.linalg import Covariance, as_regions

__all__ = ["load_terrain", "make_element_map", "make_scene", "make_time_stack"]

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

# In the matrix, the rim and the core of the grain: the mean of log Fe, and for the other elements
# the mean of the logarithm and its slope on log Fe.
_IRON = np.array([5.0, 6.2, 5.6])
_LINES = {
    "As": np.array([(2.0, 0.2), (3.2, 1.0), (2.4, 0.5)]),
    "Mn": np.array([(3.0, 0.6), (3.6, -0.6), (3.2, 0.0)]),
}
# What iron leaves unexplained is grainy in the matrix, mottled in the rim and smooth in the core.
_TEXTURES = [
    QuasiMatern(0.04, 1, 0.5, 0.04),
    QuasiMatern(0.08, 2, 1, 0.004),
    QuasiMatern(0.05, 4, 1.5, 0.0005),
]


@dataclass(frozen=True, eq=False)
class Scene:
    """What `make_scene` returns."""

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


@dataclass(frozen=True, eq=False)
class ElementMap:
    """What `make_element_map` returns."""

    maps: dict[str, Array]
    regions: Labels
    slopes: dict[str, Array]
    spacing: float


@dataclass(frozen=True, eq=False)
class TimeStack:
    """What `make_time_stack` returns."""

    y: Array
    truth: Array
    times: NDArray[np.datetime64]


@dataclass(frozen=True, eq=False)
class Terrain:
    """What `load_terrain` returns."""

    y: Array
    truth: Array
    spacing: tuple[float, float]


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
    name: str = "medium",
    shape: Pair = (100, 160),
    *,
    gaps: str = "none",
    rng: Seed = 0,
    regions: ArrayLike | None = None,
) -> Scene:
    """Simulate a standard scene: three regions with a texture each, over a shared process.

    Parameters
    ----------
    name : "mild", "medium", "strong", "smooth" or "noisy"
        The first three differ in the contrast between the textures. The last two have long ranges,
        with hardly any noise and with much.
    shape : (rows, columns)
    gaps : "none", "clouds" or "scattered"
        Both kinds of gaps hide 30% of the pixels.
    rng : int or numpy.random.Generator
    regions : grid of labels
        In place of the standard regions. They take the three textures in turn.

    Returns
    -------
    scene
        `y` is the image, with NaN in its gaps, and `truth` is the same without gaps. `observed`
        marks the pixels of `y`, `regions` has their labels, and `shared` and `local` are the true
        kernels. `covariance()` gives the `Covariance` of the observed pixels.

    Examples
    --------
    >>> scene = make_scene("strong", (40, 60), gaps="clouds")
    >>> print(scene.y.shape, np.isnan(scene.y).mean(), len(scene.local))
    (40, 60) 0.3 3
    """
    check_choice(name, "scene", SCENES)
    shape, generator = Geometry.of(shape).shape, as_generator(rng)
    shared, *kernels = (QuasiMatern(*parameters) for parameters in SCENES[name])
    labels = standard_regions(shape) if regions is None else as_regions(regions, shape)
    count = len(kernels) if regions is None else int(labels.max()) + 1
    local = [kernels[k % len(kernels)] for k in range(count)]
    truth = Covariance(shape, shared=shared, local=local, regions=labels).sample(rng=generator)
    return Scene(shared, local, labels, observed_pixels(shape, gaps, generator), truth)


def make_element_map(shape: Pair = (80, 120), *, rng: Seed = 0) -> ElementMap:
    """Simulate an X-ray fluorescence scan of a mineral grain with a rim, in a grainy matrix.

    In each of the three regions, the logarithms of arsenic and of manganese follow that of iron
    with a slope of their own, and have a texture of their own. Iron has no noise.

    Parameters
    ----------
    shape : (rows, columns)
    rng : int or numpy.random.Generator

    Returns
    -------
    scan
        `maps` is a dict of positive intensities for "Fe", "As" and "Mn", and `spacing` the size of
        a pixel in µm. `regions` is 0 in the matrix, 1 in the rim and 2 in the core. `slopes` has,
        for "As" and "Mn", the true slope on log Fe in each region.

    Examples
    --------
    >>> scan = make_element_map()
    >>> print(list(scan.maps), scan.slopes["As"])
    ['Fe', 'As', 'Mn'] [0.2 1.  0.5]
    """
    shape, generator = Geometry.of(shape).shape, as_generator(rng)
    regions = _grain(shape)
    iron = _draw(shape, QuasiMatern(0.15, 2, 1), generator)
    texture = Covariance(shape, shared=QuasiMatern(0.01, 6, 1), local=_TEXTURES, regions=regions)
    maps = {"Fe": np.exp(_IRON[regions] + iron)}
    for element, lines in _LINES.items():
        explained = lines[regions, 0] + lines[regions, 1] * iron
        maps[element] = np.exp(explained + texture.sample(rng=generator))
    slopes = {element: lines[:, 1].copy() for element, lines in _LINES.items()}
    return ElementMap(maps, regions, slopes, 2.0)


def make_time_stack(shape: tuple[int, int, int] = (8, 60, 90), *, rng: Seed = 0) -> TimeStack:
    """Simulate land temperatures in °C on uneven dates, each with clouds over 30% of it.

    The dates share the pattern of the ground, at a strength that varies. Each adds weather that is
    smooth in space and lasts a few days, and noise.

    Parameters
    ----------
    shape : (dates, rows, columns)
    rng : int or numpy.random.Generator

    Returns
    -------
    stack
        `y` has NaN under the clouds, `truth` is the same without clouds, and `times` has the dates.

    Examples
    --------
    >>> stack = make_time_stack((4, 30, 40))
    >>> print(stack.y.shape, stack.times[0])
    (4, 30, 40) 2020-06-01
    """
    if np.shape(shape) != (3,):
        raise ValueError(f"shape is {shape!r}, but must be (dates, rows, columns).")
    count, grid = as_count(shape[0], "the number of dates"), Geometry.of(shape[1:]).shape
    generator = as_generator(rng)
    days = np.cumsum([0, *generator.integers(1, 5, count - 1)])
    relief, cover = (_draw(grid, QuasiMatern(1, length, 1), generator) for length in (6, 2))
    ground = 1.5 * relief + 1.5 * np.tanh(4 * cover)  # Cool woods and warm fields meet sharply.
    front = QuasiMatern(1, 10, 1.5)
    weather, layers = _draw(grid, front, generator), []
    for day, kept in zip(days, np.exp(-np.diff(days, prepend=0) / 3), strict=True):
        weather = kept * weather + np.sqrt(1 - kept**2) * _draw(grid, front, generator)
        season = 18 + 8 * np.cos(2 * np.pi * (day - 50) / 365)
        noise = generator.normal(0, 0.15, grid)
        layers.append(season + generator.uniform(0.7, 1.3) * ground + weather + noise)
    truth = np.stack(layers)
    observed = np.stack([observed_pixels(grid, "clouds", generator) for _ in days])
    return TimeStack(np.where(observed, truth, np.nan), truth, np.datetime64("2020-06-01") + days)


def load_terrain(*, rng: Seed = 0) -> Terrain:
    """A real terrain model of 344 × 403 pixels, with simulated voids in a tenth of it.

    It shows the ridges at the Jacksboro fault in Tennessee. The heights are among Matplotlib's
    sample data, so this needs the extra `plot`.

    Parameters
    ----------
    rng : int or numpy.random.Generator
        Places the voids.

    Returns
    -------
    terrain
        `y` has the heights in metres, with NaN in the voids, and `truth` is the same without voids.
        `spacing` is (dy, dx) in metres; north is up, so dy is negative.
    """
    cbook = require("matplotlib.cbook", "plot")
    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as archive:
        truth = archive["elevation"].astype(float)
    field = _draw(truth.shape, QuasiMatern(1, 3, 2), as_generator(rng))
    # A pixel is 3 seconds of arc, at 36.6° north.
    return Terrain(np.where(field > np.quantile(field, 0.9), np.nan, truth), truth, (-92.5, 74.6))


def _draw(shape: Pair, kernel: QuasiMatern, generator: np.random.Generator) -> Array:
    return Covariance(shape, shared=kernel).sample(rng=generator)


def _grain(shape: Pair) -> Labels:
    """The matrix (0) around a lumpy grain, which has a rim (1) and a core (2)."""
    u = (np.arange(shape[0])[:, None] + 0.5) / shape[0] - 0.5
    v = (np.arange(shape[1]) + 0.5) / shape[1] - 0.5
    radius, angle = np.hypot(u, v), np.arctan2(u, v)
    grain = radius < 0.39 + 0.03 * np.sin(3 * angle) + 0.015 * np.cos(5 * angle)
    core = radius < 0.23 + 0.03 * np.cos(2 * angle + 1)
    return grain.astype(np.int32) + core


def __dir__() -> list[str]:
    return __all__
