"""Do the intervals cover, and do the tests keep their size? Simulated data sets answer.

    python bench/calibration.py [STUDY ...] [--replicates 200]

The exit status is 1 if a rate falls outside its target.
"""

import argparse
import collections
import dataclasses
import math
import sys
import time

import numpy as np
from tqdm import tqdm

import nsgrid
from nsgrid import Covariance, QuasiMatern
from nsgrid._bench import markdown
from nsgrid.datasets import GAPS, SCENES, make_scene, observed_pixels

KERNEL = QuasiMatern(variance=1, range=2, smoothness=1, nugget=0.05)
SLOPE = 1.0

# The least and the greatest acceptable rate, in per cent.
COVERAGE = (92, 98)
KERNEL_COVERAGE = (90, 100)
SIZE = (2, 9)


def covers(parameter, truth):
    """An interval left open claims nothing, so it counts as a miss."""
    return parameter.status == "ok" and parameter.interval[0] <= truth <= parameter.interval[1]


def rejects(test):
    return test.p_value < 0.05


def convergence(*fits):
    return "Every fit converged", None, all(fit.converged for fit in fits)


# A study simulates one data set, and yields (the event, its target rate, whether it happened).


def stationary(rng, seed):
    """Stationary, 50×50"""
    y = 3 + Covariance((50, 50), shared=KERNEL).sample(rng=rng)
    isotropic = nsgrid.fit(y, regions=None, rng=seed)
    for name in ("variance", "range", "smoothness", "nugget"):
        covered = covers(isotropic.parameters[f"shared.{name}"], getattr(KERNEL, name))
        yield f"The interval covers the {name}", name != "nugget" and KERNEL_COVERAGE, covered
    free = nsgrid.fit(y, regions=None, shared=QuasiMatern(anisotropy=None, angle=None), rng=seed)
    test = nsgrid.likelihood_ratio(isotropic, free)
    yield "`likelihood_ratio` rejects isotropy", SIZE, rejects(test)
    yield convergence(isotropic, free)


def slopes(rng, seed):
    """`medium`, 40×60"""
    scene = make_scene("medium", (40, 60), rng=rng)
    x = Covariance(scene.y.shape, shared=QuasiMatern(1, 3, 0.5, 0.05)).sample(rng=rng)

    def fit(mean, **others):
        y, covariates = scene.y + 3 + SLOPE * x, {"x": x, **others}
        return nsgrid.fit(y, covariates=covariates, regions=scene.regions, mean=mean, rng=seed)

    regional, one_line = fit("regional"), fit("global")
    one_slope = fit("global", in_1=scene.regions == 1, in_2=scene.regions == 2)
    for k in range(3):
        covered = covers(regional.parameters[f"mean[{k}].x"], SLOPE)
        yield f"The interval covers the slope of region {k}", COVERAGE, covered
    covered = covers(one_line.parameters["mean.x"], SLOPE)
    yield "The interval covers the global slope", COVERAGE, covered
    for null, smaller in (("one slope", one_slope), ("one slope and intercept", one_line)):
        test = nsgrid.likelihood_ratio(smaller, regional)
        yield f"`likelihood_ratio` rejects {null} for all regions", SIZE, rejects(test)
    for a, b in ((0, 1), (0, 2), (1, 2)):
        test = regional.compare(f"mean[{a}].x", f"mean[{b}].x")
        yield f"`compare` tells the slopes of regions {a} and {b} apart", SIZE, rejects(test)
    yield convergence(regional, one_line, one_slope)


def twins(rng, seed):
    """Two halves alike, 40×80"""
    halves = np.indices((40, 80))[1] // 40
    y = Covariance(halves.shape, local=[KERNEL] * 2, regions=halves).sample(rng=rng)
    fit = nsgrid.fit(y, regions=halves, shared=None, rng=seed)
    for name in ("range", "smoothness"):
        test = fit.compare(f"local[0].{name}", f"local[1].{name}")
        yield f"`compare` tells the halves apart by {name}", SIZE, rejects(test)
    yield convergence(fit)


def derived(rng, seed):
    """Standard scenes, 40×60"""
    name, gaps = list(SCENES)[seed % len(SCENES)], GAPS[seed % len(GAPS)]
    scene = make_scene(name, (40, 60), gaps=gaps, rng=rng)
    shape, regions = scene.regions.shape, scene.regions
    quiet = [dataclasses.replace(kernel, nugget=0) for kernel in scene.local]
    field = Covariance(shape, shared=scene.shared, local=quiet, regions=regions).sample(rng=rng)
    noise = rng.normal(0, np.sqrt([kernel.nugget for kernel in scene.local])[regions])
    fit = nsgrid.fit(np.where(scene.observed, field + noise, np.nan), regions=regions, rng=seed)
    for k, local in enumerate(scene.local):
        truths = {"level": field[regions == k].mean()}
        for lag in (1, 4, 16):
            near, far = (scene.shared + local)(0, [0, lag], shape=shape)
            down = (scene.shared + local)(lag, 0, shape=shape)
            truths[f"semivariance_{lag}"] = near - (far + down) / 2
        for key, truth in truths.items():
            covered = covers(fit.derived[f"region[{k}].{key}"], truth)
            yield f"The interval covers a region's `{key}`", COVERAGE, covered
    yield convergence(fit)


def textures(rng, seed):
    """Two halves alike, varied, 40×60"""
    halves = np.indices((40, 60))[1] // 30
    shared, *kernels = (QuasiMatern(*each) for each in list(SCENES.values())[seed % len(SCENES)])
    local = [kernels[seed % len(kernels)]] * 2
    y = Covariance(halves.shape, shared=shared, local=local, regions=halves).sample(rng=rng)
    fit = nsgrid.fit(y, regions=halves, rng=seed)
    test = fit.compare("region[0]", "region[1]")
    yield "`compare` tells the halves apart by texture", SIZE, rejects(test)
    for lag in (1, 4, 16):
        test = fit.compare(*(f"region[{k}].semivariance_{lag}" for k in (0, 1)))
        yield f"`compare` tells the halves apart by `semivariance_{lag}`", None, rejects(test)
    yield convergence(fit)


def random_texture(rng, nugget):
    """Of variance 1, with a range of 2 to 6 pixels and a smoothness of 0.5 to 1.5."""
    return QuasiMatern(1, rng.uniform(2, 6), rng.uniform(0.5, 1.5), nugget)


def noisy_halves(rng, seed, count):
    """(y, covariates, regions). Any two covariates' signals have a correlation of 0.5."""
    halves = np.indices((50, 80))[1] // 40

    def draw(nugget=0, regional=True):
        textures = [random_texture(rng, nugget) for _ in range(2)]
        model = {"local": textures, "regions": halves} if regional else {"shared": textures[0]}
        return Covariance(halves.shape, **model).sample(rng=rng)

    regional = rng.random() < 0.5
    signals = np.array([draw(regional=regional) for _ in range(count)])
    if count > 1:
        signals = (signals + draw(regional=regional)) / math.sqrt(2)
    y = 3 + SLOPE * signals.sum(axis=0) + draw(nugget=0.05) * rng.uniform(0.3, 1)
    y[~observed_pixels(halves.shape, GAPS[seed % len(GAPS)], rng)] = np.nan
    variances = rng.uniform(0, 0.1, (count, 2)) * (seed % 5 > 0)
    measured = rng.normal(signals, np.sqrt(variances)[:, halves])
    return y, {f"x{j}": grid for j, grid in enumerate(measured)}, halves


def noisy_slopes(rng, seed, count):
    y, covariates, halves = noisy_halves(rng, seed, count)
    options = {"regions": halves, "shared": None, "rng": seed}
    fit = nsgrid.fit(y, covariates=covariates, covariate_noise="auto", **options)
    for name in covariates:
        keys = [f"mean[{k}].{name}" for k in (0, 1)]
        for key in keys:
            yield "The interval covers a slope", COVERAGE, covers(fit.parameters[key], SLOPE)
        yield "`compare` tells the slopes apart", (0, SIZE[1]), rejects(fit.compare(*keys))
    yield convergence(fit)


def noisy(rng, seed):
    """A noisy covariate, 50×80"""
    return noisy_slopes(rng, seed, 1)


def two_noisy(rng, seed):
    """Two noisy covariates, 50×80"""
    return noisy_slopes(rng, seed, 2)


STUDIES = {
    study.__name__: study
    for study in (stationary, slopes, twins, derived, textures, noisy, two_noisy)
}


def rates(study, replicates, first_seed):
    outcomes = collections.defaultdict(list)
    for seed in tqdm(range(first_seed, first_seed + replicates), study.__name__, disable=None):
        # The data must not come from the stream that the fit's probes do.
        for event, target, happened in study(np.random.default_rng([seed, 1]), seed):
            outcomes[event, target].append(happened)
    return {key: 100 * sum(happened) / len(happened) for key, happened in outcomes.items()}


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    options = parser.parse_args(arguments)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {sorted(unknown)}; choose from {', '.join(STUDIES)}")

    missed, n = [], options.replicates
    for study in map(STUDIES.get, options.studies or STUDIES):
        rows = []
        for (event, target), rate in rates(study, n, options.seed).items():
            rows.append([study.__doc__, event, f"{rate:.1f}%"])
            if target and not target[0] <= rate <= target[1]:
                missed.append("Outside {} to {}%: {}".format(*target, "; ".join(rows[-1])))
        print(markdown(["Data", "Event", "Rate"], rows), end="\n\n", flush=True)
    print(
        f"{n} data sets each, so a true rate of 5% or 95% has a standard error of "
        f"{100 * math.sqrt(0.05 * 0.95 / n):.1f} points. CPU time: {time.process_time():.0f} s."
    )
    print(*missed, sep="\n")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
