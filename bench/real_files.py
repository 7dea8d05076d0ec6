"""Put every real image through `nsgrid fit` and `nsgrid fill`, and check the files that they write.

    NSGRID_DATA=FOLDER python bench/real_files.py [--keep FOLDER] [WORD ...]

Words keep only the sources that contain one. What `nsgrid.io.read` gives, and what `fill` writes,
are compared with what rasterio, xarray or NumPy read. The exit status is 1 if any check fails.
"""

import argparse
import contextlib
import io
import json
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import rasterio
import xarray

import nsgrid
from nsgrid._cli import main as command

SOURCES = (
    "dem_luxembourg.tif",
    "oisst_19811231_2deg.nc:sst",
    "oisst_19811231_2deg.nc:ice",
    "xrf_bone_cls.npz:W",
    "laicpms_tissue.npz:Fe57",
    "walker_lake_sample.csv:V",
    "walker_lake_exhaustive.csv:V",
    "landsat7_olinda.tif:4",
    "dem_tidal_marsh.asc",
    "heaton_satellite.npz:train",
    "heaton_simulated.npz:train",
)


def reference(path, name):
    """The values, the spacing (None if the library knows none), and all that places the image."""
    if path.suffix in (".tif", ".asc"):
        with rasterio.open(path) as file:
            band = file.read(int(name) if file.count > 1 else 1, masked=True)
            spacing = file.transform.e, file.transform.a
            return band.astype(float).filled(np.nan), spacing, (file.transform, file.crs)
    if path.suffix == ".nc":
        with xarray.open_dataset(path) as file:
            array = file[name]
            spacing = tuple(float(np.diff(array[axis]).mean()) for axis in array.dims[-2:])
            return array.values.squeeze(), spacing, [array[d].values.tolist() for d in array.dims]
    if path.suffix == ".npz":
        with np.load(path) as file:
            return file[name], None, None
    table = np.genfromtxt(path, delimiter=",", names=True)
    x, y = table["X"].astype(int), table["Y"].astype(int)
    values = np.full((np.ptp(y) + 1, np.ptp(x) + 1), np.nan)
    values[y.max() - y, x - x.min()] = table[name]
    return values, (-1, 1), (x.min(), y.max())


def run(*arguments):
    """The command's exit status, its JSON, and the CPU seconds that it took."""
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()) as out:
        status = command([*map(str, arguments), "--json"])
    return status, json.loads(out.getvalue() or "{}"), time.process_time() - start


def check(data, source, folder):
    file, _, name = source.partition(":")
    values, spacing, place = reference(data / file, name)
    with warnings.catch_warnings(action="ignore"):
        grid = nsgrid.io.read(data / source)
    same = np.array_equal(grid.values, values, equal_nan=True) and spacing in (None, grid.spacing)

    folder = folder / source.replace(":", "_")
    fit_status, facts, fit_seconds = run("fit", data / source, "-o", folder)
    output = folder / f"filled{Path(file).suffix}"
    fill_status, _, fill_seconds = run("fill", data / source, "-o", output)
    overlays = False
    if output.exists():
        filled, _, filled_place = reference(output, name)
        known = ~np.isnan(values)
        kept = np.array_equal(filled[known], values[known])
        overlays = filled_place == place and kept and bool(np.isfinite(filled).all())
    print(
        f"| {source} | {values.shape[0]} × {values.shape[1]} | {np.isnan(values).mean():.0%} "
        f"| {same} | {fit_status} | {facts.get('n_regions', '-')} | {fit_seconds:.0f} "
        f"| {fill_status} | {fill_seconds:.0f} | {overlays} |",
        flush=True,
    )
    return same and overlays and fit_status == fill_status == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--keep", type=Path, help="a folder for the outputs")
    options = parser.parse_args()
    if not os.environ.get("NSGRID_DATA"):
        sys.exit("Set NSGRID_DATA to the folder of real data.")
    data = Path(os.environ["NSGRID_DATA"])
    print(
        "| Source | Pixels | Gaps | Read alike | fit: status | Regions | CPU s "
        "| fill: status | CPU s | Overlays |\n" + "|---" * 10 + "|"
    )
    chosen = [each for each in SOURCES if any(word in each for word in options.words or [""])]
    with tempfile.TemporaryDirectory() as scratch:
        passed = [check(data, source, options.keep or Path(scratch)) for source in chosen]
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main())
