"""Each speed and memory target beside its measured figure, as a Markdown table.

    python bench/targets.py                  # every row
    python bench/targets.py product solve    # some rows
    python bench/targets.py fit --side 256   # a quick look, with 256² standing in for 1024²

The exit status is 1 if a target is missed. Rows appear on standard error as they are measured.
"""

import argparse
import functools
import os
import statistics
import sys
from typing import NamedTuple

from nsgrid._bench import Case, describe_machine, duration, figure, markdown, measure, remarks
from nsgrid._util.memory import format_bytes

SMALL = (200, 100)
SIDE = 1024
ROUNDS = 7


class Row(NamedTuple):
    work: str
    target: str
    measured: str
    #: None if the row was not measured.
    met: bool | None
    details: str

    def cells(self):
        verdict = {True: "yes", False: "**no**", None: ""}[self.met]
        return self.work, self.target, self.measured, verdict, self.details


def name(shape):
    return f"{shape[0]}²" if shape[0] == shape[1] else f"{shape[0]}×{shape[1]}"


def converged(*measurements):
    return all(m.facts.get("converged", True) for m in measurements)


def describe(m):
    text = duration(m.seconds)
    if "iterations" in m.facts:
        steps = "step" if m.case.work.startswith("fit") else "iteration"
        count = m.facts["iterations"]
        text += f" ({count} {steps}{'' if count == 1 else 's'})"
    return text if converged(m) else f"{text}, not converged"


class Targets:
    """A method for each group of rows. A case that several need is measured once."""

    def __init__(self, side, repeats):
        self.side = side
        self.large = (side, side)
        self.measure = functools.cache(functools.partial(measure, repeats=repeats))

    def against_baseline(self, work, case, least, rounds=1):
        """The machine's speed drifts, so quick work takes turns, and the median round counts."""
        afresh = self.measure.__wrapped__
        pairs = [(afresh(case), afresh(case.baseline())) for _ in range(rounds)]
        ratios = [theirs.seconds / ours.seconds for ours, theirs in pairs]
        ratio = statistics.median_low(ratios)
        ours, theirs = pairs[ratios.index(ratio)]
        met = ratio >= least and converged(ours)
        details = f"{describe(ours)} against {describe(theirs)}"
        if rounds > 1:
            details += f"; {figure(min(ratios))} to {figure(max(ratios))}× over {rounds} rounds"
        return Row(work, f"≥ {least}× the baseline", f"{figure(ratio)}×", met, details)

    def in_units(self, work, case, most):
        m = self.measure(case)
        details = "; ".join(filter(None, [describe(m), f"U = {duration(m.unit)}", remarks(m)]))
        met = m.units <= most and converged(m)
        return Row(work, f"≤ {most:,} U", f"{figure(m.units)} U", met, details)

    def product(self):
        for shape, threads, least in ((SMALL, 1, 3), (self.large, 1, 3), (self.large, 2, 5)):
            work = f"Product, {name(shape)}, {('one thread', 'two threads')[threads - 1]}"
            case = Case("product", shape, threads=threads)
            yield self.against_baseline(work, case, least, ROUNDS)

    def solve(self):
        for shape in (SMALL, self.large):
            case = Case("solve", shape, gaps="clouds", threads=2)
            yield self.against_baseline(f"Solve, {name(shape)}, clouds", case, 25)
        case = Case("setup+solve", self.large, gaps="clouds", threads=2)
        yield self.against_baseline(f"Set-up and solve, {name(self.large)}, clouds", case, 8)

    def fit(self):
        work = f"Fit, {name(self.large)}, known regions"
        yield self.in_units(work, Case("fit", self.large, threads=2), 1000)

    def clouds(self):
        work = f"Fit, {name(self.large)}, known regions, clouds"
        yield self.in_units(work, Case("fit", self.large, gaps="clouds", threads=2), 2000)

    def auto(self):
        work = f"Fit, {name(self.large)}, unknown regions"
        yield self.in_units(work, Case("fit-auto", self.large, threads=2), 3000)

    def predict(self):
        work = f"`predict()`, {name(self.large)}, clouds"
        yield self.in_units(work, Case("predict", self.large, gaps="clouds", threads=2), 1000)

    def satellite(self):
        work, target = "Satellite data, fit and predict", "≥ 30× GPBoost"
        try:
            import peers

            ours, theirs = peers.satellite(os.environ["NSGRID_DATA"], ["nsgrid", "GPBoost"], 2)
        except KeyError:
            yield Row(work, target, "", None, "set NSGRID_DATA to the folder of the data")
        except ImportError as error:
            yield Row(work, target, "", None, f"pip install {error.name}")
        else:
            ratio = theirs.seconds / ours.seconds
            details = " against ".join(
                f"{duration(run.seconds)} (RMSE {run.scores['RMSE']:.2f})" for run in (ours, theirs)
            )
            yield Row(work, target, f"{figure(ratio)}×", ratio >= 30 and ours.converged, details)

    def scaling(self):
        sides = self.side // 2, self.side * 2
        small, large = (self.measure(Case("fit", (n, n), threads=2)) for n in sides)
        ratio, per_pixel = large.seconds / small.seconds, large.peak_bytes / large.case.pixels
        yield Row(
            f"Fit time, from {sides[0]}² to {sides[1]}²",
            "≤ 25×",
            f"{figure(ratio)}×",
            ratio <= 25 and converged(small, large),
            f"{describe(small)} to {describe(large)}",
        )
        yield Row(
            f"Peak memory of the fit, {sides[1]}²",
            "≤ 700 bytes a pixel",
            f"{per_pixel:,.0f} bytes",
            per_pixel <= 700,
            f"{format_bytes(large.peak_bytes)}; {format_bytes(small.peak_bytes)} at {sides[0]}²",
        )

    def regions(self):
        many = self.measure(Case("product", self.large, regions=12, threads=2))
        for kind, compact in (("the standard", False), ("compact", True)):
            few = self.measure(Case("product", self.large, threads=2, compact=compact))
            ratio = many.seconds / few.seconds
            work = f"Product, {name(self.large)}, 12 compact regions against {kind} 3"
            details = f"{describe(many)} against {describe(few)}"
            yield Row(work, "≤ 2× the time", f"{figure(ratio)}×", ratio <= 2, details)

    def largest(self):
        shape = (4 * self.side, 4 * self.side)
        work, target = f"Fit, {name(shape)}, known regions", "completes in memory"
        try:
            m = self.measure(Case("fit", shape, threads=2))
        except (MemoryError, ChildProcessError) as error:
            yield Row(work, target, "failed", False, str(error))
        else:
            yield Row(work, target, format_bytes(m.peak_bytes), converged(m), describe(m))


GROUPS = (
    *("product", "solve", "fit", "clouds", "auto", "predict"),
    *("satellite", "scaling", "regions", "largest"),
)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", metavar="ROWS", help=f"any of {', '.join(GROUPS)}")
    parser.add_argument("--skip", nargs="+", default=[], choices=GROUPS, metavar="ROWS")
    parser.add_argument("--side", type=int, default=SIDE, help=f"stands in for {SIDE}")
    parser.add_argument("--repeats", type=int, default=3, help="the least number of timed runs")
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(GROUPS):
        parser.error(f"there are no rows {sorted(unknown)}; choose from {', '.join(GROUPS)}")

    targets, rows = Targets(options.side, options.repeats), []
    for group in options.rows or GROUPS:
        for row in () if group in options.skip else getattr(targets, group)():
            print(" | ".join(row.cells()), file=sys.stderr, flush=True)
            rows.append(row)
    print(f"{describe_machine()}\n")
    print(markdown(["Work", "Target", "Measured", "Met", "Details"], map(Row.cells, rows)))
    if options.side != SIDE:
        print(f"\nThe targets are set for --side {SIDE}, not {options.side}.")
    return int(any(row.met is False for row in rows))


if __name__ == "__main__":
    sys.exit(main())
