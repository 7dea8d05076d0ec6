"""The real images on which bench/regions.py measures stability, each as (image, covariate)."""

import os
import sys
from pathlib import Path

import numpy as np

import nsgrid

PHOTOGRAPHS = "camera", "coins", "moon", "text", "brick", "astronaut"


def measurements():
    """One or more layers of every real file in NSGRID_DATA. Of a stack, the fullest date."""
    if not os.environ.get("NSGRID_DATA"):
        sys.exit("NSGRID_DATA is not set to the folder of real data.")
    folder = Path(os.environ["NSGRID_DATA"])

    def read(name):
        return nsgrid.io.read(f"{folder}/{name}").values

    def logs(file, name):
        return np.ma.log(np.load(folder / file)[name].astype(float)).filled(np.nan)

    def fullest(file):
        stack = np.load(folder / file)["stack"].astype(float)
        return stack[np.count_nonzero(np.nan_to_num(stack), axis=(1, 2)).argmax()]

    bone, tissue = "xrf_bone_cls.npz", "laicpms_tissue.npz"
    walker = np.genfromtxt(folder / "walker_lake_exhaustive.csv", delimiter=",", names=True)
    images = {
        "bone W": logs(bone, "W"),
        "bone Zn": logs(bone, "Zn"),
        "bone Ca": logs(bone, "Ca"),
        "tissue P": logs(tissue, "P31"),
        "tissue Zn": logs(tissue, "Zn66"),
        "tissue Fe": logs(tissue, "Fe57"),
        "satellite": np.load(folder / "heaton_satellite.npz")["train"].astype(float),
        "Luxembourg": read("dem_luxembourg.tif"),
        "marsh": read("dem_tidal_marsh.asc"),
        "Olinda": read("landsat7_olinda.tif:4"),
        "Talca": np.load(folder / "landsat7_talca_slcoff.npz")["stack"][3].astype(float),
        "Walker Lake": walker["V"].reshape(300, 260),
        "ocean": read("oisst_19811231_2deg.nc:sst"),
        "Alboran": fullest("sst_alboran.npz"),
        "Madrid": fullest("lst_madrid.npz"),
        "St Petersburg": fullest("lst_stpetersburg.npz"),
        "vegetation": fullest("ndvi_modis_sinop.npz"),
        "rain": np.log1p(fullest("rain_stageiv.npz")),
        "air": fullest("era5_t2m_uk.npz"),
    }
    regression = {"bone W on Zn": (images["bone W"], images["bone Zn"])}
    return regression | {name: (y, None) for name, y in images.items()}


def photographs():
    """From scikit-image, in grey, with at most 320 pixels a side."""
    from skimage import data

    found = {}
    for name in PHOTOGRAPHS:
        y = np.atleast_3d(getattr(data, name)()).mean(axis=2)
        step = -(-max(y.shape) // 320)
        rows, columns = (n // step for n in y.shape)
        blocks = y[: rows * step, : columns * step].reshape(rows, step, columns, step)
        found[name] = blocks.mean(axis=(1, 3)), None
    return found
