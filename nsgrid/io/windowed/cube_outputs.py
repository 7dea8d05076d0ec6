"""The mean and the std of a stack: two files for all its layers, or two for each of its sources."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nsgrid._util.checks import Array
from nsgrid.io._alignment import View
from nsgrid.io._grid import Grid, Sink, Window, blank, layers_of, whole
from nsgrid.io._outputs import check_output, output_suffix, outputs, std_of, std_path
from nsgrid.io._sources import output_names
from nsgrid.io.formats import format_by_suffix
from nsgrid.io.windowed.cubes import Cube, runs
from nsgrid.io.windowed.sinks import check_sinks, sink_suffix


@dataclass(frozen=True, eq=False)
class Target:
    """The file of a mean, and which of the cube's layers it holds."""

    path: Path
    header: Grid
    layers: range
    #: From the file's order of pixels to the cube's.
    view: View

    @property
    def files(self) -> tuple[Path, Path]:
        return self.path, std_path(self.path)


def plan_targets(cube: Cube, path: Path, inputs: Iterable[Path], tiled: bool) -> list[Target]:
    """A path without a format's suffix is a folder, if the cube has several sources.

    It raises now what writing would raise later.
    """
    inputs = [*cube.paths, *inputs]
    if len(cube.parts) == 1 or format_by_suffix(path):
        targets = [Target(path, cube.plane.header, range(len(cube.layers)), View())]
    else:
        names = output_names([part.raster.source[0] for part in cube.parts if part.raster.source])
        targets = []
        for name, part in zip(names, cube.parts, strict=True):
            header = part.raster.header
            suffix = sink_suffix(header.path or path) if tiled else output_suffix(header)
            targets.append(Target(path / f"{name}{suffix}", header, part.layers, part.raster.view))
    # Finding every input's side-cars for every output would take a time that is quadratic.
    resolved = {each.resolve(): each for each in inputs}
    for target in targets:
        near = [resolved[p] for f in target.files if (p := f.resolve()) in resolved]
        guarded = inputs if target is targets[0] else near
        if tiled:
            check_sinks(target.path, guarded)
        for each in target.files:
            check_output(each, target.header, guarded)
    return targets


def write_cube(targets: Sequence[Target], mean: Array, std: Array, dtype: str | None) -> None:
    with cube_sink(targets, dtype, None) as sink:
        window = whole(Grid(mean[0]))
        for target in targets:
            own = slice(target.layers.start, target.layers.stop)
            sink.write(target.layers, window, (mean[own], std[own]))


def write_layers(path: Path, values: Array, cube: Cube, name: str, dtype: str | None) -> None:
    """Another quantity, such as residuals, with the cube's layers and place."""
    header = replace(cube.plane.header, name=name, values=blank(cube.plane.shape))
    with outputs({path: header}, dtype, None, cube.paths) as (sink,):
        sink((slice(0, len(values)), *whole(header)), values)


class CubeSink:
    """It opens a target's files when their first values come, and closes them after their last.

    So few are open at once, and each pair appears whole or not at all.
    """

    def __init__(self, targets: Sequence[Target], dtype: str | None, side: int | None) -> None:
        self._targets, self._dtype, self._side = targets, dtype, side
        self._open: dict[Target, tuple[contextlib.ExitStack, list[Sink]]] = {}
        self._awaited = {t: len(t.layers) * math.prod(t.header.values.shape) for t in targets}

    def write(self, layers: Sequence[int], window: Window, blocks: Sequence[Array]) -> None:
        """The blocks are the mean and the std, in these rising layers."""
        for target in self._targets:
            if layers[-1] < target.layers.start or target.layers.stop <= layers[0]:
                continue
            for run in runs([i for i in layers if i in target.layers]):
                first = layers.index(run.start)
                own = slice(first, first + run.stop - run.start)
                self._store(target, run, window, [block[own] for block in blocks])

    def _store(self, target: Target, run: slice, window: Window, blocks: list[Array]) -> None:
        header, start = replace(target.header, values=blank(target.header.values.shape)), run.start
        if target not in self._open:
            stack = contextlib.ExitStack()
            headers = dict(zip(target.files, (header, std_of(header)), strict=True))
            sinks = stack.enter_context(outputs(headers, self._dtype, self._side))
            self._open[target] = stack, sinks
        own = slice(start - target.layers.start, run.stop - target.layers.start)
        for sink, block in zip(self._open[target][1], blocks, strict=True):
            store = target.view.inverse().storing(sink, header.values.shape)
            if layers_of(header):
                store((own, *window), np.asarray(block, float))
            else:
                store(window, np.asarray(block[0], float))
        self._awaited[target] -= blocks[0].size
        if not self._awaited[target]:
            self._open.pop(target)[0].close()

    def abandon(self, error: BaseException) -> None:
        while self._open:
            with contextlib.suppress(Exception):
                self._open.popitem()[1][0].__exit__(type(error), error, error.__traceback__)


@contextlib.contextmanager
def cube_sink(targets: Sequence[Target], dtype: str | None, side: int | None) -> Iterator[CubeSink]:
    sink = CubeSink(targets, dtype, side)
    try:
        yield sink
    except BaseException as error:
        sink.abandon(error)
        raise
