"""Fill the gaps of an image, and give each filled pixel a standard deviation."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import nsgrid
from nsgrid._cli._console import Report, print_report
from nsgrid._cli._figures import can_draw, drawing
from nsgrid._cli._inputs import Inputs, read_inputs
from nsgrid._cli._options import (
    add_bounds_argument,
    add_dtype_argument,
    add_figure_argument,
    add_input_arguments,
    add_run_arguments,
    progress,
)
from nsgrid._data.periodic import as_periodic
from nsgrid._data.transforms import describe_knee
from nsgrid._plots import draw_filling
from nsgrid._util.atomic import check_writable
from nsgrid._util.checks import Array
from nsgrid.io import check_output, std_path
from nsgrid.prediction import (
    Bounds,
    as_bounds,
    count_outside,
    in_data_units,
    report_evident_bounds,
    report_outside,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_run_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="the filled image, such as out.tif; out_std.tif and out_figure.png go beside it",
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="hide gap-shaped parts of the data, fill them, and report the errors and coverage",
    )
    add_bounds_argument(parser)
    add_dtype_argument(parser)
    add_figure_argument(parser)


def check_has_work(options: argparse.Namespace) -> None:
    if options.output is None and not options.check:
        raise ValueError("fill has nothing to do. Pass -o, --check, or both.")


def run(options: argparse.Namespace) -> int:
    check_has_work(options)
    return print_report(fill_source(options.source, options.output, options), options.json)


def fill_source(source: str, path: Path | None, options: argparse.Namespace) -> Report:
    """Read one image, fill it into `path` if there is one, and run the check if it is asked for."""
    inputs = read_inputs(source, options, keep_zeros=True)
    files = {} if path is None else _plan_files(path, inputs, options)
    settings = settings_of(inputs, options)
    gaps = np.isnan(inputs.y)
    facts: dict[str, Any] = {"source": source, "shape": gaps.shape, "n_gaps": gaps.sum()}
    lines, converged = [], True
    if files:
        filled = nsgrid.fill(inputs.y, **settings)
        mean, std = (
            _from_logarithms(inputs, *filled, as_bounds(options.bounds)) if inputs.log else filled
        )
        converged = filled.converged
        _write_files(files, inputs, mean, std)
        count = np.count_nonzero(gaps & ~np.isnan(mean))
        facts |= {"converged": bool(converged), "n_filled": count, "model": filled.description}
        lines += [f"Filled {count:,} of {gaps.size:,} pixels.", filled.description]
        lines += [describe_knee(inputs.knee)] if inputs.knee else []
    if options.check:
        facts["check"], line = check(inputs.y, settings, inputs.log)
        lines.append(line)
    return Report("\n".join(lines), facts, list(files.values()), converged=converged)


def settings_of(inputs: Inputs, options: argparse.Namespace) -> dict[str, Any]:
    """The options of `nsgrid.fill`."""
    return {
        "covariates": inputs.covariates or None,
        "where": inputs.where,
        "bounds": (None, None) if inputs.log else options.bounds,
        "periodic": as_periodic(inputs.wraps),
        "spacing": inputs.spacing,
        "rng": options.seed,
        "threads": options.threads,
        "progress": progress(options),
    }


def check(y: Any, settings: dict[str, Any], log: bool) -> tuple[dict[str, Any], str]:
    """The scores of --check, and a line that gives them."""
    scores = nsgrid.cross_validate(y, **settings)
    return dataclasses.asdict(scores), f"Check{', on the logarithms' if log else ''}: {scores}"


def _from_logarithms(
    inputs: Inputs, mean: Array, std: Array, bounds: Bounds
) -> tuple[Array, Array]:
    report_outside(count_outside(inputs.grid.values, bounds), bounds)
    mean, std = in_data_units(mean, std, inputs.knee, bounds)
    report_evident_bounds(inputs.grid.values, mean[np.isnan(inputs.y)], bounds)
    return inputs.with_data(mean), std


def _plan_files(path: Path, inputs: Inputs, options: argparse.Namespace) -> dict[str, Path]:
    """The files to write, each known to be writable before the work starts."""
    files = {"mean": path, "std": std_path(path)}
    for each in files.values():
        check_output(each, inputs.grid, inputs.paths)
    if can_draw(options.figure):
        files["figure"] = path.with_name(f"{path.stem}_figure.{options.figure}")
        check_writable(files["figure"], inputs.paths)
    return files


def _write_files(files: dict[str, Path], inputs: Inputs, mean: Array, std: Array) -> None:
    inputs.write_with_std(files["mean"], mean, std)
    if "figure" in files:
        with drawing(files["figure"]) as figure:
            draw_filling(figure, inputs.unlogged, mean, std)
