"""Do the regions of real images survive a turn, a seed, a crop and slight noise?

These are the studies `real` and `bone` of bench/regions.py.
"""

import numpy as np
from region_images import measurements, photographs

import nsgrid
from nsgrid import find_regions, rand_index
from nsgrid.partition import DOUBTFUL

# Each moves the pixels of a grid. The turns take another seed as well.
TURNS = {"flip": np.flipud, "transpose": lambda grid: grid.swapaxes(0, 1)}
CROPS = {
    "crop 1": lambda grid: grid[1:, 1:],
    "crop 2": lambda grid: grid[:-2, 2:],
    "crop 3": lambda grid: grid[3:, :-3],
}
PIXEL = 45, 100


def with_noise(y):
    """With white noise of 3% of the typical step between neighbours."""
    steps = np.abs(np.concatenate([np.diff(y, axis=axis).ravel() for axis in (0, 1)]))
    noise = np.random.default_rng(0).standard_normal(y.shape)
    return y + 0.03 * np.median(steps[steps > 0]) * noise


def variants(y, x):
    """For each change: how it moves the pixels, and the changed image and covariate."""
    for name, move in (TURNS | CROPS).items():
        yield name, move, move(y), None if x is None else move(x)
    yield "noise", np.asarray, with_noise(y), x


def real(options):
    yield "Image", "Regions", "Turns", "Crops", "Noise", "Confident", "Least on those"
    pictures = {}
    for name, (y, x) in (measurements() | photographs()).items():
        if options.only and name not in options.only:
            continue
        y = np.asarray(y, float)
        plain, observed = find_regions(y, covariates=x), ~np.isnan(y)
        confident = observed & (plain.confidence >= DOUBTFUL)
        pictures[name] = y, {"default": (plain, observed)}
        everywhere, sure = {}, []
        for seed, (change, move, *changed) in enumerate(variants(y, x), start=1):
            found = find_regions(changed[0], covariates=changed[1], rng=seed * (change in TURNS))
            pictures[name][1][change] = found, move(observed)
            both = found.labels, move(plain.labels)
            everywhere[change] = rand_index(*(labels[move(observed)] for labels in both))
            if move(confident).sum() > 1:
                sure.append(rand_index(*(labels[move(confident)] for labels in both)))
        yield (
            name,
            plain.n_regions,
            *(f"{min(everywhere[k] for k in group):.2f}" for group in (TURNS, CROPS, ["noise"])),
            f"{confident.sum() / observed.sum():.0%}",
            f"{min(sure, default=np.nan):.2f}",
        )
    if options.picture:
        draw(pictures, options.picture)


def draw(pictures, path):
    """A row for each image, with its partitions side by side. Doubtful pixels are darker."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    count = len(TURNS) + len(CROPS) + 3
    figure = Figure(figsize=(1.8 * count, 1.5 * len(pictures)))
    figure.subplots_adjust(0, 0, 1, 1 - 0.15 / len(pictures), 0.03, 0.17)
    rows = figure.subplots(len(pictures), count, squeeze=False)
    for row, (name, (y, partitions)) in zip(rows, pictures.items(), strict=True):
        panels = {name: colormaps["gray"](np.interp(y, np.nanpercentile(y, [1, 99]), [0, 1]))}
        for change, (found, observed) in partitions.items():
            colours = colormaps["tab10"](found.labels)
            colours[found.confidence < DOUBTFUL, :3] *= 0.65
            colours[~observed] = 1
            panels[change] = TURNS.get(change, np.asarray)(colours)  # A turn undoes itself.
        for axes, (title, colours) in zip(row, panels.items(), strict=True):
            axes.imshow(colours)
            axes.set_title(title, fontsize=8, pad=2)
            axes.set_axis_off()
    figure.savefig(path, dpi=100)


def bone(options):
    """The fit of log W on log Zn, and its slope at one pixel."""
    yield "Bone", "Regions", "BIC", "Confidence", "Slope", "Pooled 95% interval"
    y, x = measurements()["bone W on Zn"]
    marked = np.zeros(y.shape, bool)
    marked[PIXEL] = True
    for name, move, image, zinc in [("default", np.asarray, y, x), *variants(y, x)]:
        fit = nsgrid.fit(image, covariates={"zinc": zinc})
        slope = f"mean[{fit.regions[move(marked)][0]}].zinc"
        interval = fit.over_partitions()[slope].interval if name == "default" else ()
        yield (
            name,
            fit.partition.n_regions,
            f"{fit.bic:,.0f}",
            f"{fit.partition.confidence[move(marked)][0]:.2f}",
            f"{fit.parameters[slope].value:.3f}",
            " to ".join(f"{end:.3f}" for end in interval),
        )
