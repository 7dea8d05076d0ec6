"""Real images under simulated clouds: `fill` against interpolation, and regions against none.

    NSGRID_DATA=folder python bench/clouds.py [fill] [regions] [--images NAME...] [--seed N]

It needs nsgrid[io] and scikit-image.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import numpy as np
import scipy.interpolate

import nsgrid
from nsgrid._bench import duration, figure, markdown
from nsgrid.datasets import observed_pixels
from nsgrid.prediction import score_errors

# Each image's source, and whether its logarithm is taken.
IMAGES = {
    "luxembourg": ("dem_luxembourg.tif", False),
    "marsh": ("dem_tidal_marsh.asc", False),
    "landsat-1": ("landsat7_olinda.tif:1", False),
    "landsat-4": ("landsat7_olinda.tif:4", False),
    "tissue-P": ("laicpms_tissue.npz:P31", False),
    "tissue-Zn": ("laicpms_tissue.npz:Zn64", False),
    "tissue-log-P": ("laicpms_tissue.npz:P31", True),
}


def linear(y):
    """Outside the hull of the observed pixels, the nearest one."""
    seen = ~np.isnan(y)
    inside, nearest = (
        scipy.interpolate.griddata(np.argwhere(seen), y[seen], np.argwhere(~seen), method)
        for method in ("linear", "nearest")
    )
    out = y.copy()
    out[~seen] = np.where(np.isnan(inside), nearest, inside)
    return out


def biharmonic(y):
    from skimage.restoration import inpaint_biharmonic

    return inpaint_biharmonic(np.nan_to_num(y), np.isnan(y))


def fill(y, truth, hidden):
    start = time.perf_counter()
    mean, std = nsgrid.fill(y)
    seconds = time.perf_counter() - start
    scores = score_errors((mean - truth)[hidden], std[hidden])
    rivals = [np.sqrt(np.mean((f(y) - truth)[hidden] ** 2)) for f in (linear, biharmonic)]
    return {
        "RMSE": figure(scores.rmse),
        "÷ linear": f"{scores.rmse / rivals[0]:.3f}",
        "÷ biharmonic": f"{scores.rmse / rivals[1]:.3f}",
        "CRPS": figure(scores.crps),
        "Coverage": f"{scores.coverage:.3f}",
        "Time": duration(seconds),
    }


def regions(y, truth, hidden):
    fits = {"stationary": nsgrid.fit(y, regions=None), "regions": nsgrid.fit(y)}
    labels, crps, coverages = fits["regions"].regions[hidden], {}, {}
    for name, fit in fits.items():
        mean, std = fit.predict()
        errors, std = (mean - truth)[hidden], std[hidden]
        crps[f"CRPS, {name}"] = figure(score_errors(errors, std).crps)
        coverages[f"Coverage by region, {name}"] = " ".join(
            f"{score_errors(errors[labels == k], std[labels == k]).coverage:.2f}"
            for k in np.unique(labels)
        )
    return crps | coverages


def main():
    studies = {study.__name__: study for study in (fill, regions)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--images", nargs="+", choices=IMAGES, default=list(IMAGES))
    parser.add_argument("--seed", type=int, default=0, help="of the clouds")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}")
    if not os.environ.get("NSGRID_DATA"):
        print("Skipped: NSGRID_DATA is not set to the folder of real data.", file=sys.stderr)
        return
    for study in options.studies or studies:
        rows = []
        for name in options.images:
            source, logged = IMAGES[name]
            truth = nsgrid.io.read(str(Path(os.environ["NSGRID_DATA"]) / source)).values
            truth = np.log(truth) if logged else truth
            hidden = ~observed_pixels(truth.shape, "clouds", options.seed) & ~np.isnan(truth)
            result = studies[study](np.where(hidden, np.nan, truth), truth, hidden)
            rows.append([name, *result.values()])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
        print(f"{markdown(['Image', *result], rows)}\n")


if __name__ == "__main__":
    main()
