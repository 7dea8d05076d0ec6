"""Time the product, the preconditioners, the solve and the fit, beside a SciPy baseline."""

import argparse
import itertools
import sys
from pathlib import Path

from nsgrid._bench import (
    HAS_BASELINE,
    WORKS,
    Case,
    as_records,
    describe_machine,
    draw_scaling,
    measure,
    tabulate,
)
from nsgrid._cli._console import NO_CONVERGENCE, SUCCESS, show, to_json
from nsgrid._cli._figures import check_picture_name, drawing
from nsgrid._cli._options import whole_number
from nsgrid._data.geometry import Pair
from nsgrid._util.atomic import check_writable
from nsgrid._util.checks import count_threads
from nsgrid._util.optional import require
from nsgrid._util.progress import reporting
from nsgrid.datasets import GAPS, SCENES
from nsgrid.linalg import PRECONDITIONERS

_LEAST_SIDE = 16
_LEGEND = """\
U: the time in SciPy convolutions of the same grid. speed-up: over the SciPy row, on one thread.
spread: interquartile range over median. steps: of the solver. peak: of the whole process."""


def _size(text: str) -> Pair:
    sides = text.lower().replace("×", "x").split("x")
    if len(sides) > 2 or not all(side.isdecimal() and int(side) >= _LEAST_SIDE for side in sides):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a side of at least {_LEAST_SIDE}, or two as ROWSxCOLUMNS"
        )
    return int(sides[0]), int(sides[-1])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cases = parser.add_argument_group("cases", "Every combination of these is measured.")
    cases.add_argument(
        "--work",
        nargs="+",
        choices=WORKS,
        default=["product", "setup", "apply", "solve", "fit"],
        metavar="WORK",
        help=f"any of {', '.join(WORKS)}; setup and apply are the preconditioner's "
        "(product setup apply solve fit)",
    )
    cases.add_argument(
        "--sizes",
        nargs="+",
        type=_size,
        default=[(200, 100), (512, 512)],
        metavar="SIZE",
        help="a side, or ROWSxCOLUMNS (200x100 512)",
    )
    cases.add_argument(
        "--regions", nargs="+", type=whole_number(1), default=[3], metavar="N", help="(3)"
    )
    cases.add_argument("--gaps", nargs="+", choices=GAPS, default=["none"], help="(none)")
    cases.add_argument(
        "--threads",
        nargs="+",
        type=whole_number(1),
        metavar="N",
        help="(OMP_NUM_THREADS, or every core)",
    )
    cases.add_argument(
        "--preconditioners",
        nargs="+",
        choices=PRECONDITIONERS,
        help="(all for setup and apply; vecchia for solves)",
    )
    parser.add_argument("--scene", choices=SCENES, default="medium", help="(medium)")
    parser.add_argument(
        "--repeats",
        type=whole_number(1),
        default=5,
        metavar="N",
        help="timed runs; quick work gets more, and slow work stops after 10 seconds (5)",
    )
    parser.add_argument("--no-baseline", action="store_true", help="leave SciPy out")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw time against size: .png, .pdf or .svg"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.add_argument("--json", action="store_true", help="print one JSON object, not text")


def list_cases(options: argparse.Namespace) -> list[Case]:
    cases = []
    scenes = itertools.product(options.sizes, options.regions, options.gaps)
    for (shape, regions, gaps), work in itertools.product(scenes, options.work):
        names = ["vecchia"]
        if work in ("setup", "apply"):
            names = options.preconditioners or list(PRECONDITIONERS)
        elif work in ("solve", "setup+solve"):
            names = options.preconditioners or names
        cases += [
            Case(work, shape, regions, gaps, threads, options.scene, preconditioner=name)
            for name in names
            for threads in options.threads or [count_threads(None)]
        ]
        if work in HAS_BASELINE and not options.no_baseline:
            cases.append(cases[-1].baseline())
    return list(dict.fromkeys(cases))


def run(options: argparse.Namespace) -> int:
    if options.plot is not None:
        check_picture_name(options.plot)
        require("matplotlib", "plot")
        check_writable(options.plot)

    cases, measurements = list_cases(options), []
    try:
        with reporting(sys.stderr.isatty() and not options.quiet) as report:
            for i, case in enumerate(cases):
                report(f"{case.shape[0]}x{case.shape[1]} {case.work}", i / len(cases))
                measurements.append(measure(case, options.repeats))
    finally:
        # Ctrl-C, or a size that is too large, loses nothing that was measured before it.
        if measurements and options.json:
            print(to_json({"machine": describe_machine(), "results": as_records(measurements)}))
        elif measurements:
            show(f"{describe_machine()}\n\n{tabulate(measurements)}\n\n{_LEGEND}")
    if options.plot is not None:
        with drawing(options.plot) as figure:
            draw_scaling(figure, measurements)
    ours = (m for m in measurements if m.case.library == "nsgrid")
    return SUCCESS if all(m.facts.get("converged", True) for m in ours) else NO_CONVERGENCE
