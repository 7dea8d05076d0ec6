"""Options that several subcommands share."""

import argparse
import math
import sys
from collections.abc import Callable

from nsgrid._data.periodic import Periodic
from nsgrid.io import DTYPES
from nsgrid.prediction import as_bounds


def whole_number(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return parse


def _spacing(text: str) -> tuple[float, float]:
    try:
        steps = [float(part) for part in text.split(",")]
    except ValueError:
        steps = []
    if len(steps) not in (1, 2) or not all(math.isfinite(step) and step for step in steps):
        raise argparse.ArgumentTypeError(f"{text!r} is not a step other than 0, or two as DY,DX")
    return steps[0], steps[-1]


def _bounds(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (
            None if part.strip().lower() in ("", "none") else float(part)
            for part in text.split(",")
        )
        as_bounds((low, high))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not LOW,HIGH with LOW below HIGH, such as 0,255, or 0, for no upper bound"
        ) from None
    return low, high


def add_bounds_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bounds",
        type=_bounds,
        metavar="LOW,HIGH",
        help="the values that are possible; either may be empty, so 0, means never negative",
    )


def periodic(options: argparse.Namespace) -> Periodic:
    return False if options.periodic == "none" else options.periodic


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="SOURCE", help="FILE, or FILE:NAME for a variable, band or column"
    )
    group = parser.add_argument_group("input")
    group.add_argument(
        "--covariate",
        action="append",
        default=[],
        metavar="SOURCE",
        help="an image on the same grid that the mean depends on linearly, or :NAME for one "
        "in the file of SOURCE; may be repeated",
    )
    group.add_argument(
        "--log",
        action="store_true",
        help="model the logarithms of the image and covariates; fit leaves out values <= 0",
    )
    group.add_argument(
        "--nodata", type=float, metavar="VALUE", help="a value that marks gaps in every source"
    )
    group.add_argument(
        "--spacing",
        type=_spacing,
        metavar="DY,DX",
        help="the size of a pixel, one number or two, in place of the file's",
    )
    group.add_argument(
        "--where",
        metavar="SOURCE|holes",
        help="a mask that is 1 at the pixels that matter, or the gaps that do not reach the "
        "image's edge; other gaps stay empty",
    )
    group.add_argument(
        "--periodic",
        choices=("x", "y", "xy", "none"),
        help="the axes that wrap around (a longitude that spans 360 degrees)",
    )


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    group.add_argument(
        "--seed", type=whole_number(0), default=0, metavar="N", help="of all random numbers (0)"
    )
    group.add_argument(
        "--threads", type=whole_number(1), metavar="N", help="(OMP_NUM_THREADS, or every core)"
    )
    group.add_argument("--quiet", action="store_true", help="show no progress bar")
    group.add_argument("--json", action="store_true", help="print one JSON object, not text")


def add_dtype_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dtype",
        choices=DTYPES,
        metavar="TYPE",
        help=f"of the images written: {', '.join(DTYPES)} (float64)",
    )


def add_figure_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--figure",
        choices=("png", "pdf", "svg", "none"),
        default="png",
        help="the format of the pictures (png)",
    )


def progress(options: argparse.Namespace) -> bool:
    """Whether to show a progress bar."""
    return not options.quiet and sys.stderr.isatty()
