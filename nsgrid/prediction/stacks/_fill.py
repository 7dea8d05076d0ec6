"""Decide how each layer of a stack is filled, and describe that."""

import copy
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsgrid._data.geometry import Geometry
from nsgrid._data.labels import fill_from_nearest
from nsgrid._data.periodic import Wraps
from nsgrid._util.checks import Array, Mask
from nsgrid._util.progress import Report, part_of, silent
from nsgrid.estimation import Regression, check_enough_pixels, has_variation
from nsgrid.linalg import Layout
from nsgrid.prediction._bounds import UNBOUNDED, Bounds, bounded
from nsgrid.prediction._cutout import Cutout
from nsgrid.prediction._layer import LayerFill, count_wild, fill_layer
from nsgrid.prediction._wild import wild_in_stack
from nsgrid.prediction.stacks._between import interpolate
from nsgrid.prediction.stacks._together import LAYER_REACH, Joined, Together, nearest, scaling_of

# A layer needs this many pixels, beyond its covariates, for a kernel and slopes of its own.
_LEAST_PIXELS = 20
# Where the other layers leave more than this share of kriging's variance, the slower fill of a
# single image is worth its time.
_LITTLE_HELP = 0.75
# Where they leave all of it, what they add to that fill may be noise, and shrinks by this share.
_DOUBT = 0.35
# A layer is interpolated in time from this many others.
_DONORS = LAYER_REACH
_MOST_SHOWN_LAYERS, _MOST_SHOWN_HELPERS = 40, 3


@dataclass(frozen=True, eq=False)
class StackFill:
    """`mean` and `std` list the targets."""

    mean: Array
    std: Array
    description: str
    converged: bool


def fill_layers(
    stack: Array,
    covariates: dict[str, Array],
    wanted: Mask,
    *,
    times: Array | None,
    names: Sequence[str],
    spacing: tuple[float, float],
    wraps: Wraps,
    bounds: Bounds,
    rng: np.random.Generator,
    threads: int,
    report: Report,
) -> StackFill:
    """As `fill_layer`, for a stack. Each covariate is a grid or a stack."""
    times = np.arange(len(stack), dtype=float) if times is None else times
    filler = _Filler(stack, covariates, wanted, times, spacing, wraps, threads)
    filler.fill_together(copy.deepcopy(rng), part_of(report, 0, 0.7))
    filler.fill_alone(rng, part_of(report, 0.7, 0.98))
    filler.fill_between(part_of(report, 0.98, 1))
    report("Done", 1)
    targets = np.isnan(stack) & wanted
    mean, std = bounded(filler.mean[targets], filler.std[targets], bounds)
    return StackFill(mean, std, filler.describe(names), filler.converged)


class _Filler:
    """Its steps write to `mean` and `std`, in turn."""

    def __init__(
        self,
        stack: Array,
        covariates: dict[str, Array],
        wanted: Mask,
        times: Array,
        spacing: tuple[float, float],
        wraps: Wraps,
        threads: int,
    ) -> None:
        self._stack, self._covariates, self._times = stack, covariates, times
        self._spacing, self._wraps, self._threads = spacing, wraps, threads
        self._observed = ~np.isnan(stack)
        self._asked = (wanted & ~self._observed).any(axis=(1, 2))
        self.mean, self.std = stack.copy(), np.zeros(stack.shape)

        counts = self._observed.sum(axis=(1, 2))
        rich = counts >= min(_LEAST_PIXELS + len(covariates), counts.max())
        order = np.argsort(times, kind="stable")
        #: The layers that have enough pixels, by time; and for the others, those to go by.
        self._rich = order[rich[order]]
        self._donors: dict[int, np.ndarray] = {}
        self._wanted = wanted.copy()
        for i in np.flatnonzero(~rich & self._asked).tolist():
            place = int(np.searchsorted(times[self._rich], times[i]))
            self._donors[i] = self._rich[nearest(times[self._rich], times[i], place, _DONORS)]
            self._wanted[self._donors[i]] |= wanted[i] | self._observed[i]
        self._targets = self._wanted & ~self._observed
        self._joined: dict[int, Joined] = {}
        self._alone: dict[int, bool] = {}
        self._n_wild = 0

    @property
    def converged(self) -> bool:
        """Whether any model's search did."""
        flags = [*self._alone.values(), *(each.converged for each in self._joined.values())]
        return any(flags) or not flags

    def fill_together(self, rng: np.random.Generator, report: Report) -> None:
        layers = [i for i in self._rich.tolist() if self._varies(i)]
        if len(layers) < 2 or not self._targets[layers].any():
            return
        stack, targets = self._stack[layers], self._targets[layers]
        wild = wild_in_stack(stack)
        stack[wild], self._n_wild = np.nan, int(np.count_nonzero(wild))
        seen, asked = (np.logical_or.reduce(masks) for masks in (~np.isnan(stack), targets))
        cutout = Cutout.around(seen, asked, self._wraps)
        stack, cut = cutout.take(stack), cutout.take(targets)

        def design(k: int) -> Array:
            grids, observed = [np.ones(stack.shape[1:])], ~np.isnan(stack[k])
            for grid in map(cutout.take, self._covariates_of(layers[k]).values()):
                if np.ptp(grid[observed]) > 0:
                    centre, scale = scaling_of(grid[observed])
                    grids.append((grid - centre) / scale)
            return np.array(grids)

        together = Together(
            stack,
            self._times[layers],
            design,
            cutout.take(self._wanted[layers] & ~wild),
            Geometry.of(stack.shape[1:], self._spacing, 2),
            self._each,
        )
        for k, found in together.fill(cut, rng, report).items():
            grids = np.zeros((4, *cut[k].shape))
            grids[:, cut[k]] = found.mean, found.std, found.alone, found.unexplained
            mean, std, alone, unexplained = cutout.put(grids)[:, targets[k]]
            helpers = [layers[j] for j in found.helpers]
            i = layers[k]
            self._joined[i] = Joined(
                mean, std, alone, unexplained, found.blend, helpers, found.converged
            )
            self.mean[i, targets[k]], self.std[i, targets[k]] = mean, std

    def fill_alone(self, rng: np.random.Generator, report: Report) -> None:
        """Add the fill of a single image, as far as the other layers leave room for it."""
        layers = [
            i
            for i in self._rich.tolist()
            if self._targets[i].any()
            and (i not in self._joined or self._joined[i].unexplained.mean() > _LITTLE_HELP)
        ]

        def alone(i: int) -> LayerFill:
            return fill_layer(
                self._stack[i],
                self._covariates_of(i),
                self._wanted[i],
                spacing=self._spacing,
                wraps=self._wraps,
                bounds=UNBOUNDED,
                rng=copy.deepcopy(rng),
                threads=max(self._threads // len(layers), 1),
                report=silent,
            )

        for i, single in self._each(alone, layers, "Filling layers alone", report).items():
            mean, std, self._alone[i] = single.mean, single.std, single.converged
            if joined := self._joined.get(i):
                share = joined.unexplained
                added = joined.mean + share * (mean - joined.alone) - mean
                mean = mean + (1 - _DOUBT * share**2) * added
                std = np.sqrt((1 - share / 2) * joined.std**2 + share**2 / 2 * std**2)
            self.mean[i, self._targets[i]], self.std[i, self._targets[i]] = mean, std

    def fill_between(self, report: Report) -> None:
        def between(i: int) -> None:
            donors, targets = self._donors[i], self._targets[i]
            layers = self.mean[donors]
            mean, std = interpolate(
                layers,
                self.std[donors] ** 2,
                self._times[donors],
                self._times[i],
                self._stack[i],
                ~np.isnan(layers).any(axis=0),
            )
            self.mean[i, targets], self.std[i, targets] = mean[targets], std[targets]

        self._each(between, self._donors, "Interpolating in time", report)

    def describe(self, names: Sequence[str]) -> str:
        lines = [self._line(i, names) for i in np.flatnonzero(self._asked).tolist()]
        head = f"Filled {len(lines):,} of {len(names):,} layers"
        head += f", about a regression on {', '.join(self._covariates)}" * bool(self._covariates)
        if (more := len(lines) - _MOST_SHOWN_LAYERS) > 0:
            lines[_MOST_SHOWN_LAYERS:] = [f"  ... and {more:,} more"]
        if self._joined:
            lines.append("The errors are RMSEs on hidden pixels, over that of kriging one layer.")
        if self._donors:
            lines.append(
                f"Layers with next to no pixels, which may err as a whole: {len(self._donors)}."
            )
        if self._n_wild:
            lines.append(f"{count_wild(self._n_wild)}.")
        return "\n".join([f"{head}:", *lines])

    def _line(self, i: int, names: Sequence[str]) -> str:
        if i in self._donors:
            how = "interpolated between the layers around it"
        elif joined := self._joined.get(i):
            helpers = ", ".join(names[j] for j in joined.helpers[:_MOST_SHOWN_HELPERS])
            how = f"error {joined.blend.gain:.2f}, most from {helpers}"
            how += ", and filled alone too" * (i in self._alone)
        else:
            how = "filled alone"
        return f"  {names[i]} ({1 - self._observed[i].mean():.1%} gaps): {how}"

    def _covariates_of(self, i: int) -> dict[str, Array]:
        """Without gaps, and less those that are constant in this layer."""
        grids = {k: grid[i] if grid.ndim == 3 else grid for k, grid in self._covariates.items()}
        return {
            name: fill_from_nearest(grid, np.isnan(grid))
            for name, grid in grids.items()
            if np.ptp(grid[self._observed[i]]) > 0
        }

    def _varies(self, i: int) -> bool:
        layout = Layout(Geometry.of(self._stack.shape[1:], self._spacing), self._observed[i])
        grids = self._covariates_of(i)
        check_enough_pixels(layout, "global", len(grids), estimated=True)
        enough = layout.n_observed >= _LEAST_PIXELS + len(grids)
        return enough and has_variation(self._stack[i], Regression(layout, grids, "global"))

    def _each(
        self, work: Callable[[int], Any], layers: Iterable[int], stage: str, report: Report
    ) -> dict[int, Any]:
        """Layers are independent within a step, so threads change no result."""
        layers, results = list(layers), {}
        pool = ThreadPoolExecutor(self._threads)
        try:
            done = pool.map(work, layers) if self._threads > 1 else map(work, layers)
            for n, i in enumerate(layers):
                report(stage, n / len(layers))
                results[i] = next(done)
        finally:
            pool.shutdown(cancel_futures=True)
        return results
