"""The options that describe a model, and the fit that they ask for."""

import argparse
from typing import Any

import nsgrid
from nsgrid._cli._inputs import Inputs, read_regions
from nsgrid._cli._options import progress
from nsgrid._cli._sources import label_source
from nsgrid._cli._stacks import StackInputs
from nsgrid._data.periodic import as_periodic
from nsgrid.kernels import LINES, Kernel, add_terms

_KERNELS = {"quasi-matern": nsgrid.QuasiMatern, "matern": nsgrid.Matern}


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--regions",
        default="auto",
        metavar="auto|none|SOURCE",
        help="find the regions (auto), fit a stationary model, or read an image of labels",
    )
    group.add_argument(
        "--mean",
        choices=("regional", "global", "zero"),
        default="regional",
        help="an intercept and slopes for each region (regional), for the whole image, or none",
    )
    group.add_argument(
        "--covariate-noise",
        action="append",
        type=_noise_entry,
        metavar="auto|[NAME=]VARIANCE",
        help="allow for white noise in the covariates: estimate it (auto), or give its variance",
    )
    group.add_argument(
        "--kernel", choices=_KERNELS, default="quasi-matern", help="of every process (quasi-matern)"
    )
    group.add_argument(
        "--anisotropic", action="store_true", help="let each range depend on the direction"
    )
    group.add_argument(
        "--smoothness", type=float, metavar="NU", help="hold every smoothness at this value"
    )
    group.add_argument(
        "--no-shared", action="store_true", help="leave out the process common to all regions"
    )
    group.add_argument(
        "--stripes",
        choices=(*LINES, "both"),
        help="give each scan line an offset of its own, in the shared process",
    )
    group.add_argument(
        "--embedding",
        type=float,
        default=1.25,
        metavar="FACTOR",
        help="the quasi-Matern's period, in image sizes (1.25); raise it for long ranges",
    )


def _noise_entry(text: str) -> tuple[str, Any]:
    """(a covariate's name, or "" for all; "auto", a variance, or a list of one for each region)."""
    name, _, value = text.rpartition("=")
    if value == "auto":
        return name, value
    try:
        variances = [float(each) for each in value.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} must be auto, a variance, or variances by region as in Fe=0.01,0.02"
        ) from None
    return name, variances if len(variances) > 1 else variances[0]


def _covariate_noise(inputs: Inputs, options: argparse.Namespace) -> dict[str, Any]:
    given = dict(options.covariate_noise or ())
    if given and not inputs.covariates:
        raise ValueError("--covariate-noise needs a covariate. Add --covariate SOURCE, or drop it.")
    return (dict.fromkeys(inputs.covariates, given.pop("")) if "" in given else {}) | given


def model_options(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `fit` that describe the kernels and the mean."""
    if options.no_shared and options.regions == "none":
        raise ValueError("--regions none with --no-shared leaves no process. Drop one of them.")
    directions = {"anisotropy": None, "angle": None} if options.anisotropic else {}
    kernel = _KERNELS[options.kernel](smoothness=options.smoothness, **directions)
    shared: list[Kernel] = [] if options.no_shared else [kernel]
    shared += [nsgrid.Stripes(along=along) for along in LINES if options.stripes in (along, "both")]
    return {
        "shared": add_terms(shared) if shared else None,
        "local": () if options.regions == "none" else kernel,
        "mean": options.mean,
        "embedding": options.embedding,
    }


def fit_inputs(inputs: Inputs, options: argparse.Namespace) -> nsgrid.Fit:
    model = model_options(options)
    regions: Any = None if options.regions == "none" else options.regions
    if label_source(options) is not None:
        regions = read_regions(options.regions, inputs, options)
    y: Any = inputs.named if isinstance(inputs, StackInputs) else inputs.y
    return nsgrid.fit(
        y,
        covariates=inputs.covariates or None,
        covariate_noise=_covariate_noise(inputs, options),
        regions=regions,
        **model,
        spacing=inputs.spacing,
        periodic=as_periodic(inputs.wraps),
        rng=options.seed,
        threads=options.threads,
        progress=progress(options),
    )
