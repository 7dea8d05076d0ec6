"""`nsgrid.fill` on real stacks, beside its rivals and beside filling each layer alone.

    NSGRID_DATA=folder python bench/stacks.py [published] [clouds] [speed] [--stacks NAME...]

It needs nsgrid[io], and `pip install pyDINEOF` for that rival's rows. `--figure FILE` draws the
picture in docs/stacks.md.
"""

import argparse
import contextlib
import io
import os
import sys
import time
import tracemalloc
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import nsgrid
from nsgrid._bench import duration, figure, markdown
from nsgrid.datasets import observed_pixels
from nsgrid.prediction import score_errors

PUBLISHED = {"madrid": "lst_madrid.npz", "stpetersburg": "lst_stpetersburg.npz"}
STORED = {"SSGP": "pred_ssgp", "R gapfill": "pred_gapfill", "gapfilling rasters": "pred_rasters"}
# Each stack's file, and the part of it that is used.
STACKS = {
    "land": ("lst_madrid.npz", np.s_[:]),
    "vegetation": ("ndvi_modis_sinop.npz", np.s_[:]),
    "air": ("era5_t2m_uk.npz", np.s_[:72]),
    "bands": ("landsat7_olinda.tif", np.s_[:, 176:, :175]),
    "sea": ("sst_alboran.npz", np.s_[:, 30:170, 150:]),
    "rain": ("rain_stageiv.npz", np.s_[:]),
    "one-gap": ("landsat7_olinda.tif", np.s_[:, 230:, :120]),
}
SCORED_LAYERS = 6


def load(path, part=np.s_[:]):
    """The stack, and its times in days or hours."""
    if path.suffix == ".tif":
        import rasterio

        with rasterio.open(path) as file:
            return file.read()[part].astype(float), None
    data = np.load(path)
    stack = data["stack"][part].astype(float)
    if "date" in data:
        dates = [f"{d // 10000}-{d // 100 % 100:02}-{d % 100:02}" for d in data["date"]]
        return stack, np.array(dates, "datetime64[D]").astype(float)
    return stack, data["time"].astype(float) if "time" in data else np.arange(len(stack))


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def dineof(y, times):
    """With its defaults, less its filter in time, on the layers and pixels that have data."""
    import pydineof
    import xarray

    seen = ~np.isnan(y)
    kept = seen.any(axis=(1, 2))
    coords = {"time": times[kept], "y": np.arange(y.shape[1]), "x": np.arange(y.shape[2])}
    cube = xarray.DataArray(y[kept], coords)
    out = np.full(y.shape, np.nan)
    with contextlib.redirect_stdout(io.StringIO()):
        out[kept] = pydineof.run_2D(cube, cube.notnull().any("time"), ncv=11, alpha=0, seed=0)
    return out


def only(layers, shape):
    where = np.zeros(shape, bool)
    where[layers] = True
    return where


def published(folder, options):
    """MAE in K under the eight masks of Sarafanov et al. (2020), from the stack alone."""
    for name in (name for name in PUBLISHED if name in (options.stacks or PUBLISHED)):
        data, (stack, times) = np.load(folder / PUBLISHED[name]), load(folder / PUBLISHED[name])
        target, masks = int(data["target"]), data["test_masks"]
        where = None if options.every_layer else only(target, stack.shape)
        runs, stds = {"**nsgrid.fill**": []}, []
        for mask in masks:
            y = stack.copy()
            y[target, mask] = np.nan
            (mean, std), seconds = timed(nsgrid.fill, y, times=times, where=where)
            runs["**nsgrid.fill**"].append((mean[target], seconds))
            stds.append(std[target, mask])
            if options.rivals:
                filled, seconds = timed(nsgrid.fill, y[target])
                runs.setdefault("The layer alone", []).append((filled.mean, seconds))
            if options.rivals and find_spec("pydineof"):
                mean, seconds = timed(dineof, y, times)
                runs.setdefault("pyDINEOF", []).append((mean[target], seconds))
        runs |= {rival: [(grid, 0) for grid in data[key]] for rival, key in STORED.items()}

        rows = []
        for method, results in runs.items():
            errors = [(r[0] - stack[target])[m] for r, m in zip(results, masks, strict=True)]
            maes, seconds = [np.abs(e).mean() for e in errors], np.mean([r[1] for r in results])
            cells = [f"{np.mean(maes):.3f}", *(f"{mae:.2f}" for mae in maes)]
            rows.append([method, *cells, duration(seconds) if seconds else "stored"])
            if len(rows) == 1:
                coverage = score_errors(np.concatenate(errors), np.concatenate(stds)).coverage
        header = name, "Mean", *(f"{mask.mean():.0%}" for mask in masks), "CPU time"
        yield markdown(header, sorted(rows, key=lambda row: float(row[1])))
        yield f"The 95% intervals cover {coverage:.3f}."


def clouded(folder, name, seed):
    truth, times = load(folder / STACKS[name][0], STACKS[name][1])
    rng, count = np.random.default_rng(seed), 1 if name == "one-gap" else len(truth)
    clear = np.array([observed_pixels(truth.shape[1:], "clouds", rng) for _ in range(count)])
    return truth, np.where(clear, truth, np.nan), times


def clouds(folder, options):
    """Simulated clouds hide 30% of every layer. Six layers, evenly spread, are scored."""
    rows = []
    for name in (name for name in STACKS if name in (options.stacks or STACKS)):
        truth, y, times = clouded(folder, name, options.seed)
        counts = (~np.isnan(y)).sum(axis=(1, 2))
        full = np.flatnonzero(counts > counts.max() / 4)
        layers = np.unique(full[np.linspace(0, len(full) - 1, SCORED_LAYERS).astype(int)])
        ground = ~np.isnan(truth).all(axis=0)
        where = ground if options.every_layer else only(layers, y.shape) & ground
        bounds = (0, None) if name == "rain" else None
        filled, seconds = timed(nsgrid.fill, y, times=times, where=where, bounds=bounds)
        alone = np.array([nsgrid.fill(y[i], where=ground, bounds=bounds) for i in layers])
        truth, hidden = truth[layers], (np.isnan(y) & ~np.isnan(truth))[layers]
        errors = filled.mean[layers] - truth, alone[:, 0] - truth
        ours = score_errors(errors[0][hidden], filled.std[layers][hidden])
        single = score_errors(errors[1][hidden], alone[:, 1][hidden])
        by_layer = np.sqrt(np.divide(*(np.where(hidden, e**2, 0).sum(axis=(1, 2)) for e in errors)))
        rows.append(
            [
                name,
                "×".join(map(str, y.shape)),
                figure(ours.rmse),
                f"{ours.rmse / single.rmse:.3f}",
                f"{by_layer.min():.2f} to {by_layer.max():.2f}",
                f"{ours.crps / single.crps:.3f}",
                f"{ours.coverage:.3f}",
                duration(seconds),
            ]
        )
    header = "Stack", "Shape", "RMSE", "÷ alone", "By layer", "CRPS ÷ alone", "Coverage", "CPU time"
    yield markdown(header, rows)


def speed(folder, options):
    """All of Madrid on two threads; then ten times the layers, and ten times the pixels."""
    stack, times = load(folder / PUBLISHED["madrid"])
    start = time.perf_counter()
    seconds = timed(nsgrid.fill, stack, times=times, threads=2)[1]
    yield f"Madrid: {duration(time.perf_counter() - start)}, and {duration(seconds)} of CPU time."

    rows, rng = [], np.random.default_rng(options.seed)
    air = load(folder / STACKS["air"][0])[0]
    bands = load(folder / STACKS["bands"][0])[0][:3]
    for pair in (air[:24], air), (bands[:, :100, :110], bands[:, :316, :348]):
        costs = []
        for truth in pair:
            clear = [observed_pixels(truth.shape[1:], "clouds", rng) for _ in truth]
            y = np.where(clear, truth, np.nan)
            seconds = timed(nsgrid.fill, y, threads=1)[1]
            # Tracing slows every allocation, so it has a run of its own.
            tracemalloc.start()
            nsgrid.fill(y, threads=1)
            costs.append(cost := np.array([seconds, tracemalloc.get_traced_memory()[1] / 1e6]))
            tracemalloc.stop()
            ratios = (f"{ratio:.1f}" for ratio in cost / costs[0])
            rows.append(["×".join(map(str, y.shape)), duration(seconds), f"{cost[1]:.0f}", *ratios])
    yield markdown(("Shape", "CPU time", "Peak MB", "Time ratio", "Memory ratio"), rows)


def draw(folder, path):
    import matplotlib.pyplot as plt

    truth, y, times = clouded(folder, "land", 0)
    layer = 9
    mean, std = nsgrid.fill(y, times=times, where=only(layer, y.shape))
    low, high = np.nanquantile(truth[layer], [0.01, 0.99])
    panels = {
        "One date, with gaps": y[layer],
        "Filled alone": nsgrid.fill(y[layer]).mean,
        "Filled with the stack": mean[layer],
        "The truth": truth[layer],
    }
    canvas, axes = plt.subplots(1, 5, figsize=(10, 2.6), layout="constrained")
    for ax, (title, grid) in zip(axes, panels.items(), strict=False):
        image = ax.imshow(grid, vmin=low, vmax=high, cmap="inferno")
        ax.set_title(title, fontsize=10)
    canvas.colorbar(image, ax=axes[3], label="K", shrink=0.8)
    canvas.colorbar(axes[4].imshow(std[layer]), label="K", shrink=0.8)
    axes[4].set_title("The stack's std", fontsize=10)
    for ax in axes:
        ax.set(xticks=[], yticks=[])
    canvas.savefig(path, dpi=85)


def main():
    studies = {study.__name__: study for study in (published, clouds, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--stacks", nargs="+", choices=[*PUBLISHED, *STACKS])
    parser.add_argument("--seed", type=int, default=0, help="places the clouds")
    parser.add_argument("--every-layer", action="store_true", help="fill the unscored layers too")
    parser.add_argument("--no-rivals", dest="rivals", action="store_false", help="but the stored")
    parser.add_argument("--figure", type=Path, help="draw the picture instead")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}")
    if not os.environ.get("NSGRID_DATA"):
        print("Skipped: NSGRID_DATA is not set to the folder of real data.", file=sys.stderr)
        return
    folder = Path(os.environ["NSGRID_DATA"])
    warnings.filterwarnings("ignore", message=".*pass a limit")
    if options.figure:
        draw(folder, options.figure)
        return
    for name in options.studies or studies:
        print(f"{name}: {studies[name].__doc__}\n", flush=True)
        for text in studies[name](folder, options):
            print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
