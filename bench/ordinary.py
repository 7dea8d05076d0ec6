"""`fill` on data that are not Gaussian, flat or all wanted: element maps, rain, a globe and a sea.

    NSGRID_DATA=folder python bench/ordinary.py [elements] [rain] [date_line] [land] [--masks N]

It needs nsgrid[io].
"""

import argparse
import os
import sys
import time
from pathlib import Path

import numpy as np
from clouds import linear

import nsgrid
from nsgrid._bench import figure, markdown
from nsgrid.datasets import observed_pixels
from nsgrid.prediction import score_errors

MAPS = {
    "xrf_bone_cls.npz": ("As", "Ca", "Cu", "Fe", "W", "Zn"),
    "laicpms_tissue.npz": ("Fe57", "P31", "Zn64", "Zn66"),
}
FREE = None, None


def under_clouds(truth, seed):
    hidden = ~observed_pixels(truth.shape, "clouds", seed)
    return np.where(hidden, np.nan, truth), hidden


def elements(folder, masks):
    """The MAE over that of linear interpolation, under each mask, without logarithms."""
    yield "Map", *(f"Mask {seed}" for seed in range(masks))
    for file, names in MAPS.items():
        for name in names:
            truth, ratios = np.load(folder / file)[name].astype(float), []
            for seed in range(masks):
                y, hidden = under_clouds(truth, seed)
                own, rival = (
                    np.abs(each - truth)[hidden].mean()
                    for each in (nsgrid.fill(y, bounds=FREE).mean, linear(y))
                )
                ratios.append(f"{own / rival:.3f}")
            yield f"{file}:{name}", *ratios


def rain(folder, masks):
    """Each hour under its own clouds. The total's standard error comes from the hours' scatter."""
    yield "Bounds", "Negative", "RMSE", "Coverage", "Error of the hidden total"
    hours = np.load(folder / "rain_stageiv.npz")["stack"].astype(float)
    for bounds in FREE, (0, None):
        parts = []
        for hour, truth in enumerate(hours):
            y, hidden = under_clouds(truth, hour)
            parts.append(np.array([*nsgrid.fill(y, bounds=bounds), truth])[:, hidden])
        mean, std, truth = np.hstack(parts)
        scores = score_errors(mean - truth, std)
        shares = [(part[0] - part[2]).sum() / truth.sum() for part in parts]
        total = f"{sum(shares):+.1%} ± {np.std(shares, ddof=1) * len(shares) ** 0.5:.1%}"
        yield (
            str(bounds),
            f"{np.mean(mean < 0):.1%}",
            f"{scores.rmse:.4f}",
            f"{scores.coverage:.3f}",
            total,
        )


def date_line(folder, masks):
    """The RMSE in a Pacific gap of 60° by 20°, pooled over places that are 20° apart."""
    yield "The gap", "RMSE"
    truth = nsgrid.io.read(f"{folder / 'oisst_19811231_2deg.nc'}:sst").values
    errors = {}
    for left in range(80, 80 + 10 * masks, 10):
        hidden = np.zeros(truth.shape, bool)
        hidden[25:55, left : left + 10] = True
        hidden &= ~np.isnan(truth)
        for name, shift, periodic in (
            ("Inside the grid", 0, False),
            ("At its edge", -left, False),
            ('At its edge, periodic="x"', -left, "x"),
        ):
            y, where = (
                np.roll(each, shift, 1) for each in (np.where(hidden, np.nan, truth), hidden)
            )
            mean = nsgrid.fill(y, where=where, bounds=FREE, periodic=periodic).mean
            errors.setdefault(name, []).extend((np.roll(mean, -shift, 1) - truth)[hidden])
    for name, each in errors.items():
        yield name, figure(np.sqrt(np.mean(np.square(each))))


def land(folder, masks):
    """The Alboran Sea on its clearest day."""
    yield "where", "Pixels filled", "CPU time, relative"
    data, seconds = np.load(folder / "sst_alboran.npz"), []
    y = min(data["stack"], key=lambda day: np.isnan(day).sum())
    for name, where in ("None", None), ("The sea", data["sea"]):
        start = time.process_time()
        count = np.count_nonzero(nsgrid.fill(y, where=where).std > 0)
        seconds.append(time.process_time() - start)
        yield name, f"{count:,}", f"{seconds[-1] / seconds[0]:.2f}"


def main():
    studies = {study.__name__: study for study in (elements, rain, date_line, land)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--masks", type=int, default=3, help="for elements and date_line")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}")
    if not os.environ.get("NSGRID_DATA"):
        print("Skipped: NSGRID_DATA is not set to the folder of real data.", file=sys.stderr)
        return
    for name in options.studies or studies:
        header, *rows = studies[name](Path(os.environ["NSGRID_DATA"]), options.masks)
        print(f"{name}: {studies[name].__doc__}\n\n{markdown(header, rows)}\n", flush=True)


if __name__ == "__main__":
    main()
