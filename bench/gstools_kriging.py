"""Simple kriging and random fields with one GSTools model: GSTools' own code against nsgrid's.

    python bench/gstools_kriging.py [--side 100] [--threads 1]

Clouds hide 30% of the pixels, and both give the mean and std there. GSTools runs once, with
pseudo_inv=False, which is its faster way; at the default size that takes minutes. nsgrid's time
includes the conversion and all set-up, and is the median of three runs.
"""

import argparse
import time

import gstools
import numpy as np
from threadpoolctl import threadpool_limits

import nsgrid
from nsgrid._bench import describe_machine, duration, figure, markdown
from nsgrid.datasets import observed_pixels
from nsgrid.interop import GridGenerator, from_gstools

MODEL = gstools.Matern(dim=2, var=2, len_scale=8, nu=1.2, nugget=0.1, anis=0.4, angles=0.6)


def timed(work, repeats):
    """The median (wall, CPU) seconds, and the result."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        result = work()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return np.median(times, axis=0), result


def krige_gstools(y):
    known, wanted = (np.argwhere(mask).T[::-1] for mask in (~np.isnan(y), np.isnan(y)))
    mean, variance = gstools.krige.Simple(MODEL, known, y[~np.isnan(y)], pseudo_inv=False)(wanted)
    return mean, np.sqrt(variance)


def krige_nsgrid(y, threads):
    fit = nsgrid.fit(y, regions=None, shared=from_gstools(MODEL), mean="zero", threads=threads)
    return [grid[np.isnan(y)] for grid in fit.predict()]


def row(name, theirs, ours):
    return [name, duration(theirs[0]), duration(ours[0]), *map(figure, theirs / ours)]


def main(side, threads):
    shape, axes = (side, side), [np.arange(side)] * 2
    y = nsgrid.Covariance(shape, shared=from_gstools(MODEL)).sample(rng=0)
    y[~observed_pixels(shape, "clouds", 1)] = np.nan
    ours, (mean, std) = timed(lambda: krige_nsgrid(y, threads), 3)
    theirs, (exact_mean, exact_std) = timed(lambda: krige_gstools(y), 1)

    def draw(**options):
        return timed(lambda: gstools.SRF(MODEL, seed=0, **options).structured(axes), 3)[0]

    rows = [
        row("Kriging", theirs, ours),
        row("One random field", draw(), draw(generator=GridGenerator, threads=threads)),
    ]
    errors = np.abs(std / exact_std - 1)
    print(f"{describe_machine()}\n{side}×{side}, {threads} thread(s)\n")
    print(markdown(["Work", "GSTools", "nsgrid", "Ratio", "Ratio of CPU times"], rows))
    print(f"\nThe means differ by at most {np.abs(mean - exact_mean).max():.1e}.")
    print(f"The stds differ by {np.mean(errors**2) ** 0.5:.2%} (RMS), at most {errors.max():.2%}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=100)
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    gstools.config.NUM_THREADS = options.threads
    with threadpool_limits(options.threads):
        main(options.side, options.threads)
