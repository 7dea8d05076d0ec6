"""The joint model of a stack: its solves' iterations, and the coverage of its correlations.

    python bench/joint.py iterations
    python bench/joint.py coverage [--replicates 200]

The exit status is 1 if a solve takes over 30 iterations, or a coverage is outside 92 to 98%.
"""

import argparse
import sys

import numpy as np
from tqdm import trange

import nsgrid
from nsgrid import Coregional, Covariance, QuasiMatern
from nsgrid._bench import markdown
from nsgrid.datasets import SCENES, observed_pixels, standard_regions

MOST_ITERATIONS = 30
COVERAGE = 92, 98
LAG = 4


def random_correlations(count, rng):
    """Of any sign and strength. With three layers, two in five are beyond ±0.5."""
    half = rng.standard_normal((count, count + 1))
    half /= np.linalg.norm(half, axis=1, keepdims=True)
    return half @ half.T


def scene(name, shape, rng, correlation=None):
    """The model of a standard scene for each layer of `shape`, and clouds for each."""
    count, grid = shape[0], shape[1:]

    def between_layers():
        if correlation is None:
            return random_correlations(count, rng)
        return correlation + (1 - correlation) * np.eye(count)

    shared, *local = (
        Coregional(QuasiMatern(1, a, nu), v * between_layers(), noise * (0.3 + 0.7 * np.eye(count)))
        for v, a, nu, noise in SCENES[name]
    )
    observed = np.array([observed_pixels(grid, "clouds", rng) for _ in range(count)])
    return {"shared": shared, "local": local, "regions": standard_regions(grid)}, observed


def iterations(options):
    rows, missed, rng = [], False, np.random.default_rng(options.seed)
    cases = [("medium", 3, r) for r in (None, 0, 0.9, 0.99)]
    for name, count, correlation in [*cases, ("medium", 8, None), ("strong", 3, None)]:
        shape = count, 200, 300
        model, observed = scene(name, shape, rng, correlation)
        K = Covariance(shape, **model, observed=observed)
        solves = [
            nsgrid.pcg(K, b, rtol=1e-6)
            for b in (K.sample(rng=rng)[observed], rng.standard_normal(K.shape[0]))
        ]
        missed |= any(not each.converged or each.iterations > MOST_ITERATIONS for each in solves)
        between = "random" if correlation is None else correlation
        rows.append([f"`{name}`", count, between, *(each.iterations for each in solves)])
    header = "Kernels", "Layers", "Correlations", "A draw from the model", "White noise"
    print(markdown(header, [list(map(str, row)) for row in rows]))
    return missed


def intervals(seed, shape):
    """A fit of one simulated stack, and `[quantity, region, pair]` its estimates and the truth."""
    rng = np.random.default_rng([seed, 1])
    model, observed = scene("medium", shape, rng)
    y = np.where(observed, Covariance(shape, **model).sample(rng=rng), np.nan)
    fit = nsgrid.fit(y, regions=model["regions"], rng=seed)
    lags, found = ([0, 0, LAG], [0, LAG, 0]), {}
    for k, local in enumerate(model["local"]):
        here, *apart = sum(
            np.multiply.outer(each.kernel(*lags, shape=shape[1:]), each.matrix)
            for each in (model["shared"], local)
        )
        for name, matrix in ("correlation", here), (f"correlation_{LAG}", here - sum(apart) / 2):
            for a, b in zip(*np.triu_indices(shape[0], 1), strict=True):
                truth = matrix[a, b] / np.sqrt(matrix[a, a] * matrix[b, b])
                found[name, k, a, b] = fit.derived[f"region[{k}].{name}[{a},{b}]"], truth
    return fit, found


def coverage(options):
    covered, converged = {}, 0
    for seed in trange(options.seed, options.seed + options.replicates, disable=None):
        fit, found = intervals(seed, (options.layers, *options.shape))
        converged += fit.converged
        for (name, region, *_), (each, truth) in found.items():
            # An interval left open claims nothing, so it counts as a miss.
            inside = each.status == "ok" and each.interval[0] <= truth <= each.interval[1]
            covered.setdefault(name, {}).setdefault(region, []).append(inside)
    rates = {name: 100 * np.mean(list(each.values()), axis=1) for name, each in covered.items()}
    rows = [
        [f"`{name}`", *(f"{r:.1f}%" for r in [*own, own.mean()])] for name, own in rates.items()
    ]
    print(markdown(["Quantity", "Region 0", "Region 1", "Region 2", "All"], rows))
    print(f"\n{converged} of {options.replicates} fits converged.")
    return any(own.min() < COVERAGE[0] or own.max() > COVERAGE[1] for own in rates.values())


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=("iterations", "coverage"))
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--layers", type=int, default=3, help="for the coverage")
    parser.add_argument("--shape", type=int, nargs=2, default=(40, 60), help="for the coverage")
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    options = parser.parse_args(arguments)
    return int({"iterations": iterations, "coverage": coverage}[options.study](options))


if __name__ == "__main__":
    sys.exit(main())
