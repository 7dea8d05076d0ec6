"""How well, and how fast, are regions found? docs/regions.md explains the tables.

    python bench/regions.py [scenes] [mosaics] [stationary] [gradient] [real] [bone] [scaling]

Even seeds use the standard layout, and odd ones take bands, a pinwheel and blobs in turn.
`mosaics` and `real` need scikit-image, and `real` and `bone` the data folder in NSGRID_DATA.
"""

import argparse
import itertools
import sys
import time

import numpy as np
from region_stability import bone, real
from scipy import ndimage

import nsgrid
from nsgrid import Covariance, QuasiMatern, find_regions, rand_index
from nsgrid._bench import describe_machine, in_child, markdown, peak_memory
from nsgrid.datasets import make_scene, observed_pixels, standard_regions
from nsgrid.partition import DOUBTFUL
from nsgrid.partition._confidence import agreement
from nsgrid.partition._partition import is_gradual

SHAPE = (90, 180)
SCENES = [
    ("strong", "none"),
    ("strong", "clouds"),
    ("strong", "scattered"),
    ("medium", "none"),
    ("mild", "none"),
]
# The kernel, the gaps, and the rise of a trend across the image.
STATIONARY = {
    "rough": (QuasiMatern(1, 1, 0.3, 0.1), "none", 0),
    "smooth": (QuasiMatern(1, 8, 2, 1e-5), "none", 0),
    "long-range": (QuasiMatern(1, 40, 0.5, 0.01), "none", 0),
    "noisy": (QuasiMatern(1, 20, 1.5, 1), "none", 0),
    "anisotropic": (QuasiMatern(1, 8, 1, 0.01, 0.2, 0.6), "none", 0),
    "clouds": (QuasiMatern(1, 6, 1, 0.02), "clouds", 0),
    "scattered": (QuasiMatern(1, 6, 1, 0.02), "scattered", 0),
    "trend": (QuasiMatern(1, 3, 0.5, 0.3), "none", 9),
    "streaked": (QuasiMatern(1, 12, 1, 0.01, 0.12, 0.3), "none", 0),
    "stripes of gaps": (QuasiMatern(1, 6, 1, 0.02), "stripes", 0),
    "streaked, stripes of gaps": (QuasiMatern(1, 12, 0.7, 0.005, 0.12, 0), "stripes", 0),
}


def layout(seed, rng):
    u, v = np.meshgrid(*((np.arange(n) + 0.5) / n - 0.5 for n in SHAPE), indexing="ij")
    if seed % 2 == 0:
        return standard_regions(SHAPE)
    phase = rng.uniform(0, 2 * np.pi)
    if seed % 6 == 1:
        labels = np.digitize(v + 0.2 * u + 0.07 * np.sin(6 * u + phase), [-1 / 6, 1 / 6])
    elif seed % 6 == 3:
        turns = (np.arctan2(u, 2 * v) + 1.2 * np.hypot(u, 2 * v) + phase) / (2 * np.pi)
        labels = (3 * turns // 1 % 3).astype(int)
    else:
        labels = np.zeros(SHAPE, int)
        while np.bincount(labels.ravel(), minlength=3).min() < 0.15 * labels.size:
            fields = ndimage.gaussian_filter(rng.standard_normal((3, *SHAPE)), (0, 20, 20))
            labels = fields.argmax(axis=0)
    return rng.permutation(3)[labels].astype(np.int32)


def compare(name, make, options):
    """A row for each method, over images and true labels from `make(layout, rng)`."""
    for method in options.methods:
        indices, counts, seconds, right, confidence, gradual = [], [], 0.0, [], [], 0
        for seed in options.range:
            rng = np.random.default_rng(seed)
            y, truth = make(layout(seed, rng), rng)
            seconds -= time.process_time()
            found = find_regions(y, method=method, threads=1)
            seconds += time.process_time()
            indices.append(rand_index(found.labels[~np.isnan(y)], truth[~np.isnan(y)]))
            counts.append(found.n_regions)
            right.append(agreement(found.labels, truth)[~np.isnan(y)])
            confidence.append(found.confidence[~np.isnan(y)])
            gradual += is_gradual(found)
        right, confidence = np.concatenate(right), np.concatenate(confidence)
        sure = confidence >= 0.95
        shares = (f"{np.mean(s):.1%}" for s in (sure, right[sure], confidence[~right] < DOUBTFUL))
        standard = np.array(options.range) % 2 == 0
        means = (f"{np.mean(np.array(indices)[s]):.3f}" for s in (standard, ~standard))
        three = f"{counts.count(3)} of {len(counts)}"
        mean_count, each = f"{np.mean(counts):.1f}", f"{seconds / len(counts):.1f}"
        yield name, method, *means, mean_count, three, *shares, gradual, each


COMPARISON = (
    *("Case", "Method", "Rand, standard", "Rand, others", "Regions", "Three"),
    *("Sure", "Right of those", "Wrong in doubt", "Called gradual", "CPU s"),
)


def scenes(options):
    yield COMPARISON
    for name, gaps in SCENES:

        def make(labels, rng, name=name, gaps=gaps):
            return make_scene(name, SHAPE, gaps=gaps, rng=rng, regions=labels).y, labels

        yield from compare(name if gaps == "none" else f"{name}, {gaps}", make, options)


def mosaics(options):
    from skimage import data

    photographs = np.array([data.brick(), data.grass(), data.gravel()], float)
    yield COMPARISON
    for step in (1, 2):
        textures = photographs.reshape(3, 512 // step, step, -1, step).mean(axis=(2, 4))

        def make(labels, rng, textures=textures):
            y = np.empty(SHAPE)
            for k, texture in enumerate(rng.permutation(textures)):
                row, column = rng.integers(np.subtract(texture.shape, SHAPE))
                piece = texture[row : row + SHAPE[0], column : column + SHAPE[1]][labels == k]
                y[labels == k] = (piece - piece.mean()) / piece.std()
            return y, labels

        yield from compare("mosaic" if step == 1 else "mosaic, half scale", make, options)


def stripes(rng):
    """Slanted gaps that widen across the image, as from a scanner's failed line corrector."""
    rows, columns = np.indices(SHAPE)
    return (rows + 0.15 * columns + rng.uniform(0, 16)) % 16 < 2 + 4 * columns / SHAPE[1]


def stationary(options):
    yield "Field", *(f"One region, {method}" for method in options.methods)
    for number, (name, (kernel, gaps, rise)) in enumerate(STATIONARY.items()):
        ones = dict.fromkeys(options.methods, 0)
        for seed in options.range:
            rng = np.random.default_rng([number, seed])
            y = Covariance(SHAPE, shared=kernel).sample(rng=rng) + np.linspace(0, rise, SHAPE[1])
            y[stripes(rng) if gaps == "stripes" else ~observed_pixels(SHAPE, gaps, rng)] = np.nan
            for method in ones:
                ones[method] += find_regions(y, method=method).n_regions == 1
        yield name, *(f"{count} of {options.seeds}" for count in ones.values())


def gradient(options):
    """One true slope, on a texture that goes evenly from rough to smooth along a random line."""
    yield "Images", "Split", "Called gradual", "Pairs of slopes", "Declared different"
    shape, split, gradual, p_values = (60, 90), 0, 0, []
    kernels = QuasiMatern(1, 1.5, 0.4, 0.05), QuasiMatern(1, 6, 1.2, 0.005)
    for seed in options.range:
        rng = np.random.default_rng(seed)
        rough, smooth, x = (
            Covariance(shape, shared=kernel).sample(rng=rng)
            for kernel in (*kernels, QuasiMatern(1, 3, 0.5, 0.05))
        )
        angle = rng.uniform(0, 2 * np.pi)
        along = np.tensordot([np.sin(angle), np.cos(angle)], np.indices(shape), 1)
        weight = (along - along.min()) / np.ptp(along)
        y = x + weight * rough + (1 - weight) * smooth
        found = find_regions(y, covariates=x)
        if found.n_regions > 1:
            split, gradual = split + 1, gradual + is_gradual(found)
            fit = nsgrid.fit(y, covariates={"x": x}, regions=found)
            slopes = (f"mean[{k}].x" for k in range(found.n_regions))
            p_values += [fit.compare(*pair).p_value for pair in itertools.combinations(slopes, 2)]
    yield options.seeds, split, gradual, len(p_values), f"{np.mean(np.less(p_values, 0.05)):.1%}"


def time_one(y, truth, threads):
    before, start = peak_memory(), time.perf_counter()
    found = find_regions(y, threads=threads)
    seconds = time.perf_counter() - start
    memory = f"{(peak_memory() - before) / y.size:.0f}" if before else "unknown"
    return f"{seconds:.1f}", memory, found.n_regions, f"{rand_index(found, truth):.3f}"


def scaling(options):
    from regions import time_one  # The child process imports it by this name.

    yield "Grid", "Seconds", "Bytes a pixel", "Regions", "Rand"
    for side in options.sides:
        scene = make_scene("medium", (side, side))
        yield f"{side}²", *in_child(time_one, scene.y, scene.regions, 2, threads=2)


STUDIES = {
    study.__name__: study for study in (scenes, mosaics, stationary, gradient, real, bone, scaling)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--seeds", type=int, default=20, help="at least 2")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--methods", nargs="+", default=["refined", "merge"])
    parser.add_argument("--sides", type=int, nargs="+", default=[128, 256, 512, 1024, 2048])
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the images for `real`")
    parser.add_argument("--picture", help="where `real` draws its partitions, such as real.png")
    options = parser.parse_args()
    if set(options.studies) - set(STUDIES) or options.seeds < 2:
        parser.error(f"pass at least 2 seeds, and studies from {', '.join(STUDIES)}")
    options.range = range(options.first_seed, options.first_seed + options.seeds)
    print(describe_machine())
    for name in options.studies or STUDIES:
        rows = []
        for row in STUDIES[name](options):
            print(*row, sep=" | ", file=sys.stderr)
            rows.append(row)
        print(f"\n{markdown(rows[0], rows[1:])}", flush=True)


if __name__ == "__main__":
    main()
