"""`fit` and `fill` with --tile: one model for an image that is read a tile at a time."""

import argparse
import dataclasses
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeAlias

from nsgrid._cli._console import Report, to_json
from nsgrid._cli._fit import describe_estimates, parameter_table
from nsgrid._cli._inputs import covariate_names
from nsgrid._cli._model import model_options
from nsgrid._cli._options import periodic, progress
from nsgrid._cli._sources import label_source
from nsgrid._util.atomic import check_writable, write_text
from nsgrid.distributed import Client, Tiling, fit_tiling
from nsgrid.io import check_sinks, open_labels, open_raster
from nsgrid.kernels import QuasiMatern

#: Takes the options and the number of tasks. Gives a client, and the threads that a task may use.
Connect: TypeAlias = Callable[[argparse.Namespace, int], AbstractContextManager[tuple[Client, int]]]

_FIT_FILES = "summary.txt", "parameters.csv", "parameters.json"


def run_source(
    source: str, output: Path | None, options: argparse.Namespace, connect: Connect
) -> Report:
    if getattr(options, "covariate_noise", None):
        raise ValueError(
            "--covariate-noise needs the whole image at once, but --tile is given. Drop either."
        )
    tiling, filling = _open(source, options), options.command == "fill"
    model = _fill_model(tiling) if filling else model_options(options)
    grid = tiling.grid(options.spacing, model.pop("embedding", 1.25))
    files = []
    if output and filling:
        files = list(check_sinks(output, tiling.only_where(options.where).paths))
    elif output:
        files = [output / name for name in _FIT_FILES]
        for path in files:
            check_writable(path, tiling.paths)

    with connect(options, len(tiling.windows)) as (client, threads):
        running = {"client": client, "progress": progress(options)}
        fit = fit_tiling(
            tiling, grid, **model, rng=options.seed, threads=threads, renumber=True, **running
        )
        if output and filling:
            fit.fill(
                output,
                where=options.where,
                bounds=options.bounds,
                halo=options.halo,
                dtype=options.dtype,
                **running,
            )

    facts = {
        "source": source,
        "shape": tiling.y.shape,
        "spacing": grid.spacing,
        "log": options.log,
        "tile": options.tile,
        "n_observed": fit.n_observed,
    }
    report = Report(str(fit.summary()), facts | describe_estimates(fit), files, fit.converged)
    if not filling:
        texts = report.text + "\n", parameter_table(fit), to_json(report.facts) + "\n"
        for path, text in zip(files, texts, strict=False):
            write_text(path, text)
    return report


def _open(source: str, options: argparse.Namespace) -> Tiling:
    if options.regions == "auto":
        warnings.warn(
            "regions are not searched for in tiles, so the model is stationary. Pass --regions "
            "SOURCE, or --regions none to say so.",
            stacklevel=2,
        )
    rasters = [open_raster(each, each, options.nodata) for each in options.covariate]
    names = covariate_names(options.covariate, [raster.header for raster in rasters])
    covariates = dict(zip(names, rasters, strict=True))
    labels = label_source(options)
    regions = None if labels is None else open_labels(labels, options.nodata)
    image = open_raster(source, source, options.nodata)
    tiling = Tiling.of(image, covariates, regions, options.tile, options.log, periodic(options))
    return dataclasses.replace(tiling, to_fill=options.command == "fill")


def _fill_model(tiling: Tiling) -> dict[str, Any]:
    directed = QuasiMatern(anisotropy=None, angle=None)
    shared, local = (QuasiMatern(), directed) if tiling.regions else (directed, ())
    return {"shared": shared, "local": local, "mean": "regional"}
