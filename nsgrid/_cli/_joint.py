"""--joint: all the layers of all the sources as one stack, in memory or in tiles."""

import argparse
import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import nsgrid
from nsgrid._cli import _fill, _fit
from nsgrid._cli._console import Report
from nsgrid._cli._figures import can_draw, drawing
from nsgrid._cli._options import periodic, progress, whole_number
from nsgrid._cli._sources import for_source, split
from nsgrid._cli._stacks import Sources, StackInputs, open_sources, read_stack
from nsgrid._cli._tiled import Connect
from nsgrid._data.transforms import describe_knee
from nsgrid._plots import draw_filling
from nsgrid._util.atomic import check_writable
from nsgrid._util.checks import Array
from nsgrid.distributed import TILE, WINDOW, CubeFill
from nsgrid.io import SeveralImagesError, Target, cube_sink, plan_targets, spelt, write_cube
from nsgrid.linalg import check_layer_count
from nsgrid.prediction import as_bounds, count_outside, in_data_units, report_outside

COMMANDS = ("fit", "fill")


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("a stack of dates or bands")
    group.add_argument(
        "--joint",
        action="store_true",
        help="take all bands, layers or variables of all sources as one stack, whose layers inform "
        "each other",
    )
    if command != "fill":
        parser.set_defaults(times=None)
        return
    group.add_argument(
        "--times",
        metavar="T,T,...|none",
        help="a number or a date for each layer (those of the time axis, or the dates in names)",
    )
    group.add_argument(
        "--window",
        type=whole_number(1),
        metavar="N",
        help=f"with --joint and --tile: the layers that a task fills ({WINDOW})",
    )


def is_wanted(options: argparse.Namespace) -> bool:
    """It refuses the options that mean nothing without --joint, or with it."""
    if options.command not in COMMANDS:
        return False
    filling = options.command == "fill"
    if filling and not options.joint and (options.times or options.window):
        raise ValueError("--times and --window are for a stack. Add --joint.")
    if options.joint and options.layers:
        raise ValueError(
            "--layers does each layer alone, and --joint does them together. Pass only one."
        )
    if filling and options.joint and options.regions:
        raise ValueError("--regions is for one image in tiles. Leave it out with --joint.")
    return bool(options.joint)


@contextlib.contextmanager
def suggested(options: argparse.Namespace) -> Iterator[None]:
    """Where the source turns out to be a stack, the error says how to take all of it."""
    try:
        yield
    except SeveralImagesError as error:
        if options.command not in COMMANDS or error.nested:
            raise
        if not str(error).startswith(f"{split(options.source)[0]}:"):
            raise
        raise ValueError(
            f"{error} (or add --joint to {options.command} them together, or --layers for each "
            "alone)."
        ) from None


def run(options: argparse.Namespace, connect: Connect | None) -> Report:
    """Without `connect`, in this process."""
    if options.command == "fit":
        return _fit_whole(options, connect)
    _fill.check_has_work(options)
    sources = open_sources(options)
    targets, cube = [], sources.cube
    if options.output:
        targets = plan_targets(cube, options.output, sources.paths, tiled=connect is not None)
    if connect is None:
        report = _fill_whole(sources, targets, options)
    else:
        report = _fill_in_tiles(sources, targets, options, connect)
    times = None if cube.layers.times is None else spelt(cube.layers.times)
    facts = {"source": sources.name, "shape": cube.shape, "layers": cube.names, "times": times}
    order = "without times, so taken in their order"
    if times and (numbers := cube.times) is not None:
        order = f"from {times[numbers.argmin()]} to {times[numbers.argmax()]}"
    head = "{:,} layers of {} x {} pixels, {}.".format(*cube.shape, order)
    return replace(report, text=f"{head}\n{report.text}", facts=facts | report.facts)


def _fit_whole(options: argparse.Namespace, connect: Connect | None) -> Report:
    if connect is not None:
        raise ValueError(
            "fit --joint works on the whole stack in one process, but an option of the cluster's "
            "is given. Leave it out, or fit the layers one by one with --layers."
        )
    sources = open_sources(options)
    check_layer_count(sources.cube.shape[0], "Name the layers that matter as sources.")
    inputs, options = read_stack(sources, options), for_source(options, options.source)
    return _fit.fit_and_report(sources.name, inputs, options.output, options)


def _fill_whole(sources: Sources, targets: list[Target], options: argparse.Namespace) -> Report:
    files = [path for target in targets for path in target.files]
    figure = _figure_path(targets, sources, options)
    inputs = read_stack(sources, options, keep_zeros=True)
    settings = _fill.settings_of(inputs, options)
    settings["times"] = inputs.cube.times
    gaps = np.isnan(inputs.y)
    report = Report("", {"n_gaps": gaps.sum()})
    if targets:
        filled = nsgrid.fill(inputs.named, **settings)
        mean, std = _from_logarithms(inputs, *filled, options) if inputs.log else filled
        write_cube(targets, mean, std, options.dtype)
        if figure:
            _draw(figure, inputs, mean, std)
            files.append(figure)
        notes = [filled.description, *map(describe_knee, set(inputs.knees) - {0})][:2]
        count = int(np.count_nonzero(gaps & ~np.isnan(mean)))
        report = _report(int(gaps.sum()), count, gaps.size, "\n".join(notes), filled.converged)
    if options.check:
        scores, line = _fill.check(inputs.named, settings, inputs.log)
        text = f"{report.text}\n{line}".strip()
        report = replace(report, text=text, facts=report.facts | {"check": scores})
    return replace(report, files=files)


def _report(n_gaps: int, n_filled: int, size: int, model: str, converged: bool) -> Report:
    facts = {"n_gaps": n_gaps, "converged": bool(converged), "n_filled": n_filled, "model": model}
    return Report(f"Filled {n_filled:,} of {size:,} pixels.\n{model}", facts, converged=converged)


def _from_logarithms(
    inputs: StackInputs, mean: Array, std: Array, options: argparse.Namespace
) -> tuple[Array, Array]:
    bounds = as_bounds(options.bounds)
    report_outside(count_outside(inputs.measured, bounds), bounds)
    for i, knee in enumerate(inputs.knees):
        mean[i], std[i] = in_data_units(mean[i], std[i], knee, bounds)
    return inputs.with_data(mean), std


def _figure_path(
    targets: list[Target], sources: Sources, options: argparse.Namespace
) -> Path | None:
    if not targets or not can_draw(options.figure):
        return None
    output: Path = options.output
    name = f"figure.{options.figure}"
    path = output / name if len(targets) > 1 else output.with_name(f"{output.stem}_{name}")
    check_writable(path, sources.paths)
    return path


def _draw(path: Path, inputs: StackInputs, mean: Array, std: Array) -> None:
    """The layer that shows most: it has both many measured pixels and many filled ones."""
    measured = ~np.isnan(inputs.measured)
    shown = (measured.sum(axis=(1, 2)) + 1) * (~measured & ~np.isnan(mean)).sum(axis=(1, 2))
    i, cube = int(shown.argmax()), inputs.cube
    name = " ".join(dict.fromkeys([inputs.unlogged.name, cube.names[i]]))
    grid = replace(
        inputs.unlogged, values=inputs.measured[i], name=name, units=cube.layers.units[i]
    )
    with drawing(path) as figure:
        draw_filling(figure, grid, mean[i], std[i])


def _fill_in_tiles(
    sources: Sources, targets: list[Target], options: argparse.Namespace, connect: Connect
) -> Report:
    work = CubeFill.of(
        sources.cube,
        sources.covariates,
        sources.where,
        tile=options.tile or TILE,
        window=options.window or WINDOW,
        halo=options.halo,
        periodic=periodic(options),
        spacing=options.spacing,
        bounds=options.bounds,
        rng=options.seed,
        log=options.log,
    )
    with (
        connect(options, work.n_blocks) as (client, threads),
        cube_sink(targets, options.dtype, work.tiling.side) as sink,
    ):
        tally = work.run(client, threads, sink.write, progress(options))
    size = int(np.prod(sources.cube.shape))
    report = _report(tally.n_gaps, tally.n_filled, size, work.describe(tally), tally.converged)
    facts: dict[str, Any] = report.facts | {"tile": work.tiling.side, "window": work.window}
    return replace(report, facts=facts, files=[path for each in targets for path in each.files])
