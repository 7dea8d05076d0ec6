"""Draw images from a fitted model that agree with the data and fill the gaps with texture."""

import argparse
import math
from pathlib import Path

import numpy as np

import nsgrid
from nsgrid._cli._console import Report, print_report
from nsgrid._cli._fit import describe
from nsgrid._cli._inputs import Inputs, read_inputs
from nsgrid._cli._model import add_model_arguments, fit_inputs
from nsgrid._cli._options import (
    add_bounds_argument,
    add_dtype_argument,
    add_input_arguments,
    add_run_arguments,
    whole_number,
)
from nsgrid._data.transforms import exponential, logarithm
from nsgrid._result import parts_of
from nsgrid._util.memory import check_memory
from nsgrid.io import check_output
from nsgrid.prediction import Bounds, GivenBounds, as_bounds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_model_arguments(parser)
    add_run_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="the image drawn, such as draw.tif; several become draw_1.tif, draw_2.tif, ...",
    )
    parser.add_argument(
        "-n", "--size", type=whole_number(1), default=1, metavar="N", help="how many images (1)"
    )
    parser.add_argument(
        "--unconditional", action="store_true", help="draw from the model alone, not the data"
    )
    parser.add_argument(
        "--model",
        type=Path,
        metavar="FILE",
        help="the model.nsgrid that fit -o wrote for SOURCE, in place of a new fit",
    )
    parser.add_argument(
        "--no-noise", action="store_true", help="draw the field less its nuggets, at every pixel"
    )
    add_bounds_argument(parser)
    add_dtype_argument(parser)


def run(options: argparse.Namespace) -> int:
    # A saved model is one of `fit`, which leaves out what has no logarithm.
    inputs, size = read_inputs(options.source, options, keep_zeros=not options.model), options.size
    check_memory(8 * size * inputs.y.size, f"Drawing {size:,} images", "Draw fewer at a time.")
    protected = inputs.paths + ([options.model] if options.model else [])
    paths = _numbered(options.output, size)
    for path in paths:
        check_output(path, inputs.grid, protected)

    fit = _load(inputs, options) if options.model else fit_inputs(inputs, options)
    conditional = not options.unconditional
    bounds = as_bounds(options.bounds)
    draws = fit.simulate(
        size,
        conditional=conditional,
        noise=not options.no_noise,
        where=inputs.where,
        bounds=_in_logarithms(bounds, inputs.knee) if inputs.log else options.bounds,
        rng=options.seed,
    )
    for path, draw in zip(paths, draws, strict=True):
        if inputs.log:
            draw = np.clip(exponential(draw, inputs.knee), *bounds)
            draw = inputs.with_data(draw) if conditional and not options.no_noise else draw
        inputs.write(path, draw)

    facts = describe(options.source, inputs, fit) | {"size": size, "conditional": conditional}
    text = (
        f"Drew {size} {'' if conditional else 'un'}conditional image(s) from a model with "
        f"{facts['n_regions']} region(s)."
    )
    return print_report(Report(text, facts, paths, fit.converged), options.json)


def _in_logarithms(bounds: Bounds, knee: float) -> GivenBounds:
    low, high = logarithm(np.array(bounds), knee)[0].tolist()
    return None if math.isnan(low) else low, None if math.isnan(high) else high


def _numbered(path: Path, size: int) -> list[Path]:
    if size == 1:
        return [path]
    digits = len(str(size))
    return [path.parent / f"{path.stem}_{i + 1:0{digits}}{path.suffix}" for i in range(size)]


def _load(inputs: Inputs, options: argparse.Namespace) -> nsgrid.Fit:
    fit = nsgrid.load(options.model, threads=options.threads)
    if not isinstance(fit, nsgrid.Fit):
        raise ValueError(
            f"{options.model} is a tiled fit, but there are no simulations in tiles. Fit a part of "
            "the image whole."
        )
    if isinstance(fit, nsgrid.JointFit):
        raise ValueError(
            f"{options.model} is the fit of a stack, but this command draws one image. Draw stacks "
            "in Python, with nsgrid.load(...).simulate()."
        )
    y = parts_of(fit).problem.y
    if y.shape != inputs.y.shape or not np.allclose(y, inputs.y, 1e-12, 0, equal_nan=True):
        raise ValueError(
            f"{options.model} was not fitted to the values of {options.source}. Pass the source, "
            "--log and --nodata as they were for the fit."
        )
    return fit
