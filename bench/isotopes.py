"""Two isotopes of one element rise together, so their logarithms should have a slope of 1.

    NSGRID_DATA=FOLDER python bench/isotopes.py

It regresses log Zn66 on log Zn64 in laicpms_tissue.npz. The exit status is 1 unless allowing for
the covariate's noise brings each region's slope nearer to 1.
"""

import os
import sys
from pathlib import Path

import numpy as np

import nsgrid
from nsgrid._bench import markdown


def main():
    with np.load(Path(os.environ["NSGRID_DATA"]) / "laicpms_tissue.npz") as maps:
        y, x = (np.log(maps[name].astype(float)) for name in ("Zn66", "Zn64"))
    exact = nsgrid.fit(y, covariates={"x": x})
    noisy = nsgrid.fit(y, covariates={"x": x}, regions=exact.regions, covariate_noise="auto")
    rows, nearer = [], True
    for k, size in enumerate(np.bincount(exact.regions.ravel())):
        before, after = (fit.parameters[f"mean[{k}].x"] for fit in (exact, noisy))
        slopes = ["{:.3f} ({:.3f} to {:.3f})".format(p.value, *p.interval) for p in (before, after)]
        rows.append([str(k), f"{size:,}", f"{y[exact.regions == k].mean():.2f}", *slopes])
        nearer &= abs(after.value - 1) < abs(before.value - 1)
    print(markdown(["Region", "Pixels", "Mean", "Taken as exact", "With its noise"], rows))
    return int(not nearer)


if __name__ == "__main__":
    sys.exit(main())
