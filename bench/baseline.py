"""The product and the solve against the paper's method in plain SciPy, as a Markdown table.

    python bench/baseline.py [product] [solve] [regions] [--side 256]

A solve counts its set-up on both sides. `regions` compares nsgrid with itself, on 12 regions and 3.
"""

import argparse
import statistics
import sys

from nsgrid._bench import Case, describe_machine, duration, figure, markdown, measure

SMALL = (200, 100)


def describe(m):
    text = duration(m.seconds)
    if "iterations" in m.facts:
        text += f" ({m.facts['iterations']} iterations)"
    return text if m.facts.get("converged", True) else f"{text}, not converged"


def compare(work, case, other, rounds):
    """The machine's speed drifts, so the two take turns, and the median round counts."""
    pairs = [(measure(case, 3), measure(other, 3)) for _ in range(rounds)]
    ratios = [theirs.seconds / ours.seconds for ours, theirs in pairs]
    ratio = statistics.median_low(ratios)
    spread = f" ({figure(min(ratios))} to {figure(max(ratios))} in {rounds})" * (rounds > 1)
    place = work, "{}×{}".format(*case.shape), case.threads
    return *place, *map(describe, pairs[ratios.index(ratio)]), f"{figure(ratio)}×{spread}"


def product(large):
    for shape, threads in ((SMALL, 1), (large, 1), (large, 2)):
        case = Case("product", shape, threads=threads)
        yield "Product", case, case.baseline(), 5


def solve(large):
    for shape, rounds in ((SMALL, 3), (large, 1)):
        case = Case("setup+solve", shape, gaps="clouds", threads=2)
        yield "Set-up and solve, clouds", case, case.baseline(), rounds


def regions(large):
    many, few = (Case("product", large, count, threads=2, compact=True) for count in (12, 3))
    yield "Product with 12 compact regions, against nsgrid's with 3", many, few, 3


def main():
    groups = {group.__name__: group for group in (product, solve, regions)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROWS", help=f"any of {', '.join(groups)}")
    parser.add_argument("--side", type=int, default=1024, help="of the large grid")
    parser.add_argument("--rounds", type=int, help="in place of each row's own number")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(groups):
        parser.error(f"there are no rows {sorted(unknown)}; choose from {', '.join(groups)}")
    rows = []
    for name in options.rows or groups:
        for *sides, rounds in groups[name]((options.side, options.side)):
            rows.append(compare(*sides, options.rounds or rounds))
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print(f"{describe_machine()}\n")
    print(markdown(["Work", "Grid", "Threads", "nsgrid", "Baseline", "Speed-up"], rows))


if __name__ == "__main__":
    main()
