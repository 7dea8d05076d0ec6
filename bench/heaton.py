"""The gap-filling benchmark of Heaton et al. (2019), by `nsgrid.fill` with its defaults.

    NSGRID_DATA=folder python bench/heaton.py [satellite] [flipped] [simulated]

The folder holds heaton_satellite.npz, heaton_simulated.npz and heaton_satellite_scores.csv.
"""

import argparse
import csv
import os
import sys
import time
from pathlib import Path

import numpy as np

import nsgrid
from nsgrid._bench import duration, markdown
from nsgrid.prediction import score_errors

HEADER = "Method", "MAE", "RMSE", "CRPS", "INT", "CVG", "Time"
SPACING = -0.009274, 0.009274
TRUE_KERNEL = nsgrid.Matern(16.40771, 1 / 0.75, 0.5, 0.05)


def row(name, errors, std, seconds):
    s = score_errors(errors, std)
    figures = s.mae, s.rmse, s.crps, s.interval_score, s.coverage
    return name, *(f"{value:.3f}" for value in figures), duration(seconds)


def run(method, y, truth, where):
    start = time.perf_counter()
    mean, std = method(y)
    return (mean - truth)[where], std[where], time.perf_counter() - start


def satellite(folder):
    """The test pixels, beside the published scores, whose times are from other machines."""
    data = np.load(folder / "heaton_satellite.npz")
    rows = [
        row("**nsgrid.fill**", *run(nsgrid.fill, data["train"], data["truth"], data["test_mask"]))
    ]
    with open(folder / "heaton_satellite_scores.csv", newline="") as file:
        rows += [(*line[:-1], f"{line[-1]} min") for line in list(csv.reader(file))[1:]]
    return sorted(rows, key=lambda line: float(line[2]))


def flipped(folder):
    """Training pixels only, hidden under the flipped gaps."""
    train = np.load(folder / "heaton_satellite.npz")["train"]
    gaps, runs = np.isnan(train), {}
    for name, axes in (("Up-down", 0), ("Left-right", 1), ("Both", (0, 1))):
        hidden = np.flip(gaps, axes) & ~gaps
        runs[name] = run(nsgrid.fill, np.where(hidden, np.nan, train), train, hidden)
    errors, std, seconds = zip(*runs.values(), strict=True)
    runs["Pooled"] = np.concatenate(errors), np.concatenate(std), sum(seconds)
    return [row(name, *result) for name, result in runs.items()]


def simulated(folder):
    """The simulated field, beside kriging with the covariance that it was drawn from."""
    data = np.load(folder / "heaton_simulated.npz")

    def oracle(y):
        return nsgrid.fit(y, regions=None, shared=TRUE_KERNEL, spacing=SPACING).predict()

    return [
        row(name, *run(method, data["train"], data["truth"], data["test_mask"]))
        for name, method in (("nsgrid.fill", nsgrid.fill), ("The true covariance", oracle))
    ]


def main():
    studies = {study.__name__: study for study in (satellite, flipped, simulated)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    names = parser.parse_args().studies or list(studies)
    if unknown := set(names) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}")
    if not os.environ.get("NSGRID_DATA"):
        print("Skipped: NSGRID_DATA is not set to the folder of real data.", file=sys.stderr)
        return
    for name in names:
        rows = studies[name](Path(os.environ["NSGRID_DATA"]))
        print(f"{name}: {studies[name].__doc__}\n\n{markdown(HEADER, rows)}\n", flush=True)


if __name__ == "__main__":
    main()
