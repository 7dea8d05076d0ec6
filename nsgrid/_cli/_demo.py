"""Simulate a scene of three regions under clouds, fit it, and compare the fit with the truth."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

import nsgrid
from nsgrid._cli._console import Report, print_report
from nsgrid._cli._figures import can_draw, check_picture_name, drawing
from nsgrid._cli._options import add_run_arguments, progress
from nsgrid._plots import draw_analysis
from nsgrid._result import parts_of
from nsgrid._util.atomic import check_writable
from nsgrid._util.checks import Labels
from nsgrid.datasets import Scene, make_scene
from nsgrid.estimation import Parameter
from nsgrid.io import Grid

_SHAPE = (100, 160)
# The intercept and the slope on the covariate in each region.
_LINES = np.array([(0.0, 0.3), (1.0, 1.0), (-1.0, 2.0)])
_KERNEL_PARAMETERS = ("variance", "range", "smoothness", "nugget")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("nsgrid-demo.png"),
        metavar="FILE",
        help="the picture: .png, .pdf or .svg (nsgrid-demo.png)",
    )
    add_run_arguments(parser)


def run(options: argparse.Namespace) -> int:
    check_picture_name(options.output)
    files = [options.output] if can_draw("png") else []
    for path in files:
        check_writable(path)

    rng = np.random.default_rng(options.seed)
    scene = make_scene("strong", _SHAPE, gaps="clouds", rng=rng)
    x = nsgrid.Covariance(_SHAPE, shared=nsgrid.QuasiMatern(1, 5, 1)).sample(rng=rng)
    y = scene.y + _LINES[scene.regions, 0] + _LINES[scene.regions, 1] * x
    start = time.perf_counter()
    fit = nsgrid.fit(
        y,
        covariates={"covariate": x},
        rng=options.seed,
        threads=options.threads,
        progress=progress(options),
    )
    seconds = time.perf_counter() - start
    for path in files:
        with drawing(path) as figure:
            draw_analysis(figure, parts_of(fit), Grid(y, name="Simulated data"))

    found = fit.regions
    agreement = nsgrid.rand_index(found[scene.observed], scene.regions[scene.observed])
    truth = _true_values(scene, found)
    estimates = fit.parameters | fit.derived
    # The kernels' own parameters trade off, so only the JSON has them.
    shown = [name for name in truth if name.endswith(".covariate") or name in fit.derived]
    rows = {name: estimates[name] for name in sorted(shown)}
    lines = [
        f"Simulated {_SHAPE[0]} x {_SHAPE[1]} pixels in {len(scene.local)} regions, with "
        f"{1 - scene.observed.mean():.0%} under clouds.",
        f"Found {found.max() + 1} regions and fitted them in {seconds:.1f} s. Agreement with the "
        f"true regions (Rand index): {agreement:.3f}.",
        "",
        "Each region's slope on the covariate, and its texture: half the mean squared",
        "difference of residuals that are 1 or 4 pixels apart.",
        "",
        f"{'':<26}{'true':>8}{'estimated':>12}   95% interval",
        *(
            f"{name:<26}{truth[name]:>8.3g}{each.value:>12.3g}   "
            f"{each.interval[0]:.3g} to {each.interval[1]:.3g}"
            for name, each in rows.items()
        ),
    ]
    facts = {
        "converged": bool(fit.converged),
        "n_regions": found.max() + 1,
        "rand_index": agreement,
        "parameters": _beside(truth, fit.parameters),
        "derived": _beside(truth, fit.derived),
    }
    return print_report(Report("\n".join(lines), facts, files, bool(fit.converged)), options.json)


def _beside(truth: dict[str, float], estimates: dict[str, Parameter]) -> dict[str, Any]:
    return {
        name: {"true": truth[name], "value": each.value, "interval": each.interval}
        for name, each in estimates.items()
        if name in truth
    }


def _true_values(scene: Scene, found: Labels) -> dict[str, float]:
    """By the fit's names: each region found takes those of the true one that it overlaps most."""
    truth = {f"shared.{name}": getattr(scene.shared, name) for name in _KERNEL_PARAMETERS}
    for k in np.unique(found):
        true = np.bincount(scene.regions[found == k]).argmax()
        kernel = scene.local[true]
        truth |= {f"local[{k}].{name}": getattr(kernel, name) for name in _KERNEL_PARAMETERS}
        truth[f"mean[{k}].intercept"], truth[f"mean[{k}].covariate"] = _LINES[true]
        for lag in (1, 4):
            at_lags = (scene.shared + kernel)([0, 0, lag], [0, lag, 0], shape=found.shape)
            truth[f"region[{k}].semivariance_{lag}"] = at_lags[0] - at_lags[1:].mean()
    return truth
