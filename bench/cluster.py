"""The figures in docs/distributed.md, on local clusters of worker processes.

    python bench/cluster.py speedup      # 16 layers on two workers against one
    python bench/cluster.py recovery     # a worker is ended in the middle of a stack
    python bench/cluster.py accuracy     # 2048² in tiles of 512² against the whole image
    python bench/cluster.py ranges       # what tiles cost as the range grows
    python bench/cluster.py memory       # 8192², each worker held to 3 GB
    python bench/cluster.py cubes        # real stacks in tiles and windows against the whole

The exit status is 1 if a target is missed.
"""

import argparse
import functools
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import rasterio

import nsgrid
from nsgrid._bench import describe_machine, markdown, peak_memory
from nsgrid._util.progress import reporting
from nsgrid.datasets import SCENES, make_scene, observed_pixels
from nsgrid.distributed import fill_cube, fit_stack, fit_tiled
from nsgrid.distributed._cluster import local_client

N_LAYERS = 16
WELL_IDENTIFIED = 0.05
WORKER_MEMORY = 3e9
STATIONARY = nsgrid.QuasiMatern(1, 4, 0.8, 0.05)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def stack(shape):
    scenes = [make_scene("medium", shape, gaps="clouds", rng=i) for i in range(N_LAYERS)]
    return np.array([scene.y for scene in scenes]), scenes[0].regions


def same(fits, others):
    return all(a.parameters == b.parameters for a, b in zip(fits, others, strict=True))


def speedup(options):
    """Each cluster is warm before its clock starts."""
    side = options.side or 80
    layers, regions = stack((side, 2 * side))
    seconds, fits = {}, {}
    for workers in (1, 2):
        with local_client(workers) as client:
            client.run(functools.partial(nsgrid.fit, layers[0], regions=None))
            start = time.perf_counter()
            fits[workers] = fit_stack(layers, regions=regions, client=client)
            seconds[workers] = time.perf_counter() - start
    ratio, equal = seconds[1] / seconds[2], same(fits[1], fits[2])
    print(
        f"{N_LAYERS} layers of {side}×{2 * side}: {seconds[1]:.1f} s on one worker and "
        f"{seconds[2]:.1f} s on two, {ratio:.2f} times as fast (target 1.6). Equal: {equal}."
    )
    return ratio >= 1.6 and equal


def recovery(options):
    side = options.side or 40
    layers, regions = stack((side, 2 * side))
    serial = [nsgrid.fit(layer, regions=regions) for layer in layers]
    with local_client(2) as client:
        victims = [psutil.Process(client.cluster.workers[0].pid)]

        def end_a_worker(stage, done):
            if done > 0.25 and victims:
                victims.pop().kill()

        fits = fit_stack(layers, regions=regions, client=client, progress=end_a_worker)
    equal = same(fits, serial)
    print(f"A worker was killed a quarter of the way. Equal to the serial fits: {equal}.")
    return equal and not victims


def seam_ratio(filled, whole, gaps, tile):
    """The RMS step between gap pixels across the tiles' edges, over the whole-image fill's."""
    steps = []
    for grid in (filled, whole):
        pairs = ((grid, gaps), (grid.T, gaps.T))
        across = [np.diff(g, axis=0)[m[1:] & m[:-1] & edges(len(g), tile)] for g, m in pairs]
        steps.append(rms(np.concatenate(across)))
    return steps[0] / steps[1]


def edges(length, tile):
    return (np.arange(1, length) % tile == 0)[:, None]


def compare(client, y, truth, tile, regions=None):
    """The whole-image and tiled fits, the ratios of their fills' RMSE and steps, and the fills."""
    gaps = np.isnan(y)
    tiled = fit_tiled(y, regions=regions, tile=tile, client=client)
    filled = tiled.predict(client=client)
    whole = nsgrid.fit(y, regions=regions)
    exact = whole.predict()
    error = rms((filled[0] - truth)[gaps]) / rms((exact[0] - truth)[gaps])
    return whole, tiled, error, seam_ratio(filled[0], exact[0], gaps, tile), filled, exact


def accuracy(options):
    side = options.side or 2048
    if options.scene == "stationary":
        truth = nsgrid.Covariance((side, side), shared=STATIONARY).sample(rng=1)
        gaps, regions = ~observed_pixels((side, side), "clouds", 2), None
    else:
        scene = make_scene(options.scene, (side, side), gaps="clouds", rng=1)
        truth, gaps, regions = scene.truth, ~scene.observed, scene.regions
    with local_client(2) as client:
        whole, tiled, error, seam, filled, exact = compare(
            client, np.where(gaps, np.nan, truth), truth, side // 4, regions
        )
    rows, worst = [], 0
    for name, a in whole.parameters.items():
        b = tiled.parameters[name]
        change, identified = b.value / a.value - 1, a.std_error < WELL_IDENTIFIED * abs(a.value)
        worst = max(worst, abs(change) * identified)
        cells = f"{a.value:.5g}", f"{a.std_error:.2g}", f"{b.value:.5g}", f"{b.std_error:.2g}"
        rows.append((name, *cells, f"{change:+.2%}" if identified else "not well identified"))
    print(markdown(("Parameter", "Whole", "Std error", "Tiled", "Std error", "Change"), rows))
    print(
        f"\nConverged: {whole.converged} whole, {tiled.converged} tiled. "
        f"Largest change of an estimate whose standard error "
        f"is under {WELL_IDENTIFIED:.0%}: {worst:.2%} (target 3%). Fill RMSE, tiled over whole: "
        f"{error:.6f} (target 1.01). Steps across the tiles' edges, tiled over whole: {seam:.5f}. "
        f"Largest difference between the fills: "
        f"{(np.abs(filled[0] - exact[0])[gaps] / exact[1][gaps]).max():.3f} std. The stds differ "
        f"by {rms(filled[1][gaps] / exact[1][gaps] - 1):.2%} RMS."
    )
    if options.picture:
        draw(options.picture, filled, exact, side // 4)
    return tiled.converged and worst <= 0.03 and error <= 1.01 and abs(seam - 1) <= 0.01


def draw(path, filled, exact, tile):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 5), layout="constrained")
    corner = np.s_[2 * tile - 100 : 2 * tile + 100, 2 * tile - 100 : 2 * tile + 100]
    panels = {
        "Tiled mean, where four tiles meet": filled[0][corner],
        "Tiled std": filled[1][corner],
        "Tiled less whole-image mean, everywhere": filled[0] - exact[0],
    }
    for axes, (title, grid) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        figure.colorbar(axes.imshow(grid))
        axes.set_title(title)
    figure.savefig(path)


def ranges(options):
    side = options.side or 512
    tile, rows = side // 4, []
    observed = observed_pixels((side, side), "clouds", 0)
    with local_client(2) as client:
        for per_tile in (16, 4):
            kernel = nsgrid.QuasiMatern(1, tile / per_tile, 0.8, 0.01)
            truth = nsgrid.Covariance((side, side), shared=kernel).sample(rng=per_tile)
            whole, tiled, error, seam, *_ = compare(
                client, np.where(observed, truth, np.nan), truth, tile
            )
            a, b = whole.parameters, tiled.parameters
            changes = [f"{b[k].value / a[k].value - 1:+.1%}" for k in a if "shared" in k]
            width = b["mean.intercept"].std_error / a["mean.intercept"].std_error
            rows.append((str(per_tile), *changes, f"{width:.2f}", f"{error:.4f}", f"{seam:.4f}"))
    names = "Variance", "Range", "Smoothness", "Nugget"
    header = "Ranges per tile", *names, "Mean's std error", "Fill RMSE", "Steps at edges"
    print(f"{side}² in tiles of {tile}², against the whole image:\n\n{markdown(header, rows)}")
    return True


def write_large_scene(path, side, kernel, cloud_share):
    """A periodic field under clouds, as a GeoTIFF. Returns the values that the clouds hide."""

    def field(kernel, seed):
        covariance = nsgrid.Covariance((side, side), shared=kernel, embedding=1)
        return covariance.sample(rng=seed).astype(np.float32)

    clouds = field(nsgrid.QuasiMatern(1, 6, 0.8), 2)
    gaps = clouds > np.quantile(clouds[::7, ::7], 1 - cloud_share)
    truth = field(kernel, 1)
    profile = {"height": side, "width": side, "count": 1, "dtype": "float32", "nodata": np.nan}
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(1, 0, 5e5, 0, -1, 4e6)}
    with rasterio.open(path, "w", driver="GTiff", tiled=True, **profile, **place) as dataset:
        dataset.write(np.where(gaps, np.nan, truth), 1)
    return gaps, truth[gaps]


def worker_usage():
    return peak_memory(), time.process_time()


def memory(options):
    side, kernel = options.side or 8192, STATIONARY
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "scene.tif")
        gaps, hidden = write_large_scene(source, side, kernel, options.clouds)
        with local_client(2, WORKER_MEMORY) as client:
            workers, progress = set(client.nthreads()), options.progress or None
            start = time.perf_counter()
            with reporting(progress) as bar:
                stages = []
                fit = fit_tiled(
                    source, client=client, progress=lambda *at: (stages.append(at[0]), bar(*at))
                )
            passes = len({stage for stage in stages if stage.startswith("Pass")})
            fitting = sum(cpu for _, cpu in client.run(worker_usage).values())
            print(fit.summary(), f"\nTrue: {kernel}\n", flush=True)
            paths = fit.fill(Path(folder, "filled.tif"), client=client, progress=progress)
            seconds, usage = time.perf_counter() - start, client.run(worker_usage)
        mean, std = (nsgrid.io.read(path).values[gaps] for path in paths)
    peak, cpu = max(each[0] for each in usage.values()), sum(each[1] for each in usage.values())
    print(
        f"{side}² with {gaps.mean():.0%} clouds, on two workers held to 3 GB: peak "
        f"{peak / 1e9:.2f} GB, and {len(workers - set(usage))} restarts. {fitting:.0f} s of the "
        f"workers' CPU to fit ({passes} passes) and {cpu - fitting:.0f} s to "
        f"fill; {seconds:.0f} s on the clock. RMSE {rms(mean - hidden):.4f}, and 95% intervals "
        f"cover {np.mean(np.abs(mean - hidden) <= 1.96 * std):.2%}."
    )
    return fit.converged and peak < WORKER_MEMORY and workers == set(usage)


def cubes(options):
    """Clouds hide parts of a few layers. The stacks are in the folder that NSGRID_DATA names."""
    rows, worst = [], 0
    for name, count, every, tile in (("ndvi_modis_sinop", 12, 6, 128), ("era5_t2m_uk", 96, 8, 192)):
        truth = np.load(Path(os.environ["NSGRID_DATA"], f"{name}.npz"))["stack"][:count]
        hidden = np.array([~observed_pixels(truth.shape[1:], "clouds", i) for i in range(count)])
        y, scored = np.where(hidden, np.nan, truth), hidden & ~np.isnan(truth)
        scored[np.arange(count) % every != every - 1] = False
        with local_client(2) as client:
            fills = (
                nsgrid.fill(y, where=scored),
                fill_cube(y, where=scored, tile=tile, client=client),
            )
        errors = [(mean - truth)[scored] for mean, _ in fills]
        covered = [np.abs(e) <= 1.96 * f.std[scored] for e, f in zip(errors, fills, strict=True)]
        ratio = rms(errors[1]) / rms(errors[0])
        worst = max(worst, ratio)
        rows.append(
            (name, fills[1].description, f"{ratio:.3f}", *(f"{c.mean():.3f}" for c in covered))
        )
    print(markdown(("Stack", "Blocks", "RMSE over whole", "Coverage, whole", "In blocks"), rows))
    return worst <= 1.1


def main():
    parts = {part.__name__: part for part in (speedup, recovery, accuracy, ranges, memory, cubes)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--side", type=int, help="in place of the part's own size")
    parser.add_argument(
        "--scene", choices=["stationary", *SCENES], default="stationary", help="for accuracy"
    )
    parser.add_argument("--picture", help="for accuracy: a file to draw the fills in")
    parser.add_argument("--clouds", type=float, default=0.1, help="for memory: their share (0.1)")
    parser.add_argument("--progress", action="store_true", help="for memory: show a bar")
    options = parser.parse_args()
    print(describe_machine(), end="\n\n")
    return not all([parts[name](options) for name in options.parts])


if __name__ == "__main__":
    sys.exit(main())
