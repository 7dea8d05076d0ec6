"""Does `diagnose` name what was planted, and nothing in a clean image? Do Stripes' intervals cover?

    python bench/diagnostics.py [problems] [stripes] [residuals] [--replicates 30]

The exit status is 1 if a figure misses its target.
"""

import argparse
import collections
import sys
import time
import warnings
from dataclasses import replace

import numpy as np

import nsgrid
from nsgrid import Covariance, QuasiMatern, Stripes
from nsgrid._bench import markdown
from nsgrid.datasets import GAPS, SCENES, make_scene, observed_pixels

SHAPE = (60, 90)
LEAST_RATE = 0.9
LARGEST_RMS = 0.03


def texture(rng, **changes):
    """A kernel of variance 1, with a range of 2 to 8 pixels and any usual roughness and noise."""
    values = rng.uniform(2, 8), rng.uniform(0.4, 1.5), 10 ** rng.uniform(-3, -1)
    return QuasiMatern(1, *values, **changes)


def image(rng, kernel=None):
    y = Covariance(SHAPE, shared=kernel or texture(rng)).sample(rng=rng)
    return np.where(observed_pixels(SHAPE, rng.choice(GAPS), rng), y, np.nan)


def hot(rng, size):
    y = image(rng)
    y.flat[rng.choice(np.flatnonzero(~np.isnan(y)), 5, replace=False)] += size
    return y, {}


def striped(rng, size):
    return image(rng, texture(rng) + Stripes(size**2, rng.choice(["rows", "columns"]))), {}


def clipped(rng):
    y = image(rng)
    return np.minimum(y, np.nanquantile(y, 0.98)), {}


def stretched(rng):
    return image(rng, texture(rng, anisotropy=0.4, angle=rng.uniform(0, np.pi))), {}


def wrong_range(rng):
    y = image(rng, QuasiMatern(1, 2, 1, 0.01))
    return y, {"shared": QuasiMatern(range=30, smoothness=1)}


def scene(rng):
    made = make_scene(rng.choice(list(SCENES)), SHAPE, gaps=rng.choice(GAPS), rng=rng)
    return made.y, {"regions": made.regions}


def with_covariate(rng, noise):
    signal = Covariance(SHAPE, shared=replace(texture(rng), nugget=0)).sample(rng=rng)
    return image(rng) + signal, {"covariates": rng.normal(signal, noise**0.5)}


#: What is planted: the problem to be named, if any, and a maker of (image, options of the fit).
CASES = {
    "Nothing, one region": (None, lambda rng: (image(rng), {})),
    "Nothing, standard scenes": (None, scene),
    "Five pixels raised by 50 std": ("outliers", lambda rng: hot(rng, 50)),
    "Five pixels raised by 4 std": ("outliers", lambda rng: hot(rng, 4)),
    "Line offsets of 0.5 std": ("stripes", lambda rng: striped(rng, 0.5)),
    "Line offsets of 0.15 std": ("stripes", lambda rng: striped(rng, 0.15)),
    "The top 2% clipped": ("clipping", clipped),
    "An anisotropy of 0.4": ("anisotropy", stretched),
    "A range of 2 held at 30": ("variogram", wrong_range),
    "Nothing, an exact covariate": (None, lambda rng: with_covariate(rng, 0)),
    "2% of noise in a covariate": ("covariate_noise", lambda rng: with_covariate(rng, 0.02)),
}


def problems(replicates):
    rows, met = [], True
    for case, (name, (planted, make)) in enumerate(CASES.items()):
        right, others, seconds = 0, collections.Counter(), np.zeros(2)
        for replicate in range(replicates):
            y, options = make(np.random.default_rng([case, replicate]))
            start = time.process_time()
            fit = nsgrid.fit(y, **{"regions": None, **options})
            fitted = time.process_time()
            found = set(fit.diagnose().problems)
            seconds += fitted - start, time.process_time() - fitted
            right += planted in found if planted else not found
            others.update(found - {planted})
        cost = seconds[1] / seconds[0]
        also = ", ".join(f"{key} {count}" for key, count in others.most_common())
        rows.append([name, f"{right} of {replicates}", also, f"{cost:.2f}"])
        met &= right >= LEAST_RATE * replicates and cost < 1
    return ["Planted", "Right", "Also named", "Time, over the fit's"], rows, met


def stripes(replicates):
    """The offsets have half the field's standard deviation."""
    truth = {"shared[0].range": 4, "shared[0].smoothness": 0.8, "shared[1].variance": 0.25}
    kernel = QuasiMatern(1, 4, 0.8, 0.03) + Stripes(0.25)
    lag_1 = np.mean(kernel(0, 0, shape=SHAPE) - kernel([0, 1], [1, 0], shape=SHAPE))
    truth["region[0].semivariance_1"] = lag_1
    covered, runs = collections.Counter(), 5 * replicates
    for run in range(runs):
        y = image(np.random.default_rng(run), kernel)
        fit = nsgrid.fit(y, regions=None, shared=QuasiMatern() + Stripes())
        for name, value in truth.items():
            low, high = (fit.parameters | fit.derived)[name].interval
            covered[f"The interval of {name} covers"] += low < value < high
        covered["No problem is named"] += not fit.diagnose().problems
    rows = [[name, f"{count} of {runs}"] for name, count in covered.items()]
    return ["With Stripes", "Runs"], rows, min(covered.values()) >= LEAST_RATE * runs


def residuals(replicates):
    rows, errors = [], []
    for name in SCENES:
        for gaps in GAPS:
            made = make_scene(name, (30, 40), gaps=gaps)
            fit = nsgrid.fit(made.y, regions=made.regions, shared=made.shared, local=made.local)
            inverse = np.linalg.inv(fit.covariance.to_dense())
            exact = inverse @ fit.residuals[made.observed] / np.sqrt(np.diag(inverse))
            errors.append(np.sqrt(np.mean((fit.diagnose().residuals[made.observed] - exact) ** 2)))
        rows.append([name, *(f"{error:.4f}" for error in errors[-len(GAPS) :])])
    return ["RMS error against dense algebra", *GAPS], rows, max(errors) < LARGEST_RMS


def main():
    studies = {study.__name__: study for study in (problems, stripes, residuals)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--replicates", type=int, default=30)
    options, status = parser.parse_args(), 0
    warnings.simplefilter("ignore", RuntimeWarning)  # A planted problem may stall a fit.
    for name in options.studies:
        header, rows, met = studies[name](options.replicates)
        print(markdown(header, rows), end="\n\n", flush=True)
        status |= not met
    return status


if __name__ == "__main__":
    sys.exit(main())
