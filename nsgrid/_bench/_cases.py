"""What can be measured, and how one case is."""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import nsgrid
from nsgrid._bench._baseline import Baseline, unit_of_time
from nsgrid._bench._child import in_child, peak_memory
from nsgrid._bench._timing import Prepare, time_runs
from nsgrid._data.geometry import Pair
from nsgrid._result import parts_of
from nsgrid._util.checks import Array, Labels
from nsgrid._util.memory import BYTES_PER_PIXEL, check_memory
from nsgrid.datasets import Scene, make_scene

WORKS = ("product", "setup", "apply", "solve", "setup+solve", "fit", "fit-auto", "predict")
HAS_BASELINE = ("product", "solve", "setup+solve")
_RTOL = 1e-6

Facts = dict[str, Any]
#: The work, and what to say of its result.
Job = tuple[Prepare, Callable[[Any], Facts]]


@dataclass(frozen=True)
class Case:
    work: str
    shape: Pair
    #: Three are the standard regions, unless `compact`. Any other number are always compact.
    regions: int = 3
    gaps: str = "none"
    threads: int = 1
    scene: str = "medium"
    #: "nsgrid", or "scipy" for the baseline.
    library: str = "nsgrid"
    preconditioner: str = "vecchia"
    compact: bool = False

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def baseline(self) -> "Case":
        """The same work in SciPy, which has one thread and g2."""
        place = self.work, self.shape, self.regions, self.gaps
        return Case(*place, 1, self.scene, "scipy", "g2", self.compact)


@dataclass(frozen=True)
class Measurement:
    case: Case
    times: list[float]
    #: The seconds in 1 U, timed in the same process straight after the work.
    unit: float
    #: Of the whole process, with the interpreter and the data.
    peak_bytes: int | None
    #: Iterations, convergence and accuracy.
    facts: Facts

    @property
    def seconds(self) -> float:
        return float(np.median(self.times))

    @property
    def spread(self) -> float | None:
        """The interquartile range of the times, as a share of their median."""
        low, high = np.quantile(self.times, [0.25, 0.75])
        return float(high - low) / self.seconds if len(self.times) > 1 else None

    @property
    def units(self) -> float:
        return self.seconds / self.unit


def measure(case: Case, repeats: int = 5) -> Measurement:
    """Time a case in a process of its own, which receives the scene ready-made."""
    compact = case.compact or case.regions != 3
    scene = _scene(case.scene, case.shape, case.gaps, case.regions if compact else None)
    return in_child(measure_here, case, scene, repeats, threads=case.threads)


def measure_here(case: Case, scene: Scene, repeats: int) -> Measurement:
    prepare, inspect = (_scipy_job if case.library == "scipy" else _nsgrid_job)(case, scene)
    times, result = time_runs(prepare, repeats)
    peak, facts = peak_memory(), inspect(result)
    convolve = unit_of_time(case.shape)
    unit = float(np.median(time_runs(lambda: convolve, 7)[0]))
    return Measurement(case, times, unit, peak, facts)


@functools.lru_cache(maxsize=1)
def _scene(name: str, shape: Pair, gaps: str, n_compact: int | None) -> Scene:
    what = f"Simulating a {shape[0]}×{shape[1]} grid"
    check_memory(BYTES_PER_PIXEL["scene"] * math.prod(shape), what, "Choose a smaller size.")
    regions = None if n_compact is None else compact_regions(shape, n_compact)
    return make_scene(name, shape, gaps=gaps, regions=regions)


def compact_regions(shape: Pair, count: int) -> Labels:
    """The Voronoi cells of `count` points: bands of nearly square cells, slightly disturbed."""
    bands = min(max(round(math.sqrt(count * shape[0] / shape[1])), 1), count)
    sizes = [len(band) for band in np.array_split(np.arange(count), bands)]
    rng = np.random.default_rng(count)
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    labels, nearest = np.zeros(shape, np.int32), np.full(shape, np.inf)
    cells = [(band, place, size) for band, size in enumerate(sizes) for place in range(size)]
    for label, (band, place, size) in enumerate(cells):
        down, across = rng.uniform(0.35, 0.65, 2)
        row, column = (band + down) / bands * shape[0], (place + across) / size * shape[1]
        distance = (rows + 0.5 - row) ** 2 + (columns + 0.5 - column) ** 2
        labels[distance < nearest] = label
        np.minimum(nearest, distance, out=nearest)
    if len(np.unique(labels)) < count:
        raise ValueError(
            f"A {shape[0]}×{shape[1]} grid has no room for {count} compact regions. "
            "Choose fewer, or a larger size."
        )
    return labels


def _nothing(result: Any) -> Facts:
    return {}


def _of_solve(scene: Scene, x: Array, iterations: int) -> Facts:
    """Both libraries' answers are judged by the baseline's product."""
    b = scene.truth[scene.observed]
    residual = float(np.linalg.norm(b - Baseline(scene) @ x) / np.linalg.norm(b))
    return {"iterations": iterations, "residual": residual, "converged": residual <= 1.001 * _RTOL}


def _scipy_job(case: Case, scene: Scene) -> Job:
    b = scene.truth[scene.observed]
    if case.work == "setup+solve":
        return lambda: lambda: Baseline(scene).solve(b, _RTOL), lambda r: _of_solve(scene, *r)
    K = Baseline(scene)
    if case.work == "product":
        return lambda: lambda: K @ b, _nothing
    K.g2(b)
    return lambda: lambda: K.solve(b, _RTOL), lambda r: _of_solve(scene, *r)


def _nsgrid_job(case: Case, scene: Scene) -> Job:
    if case.work in ("fit", "fit-auto"):
        return _fit_job(case, scene)
    if case.work == "predict":
        return _predict_job(case, scene)
    b, name = scene.truth[scene.observed], case.preconditioner
    build = functools.partial(scene.covariance, threads=case.threads)
    solve = functools.partial(nsgrid.pcg, b=b, preconditioner=name, rtol=_RTOL)

    def of_solve(solution: Any) -> Facts:
        return _of_solve(scene, solution.x, solution.iterations)

    if case.work == "setup":
        return lambda: functools.partial(build().preconditioner, name), _nothing
    if case.work == "setup+solve":
        return lambda: lambda: solve(build()), of_solve
    K = build()
    if case.work == "product":
        return lambda: lambda: K @ b, _nothing
    M = K.preconditioner(name)
    if case.work == "apply":
        return lambda: lambda: M @ b, _nothing
    return lambda: lambda: solve(K), of_solve


def _fit_job(case: Case, scene: Scene) -> Job:
    y, regions = scene.y, scene.regions if case.work == "fit" else "auto"

    def inspect(fit: nsgrid.Fit) -> Facts:
        facts = {
            "iterations": parts_of(fit).estimate.evaluations,
            "converged": fit.converged,
            "log_likelihood": fit.log_likelihood,
        }
        if case.work == "fit-auto":
            facts["n_regions"] = int(fit.regions.max()) + 1
            facts["rand_index"] = nsgrid.rand_index(fit.regions, scene.regions)
        return facts

    return lambda: lambda: nsgrid.fit(y, regions=regions, threads=case.threads), inspect


def _predict_job(case: Case, scene: Scene) -> Job:
    fit = nsgrid.fit(
        scene.y, regions=scene.regions, shared=scene.shared, local=scene.local, threads=case.threads
    )

    def inspect(prediction: tuple[Array, Array]) -> Facts:
        if scene.observed.all():
            return {}
        error, std = (prediction[0] - scene.truth)[~scene.observed], prediction[1][~scene.observed]
        return {
            "rmse": float(np.sqrt(np.mean(error**2))),
            "coverage": float(np.mean(np.abs(error) <= 1.96 * std)),
        }

    # A copy has nothing cached from the last run.
    return lambda: copy.deepcopy(fit).predict, inspect
