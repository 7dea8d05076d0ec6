"""The paper's studies, on the standard scenes, as Markdown tables. docs/paper.md explains them.

    python bench/paper.py [preconditioners] [known] [probes] [slope] [--replicates N]

Times are CPU times on one thread. Brackets hold the standard error of a mean.
"""

import argparse
import collections
import itertools
import math
import time

import numpy as np
import scipy.linalg
from tqdm import tqdm

import nsgrid
from nsgrid._bench import describe_machine, figure, markdown
from nsgrid._data.geometry import Geometry
from nsgrid.datasets import make_scene
from nsgrid.estimation import Problem, Regression, approximate
from nsgrid.estimation._estimate import Estimation
from nsgrid.estimation._objectives import RawProbes
from nsgrid.estimation._paper import dependent_signs
from nsgrid.linalg import Layout, System
from nsgrid.linalg._logdet import draw_signs

#: They stand in for the paper's settings a, b and c.
SCENES = ("mild", "medium", "strong")
ALL_FREE = (nsgrid.QuasiMatern(),) * 4


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def mean_and_error(values, digits=1):
    error = np.std(values, ddof=1) / math.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ({error:.{digits}f})"


def replicated(shape, replicates):
    """(name, seed, scene). No fit draws its probes from a scene's stream."""
    pairs = list(itertools.product(enumerate(SCENES), range(replicates)))
    for (i, name), seed in tqdm(pairs, disable=None, leave=False):
        yield name, seed, make_scene(name, shape, rng=np.random.default_rng([seed, 1 + i]))


def pose(scene):
    layout = Layout(Geometry.of(scene.y.shape), scene.observed, regions=scene.regions, n_local=3)
    return Problem.of(scene.y, Regression(layout, {}, "zero"))


def preconditioners(options):
    """200×100, until the squared residual is under 1e-4: median iterations, mean time."""
    methods, results = (None, "g1", "g2", "g3", "g4", "vecchia"), collections.defaultdict(list)
    for name, _, scene in replicated((200, 100), options.replicates or 10):
        b = scene.y.ravel()
        for method in methods:
            K, rtol = scene.covariance(threads=1), 1e-2 / np.linalg.norm(b)
            solution, seconds = timed(nsgrid.pcg, K, b, preconditioner=method, rtol=rtol)
            if not solution.converged:
                raise nsgrid.ConvergenceError(f"{method} did not converge on {name}.")
            results[method, name].append((solution.iterations, seconds))

    def cell(method, name):
        iterations, seconds = np.transpose(results[method, name])
        return f"{np.median(iterations):.0f} in {figure(1000 * seconds.mean())} ms"

    rows = [[method or "none", *(cell(method, name) for name in SCENES)] for method in methods]
    return markdown(["Preconditioner", *SCENES], rows)


def deviance(scene, shared, local):
    """−2 log L by dense algebra, less its constant."""
    K = nsgrid.Covariance(scene.y.shape, shared=shared, local=local, regions=scene.regions)
    factor = scipy.linalg.cholesky(K.to_dense().T, lower=True, overwrite_a=True)
    white = scipy.linalg.solve_triangular(factor, scene.y.ravel(), lower=True)
    return 2 * np.log(np.diag(factor)).sum() + white @ white


def by_score(**options):
    def estimate(scene, seed):
        fit = nsgrid.fit(
            scene.y, regions=scene.regions, mean="zero", rng=seed, threads=1, **options
        )
        return fit.shared, fit.local, fit.converged

    return estimate


def by_vecchia(scene, seed):
    found = approximate(pose(scene), ALL_FREE)
    return found.model[0], list(found.model[1:]), found.converged


ESTIMATORS = {
    **{f"Default, N = {n}": by_score(probes=n) for n in (1, 5, 20)},
    **{
        f"Appendix E, N = {n}": by_score(probes=n, solver="paper", preconditioner="g2")
        for n in (1, 5, 20)
    },
    "Vecchia": by_vecchia,
}


def known(options):
    """Known regions and a zero mean: the mean likelihood gain over the truth, and mean time."""
    rows = []
    for side in options.rows:
        results = collections.defaultdict(list)
        for name, seed, scene in replicated((side, 2 * side), options.replicates or 10):
            of_truth = deviance(scene, scene.shared, scene.local)
            for method, estimate in ESTIMATORS.items():
                (shared, local, converged), seconds = timed(estimate, scene, seed)
                gain = of_truth - deviance(scene, shared, local)
                results[method, name].append((gain, seconds, converged))
        for method in ESTIMATORS:
            rows.append([f"{side}×{2 * side}", method])
            for name in SCENES:
                gains, seconds, converged = np.transpose(results[method, name])
                failures = "" if converged.all() else f", {sum(converged == 0)} not converged"
                rows[-1].append(f"{mean_and_error(gains)} in {seconds.mean():.2f} s{failures}")
    return markdown(["Grid", "Method", *SCENES], rows)


def probes(options):
    """Appendix A, `medium` at 20×20: the mean absolute error of the score in the log parameters."""
    scene = make_scene("medium", (20, 20))
    problem, rng = pose(scene), np.random.default_rng(1)
    estimation = Estimation(problem, ALL_FREE)
    layout, space = problem.layout, estimation.space
    x = estimation.starts((scene.shared, *scene.local))[0]
    system = System(layout, space.model(x), space.names)

    def traces(signs):
        return RawProbes(signs, "vecchia").traces(system) * space.decode(x)

    exact = traces(np.eye(layout.n_observed, dtype=np.int8)).sum(axis=0)
    rows = []
    for count in (1, 2, 4, 8, 16, 64):
        independent, dependent = (
            [
                np.abs(traces(draw(layout, count, rng)).mean(axis=0) - exact).mean() / 2
                for _ in range(options.replicates or 100)
            ]
            for draw in (draw_signs, dependent_signs)
        )
        errors = mean_and_error(independent, 3), mean_and_error(dependent, 3)
        rows.append([count, *errors, f"{np.mean(dependent) / np.mean(independent):.2f}"])
    return markdown(["N", "Independent", "Dependent", "Ratio"], rows)


def slope(options):
    """50×100, regions from the paper's merge, N = 5: the mean estimate of a slope of 1."""
    solvers = {"Default": {}, "Appendix E": {"solver": "paper", "preconditioner": "g2"}}
    results = collections.defaultdict(list)
    for name, seed, scene in replicated((50, 100), options.replicates or 10):
        field = nsgrid.Covariance(scene.y.shape, shared=nsgrid.QuasiMatern(1, 3, 0.5, 0.05))
        x = field.sample(rng=np.random.default_rng([seed, 4 + SCENES.index(name)]))
        y, common = scene.y + x, {"covariates": {"x": x}, "rng": seed, "threads": 1}
        regions = nsgrid.find_regions(y, method="merge", **common)
        for solver, choices in solvers.items():
            fit = nsgrid.fit(y, regions=regions, mean="global", probes=5, **common, **choices)
            results[solver, name].append(fit.parameters["mean.x"].value)
    rows = [[s, *(mean_and_error(results[s, name], 4) for name in SCENES)] for s in solvers]
    return markdown(["Solver", *SCENES], rows)


STUDIES = {study.__name__: study for study in (preconditioners, known, probes, slope)}


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--replicates", type=int, help="by default 10, or 100 for `probes`")
    parser.add_argument(
        "--rows",
        nargs="+",
        type=int,
        default=[20, 40],
        help="of the grids of `known`, which are twice as wide; the paper has 20 26 30 36 40",
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {sorted(unknown)}; choose from {', '.join(STUDIES)}")
    if options.replicates is not None and options.replicates < 2:
        parser.error("a standard error needs at least 2 replicates")
    print(describe_machine())
    for study in map(STUDIES.get, options.studies or STUDIES):
        print(f"\n{study.__doc__}\n\n{study(options)}", flush=True)


if __name__ == "__main__":
    main()
