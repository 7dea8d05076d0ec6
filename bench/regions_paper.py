"""The paper's study of unknown partitions, with both methods side by side.

    python bench/regions_paper.py [--replicates 10] [--sizes 50 70 90] [-o FOLDER]

It prints a table and saves three pictures. The data have a covariate with slope 1. A gain is
2 log L(estimate) − 2 log L(truth), from the package's own estimates of both likelihoods, and
brackets hold the standard error of a mean.
"""

import argparse
import collections
import itertools
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import nsgrid
from nsgrid._bench import markdown
from nsgrid.datasets import make_scene, standard_regions

SCENES = ("mild", "medium", "strong")
METHODS = ("merge", "refined")
COLOURS = {"merge": "tab:orange", "refined": "tab:blue"}
PROBES = (1, 5)


def base_blocks(shape):
    rows, columns = np.indices(shape) // 10
    return rows * (columns.max() + 1) + columns


def best_blocks(truth):
    """Each block with the label that most of its pixels have."""
    blocks = base_blocks(truth.shape)
    votes = [np.bincount(blocks.ravel(), (truth == k).ravel()) for k in range(truth.max() + 1)]
    return np.argmax(votes, axis=0)[blocks]


def equal_split(shape):
    return (np.indices(shape)[1] >= shape[1] / 2).astype(int)


def replicate(name, shape, seed):
    """The measures of one data set by (method, measure), and its partitions by method."""
    rng = np.random.default_rng(seed)
    scene = make_scene(name, shape, rng=rng)
    x = rng.standard_normal(shape)
    y, K, z = scene.y + x, scene.covariance(), scene.y.ravel()
    truth = -(K.logdet() + z @ K.solve(z) + z.size * math.log(2 * math.pi))

    def gain(regions, probes):
        fit = nsgrid.fit(y, covariates=x, regions=regions, mean="global", probes=probes)
        return 2 * fit.log_likelihood - truth

    halves = equal_split(shape)
    measures = {
        ("equal split", "regions"): 2,
        ("equal split", "rand"): nsgrid.rand_index(halves, scene.regions),
        **{("equal split", n): gain(halves, n) for n in PROBES},
    }
    found = {method: nsgrid.find_regions(y, covariates=x, method=method) for method in METHODS}
    for method, partition in found.items():
        measures[method, "regions"] = partition.n_regions
        measures[method, "rand"] = nsgrid.rand_index(partition, scene.regions)
        measures |= {(method, n): gain(partition, n) for n in PROBES}
    return measures, found


def mean_and_error(values, digits):
    error = np.std(values, ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return f"{np.mean(values):.{digits}f} ({error:.{digits}f})"


def panels(rows, columns, height=2.8, **options):
    figure = Figure(figsize=(max(3.8 * columns, 6), height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def draw_boxes(results, shapes):
    figure, (axes,) = panels(1, len(SCENES), 3.6, sharey=True)
    truth = standard_regions(shapes[-1])
    for axis, name in zip(axes, SCENES, strict=True):
        for shift, method in zip((-0.18, 0.18), METHODS, strict=True):
            axis.boxplot(
                [results[name, shape][method, "rand"] for shape in shapes],
                positions=np.arange(len(shapes)) + shift,
                widths=0.3,
                boxprops={"color": COLOURS[method]},
                medianprops={"color": COLOURS[method]},
            )
            axis.plot([], color=COLOURS[method], label=method)
        for label, labels, style in (
            ("best possible blocks", best_blocks(truth), "--"),
            ("equal split", equal_split(truth.shape), ":"),
        ):
            axis.axhline(nsgrid.rand_index(labels, truth), color="grey", ls=style, label=label)
        axis.set_xticks(range(len(shapes)), [f"{rows}×{columns}" for rows, columns in shapes])
        axis.set_title(name)
    axes[0].set_ylabel("Rand index")
    axes[-1].legend(loc="lower right")
    return figure


def draw_bic(examples, shapes):
    figure, axes = panels(len(shapes), len(SCENES))
    for axis, (shape, name) in zip(axes.flat, itertools.product(shapes, SCENES), strict=True):
        candidates = examples[name, shape]["merge"].candidates
        bic = np.array([c.bic for c in candidates])
        rand = np.array([nsgrid.rand_index(c.labels, standard_regions(shape)) for c in candidates])
        axis.scatter(bic - bic.min(), rand, 12, "grey")
        axis.scatter(0, rand[bic.argmin()], 30, "red")
        axis.set(title=f"{name}, {shape[0]}×{shape[1]}", xlabel="BIC above the chosen candidate's")
        axis.set_ylabel("Rand index")
    return figure


def draw_partitions(found, shape):
    truth = standard_regions(shape)
    maps = {"True": truth, "Base": base_blocks(shape), "Best possible blocks": best_blocks(truth)}
    maps |= {f"Chosen by {method}": found[method].labels for method in METHODS}
    figure, axes = panels(2, 3, 2.3)
    for axis in axes.flat:
        axis.set_axis_off()
    for axis, (title, labels) in zip(axes.flat, maps.items(), strict=False):
        axis.imshow(7 * labels % 20, cmap="tab20", vmin=0, vmax=19, interpolation="nearest")
        axis.set_title(f"{title}: Rand {nsgrid.rand_index(labels, truth):.3f}")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--sizes", type=int, nargs="+", default=[50, 70, 90], metavar="ROWS")
    parser.add_argument("-o", "--output", type=Path, default=Path("build/regions"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    shapes = [(rows, 2 * rows) for rows in options.sizes]

    results = collections.defaultdict(lambda: collections.defaultdict(list))
    examples = {}
    jobs = list(itertools.product(SCENES, shapes, range(options.replicates)))
    for name, shape, seed in tqdm(jobs, disable=None):
        measures, examples[name, shape] = replicate(name, shape, seed)
        for key, value in measures.items():
            results[name, shape][key].append(value)

    digits = {"regions": 1, "rand": 3} | dict.fromkeys(PROBES, 0)
    header = "Scene", "Grid", "Partition", "Regions", "Rand", *(f"Gain, N = {n}" for n in PROBES)
    rows = [
        [name, f"{shape[0]}×{shape[1]}", method]
        + [mean_and_error(table[method, key], places) for key, places in digits.items()]
        for (name, shape), table in results.items()
        for method in (*METHODS, "equal split")
    ]
    print(markdown(header, rows))
    draw_boxes(results, shapes).savefig(options.output / "rand.png")
    draw_bic(examples, shapes).savefig(options.output / "bic.png")
    last = examples[SCENES[-1], shapes[-1]]
    draw_partitions(last, shapes[-1]).savefig(options.output / "partitions.png")


if __name__ == "__main__":
    main()
