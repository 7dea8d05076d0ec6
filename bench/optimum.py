"""How much does an exact dense optimiser gain, started from nsgrid's estimate on small crops?

    python bench/optimum.py

The real crops need NSGRID_DATA. The exit status is 1 unless every fit converges, the mean gain is
under 1.5 and the largest under 4, and `log_likelihood` is always within 1.
"""

import dataclasses
import os
import sys
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.optimize
from tqdm import tqdm

import nsgrid
from nsgrid._bench import markdown
from nsgrid.datasets import SCENES, make_scene, standard_regions

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import dense

SHAPE = (36, 48)
REAL = (
    "xrf_bone_cls.npz:W",
    "laicpms_tissue.npz:Zn64",
    "heaton_satellite.npz:truth",
    "landsat7_olinda.tif:4",
    "dem_luxembourg.tif",
    "dem_tidal_marsh.asc",
    "walker_lake_exhaustive.csv:V",
)
# Wider than the fit's own, but for the greatest smoothness. Variances are of the standardised crop.
BOUNDS = {
    "variance": (1e-12, 1e8),
    "range": (0.01, 1e3),
    "smoothness": (1e-3, 6),
    "nugget": (1e-12, 1e3),
}
MOST_STEPS = 25


def crops():
    for name in SCENES:
        yield name, make_scene(name, SHAPE).y
    for source in REAL if "NSGRID_DATA" in os.environ else ():
        image = nsgrid.io.read(f"{os.environ['NSGRID_DATA']}/{source}").values
        top, left = (np.array(image.shape) - SHAPE) // 2
        yield source, image[top : top + SHAPE[0], left : left + SHAPE[1]]


class DenseProblem:
    """The exact profile likelihood of a fit's model, in the logarithms of its parameters."""

    def __init__(self, y, fit):
        observed = ~np.isnan(y)
        rows, columns = np.nonzero(observed)
        labels = fit.regions[observed]
        self.y, self.X = y[observed], np.eye(labels.max() + 1)[labels]
        self.kernels = [fit.shared, *fit.local]
        members = [np.arange(len(labels))]
        members += [np.flatnonzero(labels == k) for k in range(len(fit.local))]
        self.blocks = [
            (at, (rows[at, None] - rows[at], columns[at, None] - columns[at])) for at in members
        ]
        owners = ["shared", *(f"local[{k}]" for k in range(len(fit.local)))]
        self.slots = [
            (p, name)
            for p, owner in enumerate(owners)
            for name in BOUNDS
            if f"{owner}.{name}" in fit.parameters
        ]
        self.start = np.log([getattr(self.kernels[p], name) for p, name in self.slots])
        self.bounds = np.log([BOUNDS[name] for _, name in self.slots]).T

    def table(self, x, process):
        values = {n: np.exp(t) for (p, n), t in zip(self.slots, x, strict=True) if p == process}
        return dense.lag_table(dataclasses.replace(self.kernels[process], **values), SHAPE)

    def matrix(self, x):
        K = np.zeros((len(self.y), len(self.y)))
        for process, (at, lags) in enumerate(self.blocks):
            K[np.ix_(at, at)] += self.table(x, process)[lags]
        return K

    def log_likelihood(self, x):
        try:
            return dense.log_likelihood(self.matrix(x), self.y, self.X)
        except np.linalg.LinAlgError:
            return -np.inf

    def score_and_curvature(self, x):
        inverse = scipy.linalg.inv(self.matrix(x))
        solved = inverse @ self.X
        alpha = inverse @ self.y - solved @ np.linalg.solve(self.X.T @ solved, solved.T @ self.y)
        score, pulls = np.zeros(len(x)), np.zeros((len(x), len(alpha)))
        for i, ((p, _), step) in enumerate(zip(self.slots, 1e-4 * np.eye(len(x)), strict=True)):
            at, lags = self.blocks[p]
            derivative = ((self.table(x + step, p) - self.table(x - step, p)) / 2e-4)[lags]
            pulls[i, at] = derivative @ alpha[at]
            score[i] = (pulls[i] @ alpha - np.vdot(inverse[np.ix_(at, at)], derivative)) / 2
        return score, pulls @ inverse @ pulls.T / 2

    def climb(self):
        """(the likelihood at the start, at the end) of damped average-information steps."""
        x, damping = self.start, 0.1
        first = best = self.log_likelihood(x)
        for _ in range(MOST_STEPS):
            score, curvature = self.score_and_curvature(x)
            for _ in range(8):
                root = scipy.linalg.cholesky(curvature + damping * np.eye(len(x)))
                target = np.linalg.solve(root.T, score)
                step = scipy.optimize.lsq_linear(root, target, self.bounds - x, "bvls").x
                if (gain := self.log_likelihood(x + step) - best) > 0:
                    x, best, damping = x + step, best + gain, damping / 5
                    break
                damping *= 8
            if gain < 0.003:
                break
        return first, best


def main():
    results = {"Stationary": [], "Three regions": []}
    for name, crop in tqdm(list(crops()), disable=None):
        y = crop / np.nanstd(crop)
        for rows, regions in zip(results.values(), (None, standard_regions(SHAPE)), strict=True):
            fit = nsgrid.fit(y, regions=regions)
            first, best = DenseProblem(y, fit).climb()
            rows.append((best - first, abs(fit.log_likelihood - first), fit.converged))
            tqdm.write(f"{name}: gain {rows[-1][0]:.2f}, error {rows[-1][1]:.2f}", sys.stderr)

    table, met = [], True
    for model, rows in results.items():
        gains, errors, converged = np.transpose(rows)
        figures = (f"{value:.2f}" for value in (gains.mean(), gains.max(), errors.max()))
        table.append((model, f"{converged.sum():.0f} of {len(rows)}", *figures))
        met &= gains.mean() < 1.5 and gains.max() < 4 and errors.max() < 1 and converged.all()
    header = "Model", "Converged", "Mean gain", "Largest gain", "Largest error of `log_likelihood`"
    print(markdown(header, table))
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
