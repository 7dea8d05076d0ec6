"""The sources that go with an image: its covariates, its labels and its mask."""

import argparse
import copy
from collections.abc import Callable

from nsgrid.io import split_leniently as split


def label_source(options: argparse.Namespace) -> str | None:
    """What --regions names, if that is a file."""
    return None if options.regions in (None, "auto", "none") else options.regions


def mask_source(options: argparse.Namespace) -> str | None:
    """What --where names, if that is a file."""
    return None if options.where == "holes" else options.where


def companions(options: argparse.Namespace) -> list[str]:
    others = label_source(options), mask_source(options)
    return [*options.covariate, *(each for each in others if each is not None)]


def with_companions(
    options: argparse.Namespace, change: Callable[[str], str]
) -> argparse.Namespace:
    """A copy in which each has gone through `change`."""
    options = copy.copy(options)
    options.covariate = list(map(change, options.covariate))
    if label_source(options) is not None:
        options.regions = change(options.regions)
    if mask_source(options) is not None:
        options.where = change(options.where)
    return options


def for_source(options: argparse.Namespace, source: str) -> argparse.Namespace:
    """A copy in which :NAME is in the file of `source`."""
    path = split(source)[0]
    return with_companions(options, lambda each: f"{path}{each}" if each[:1] == ":" else each)
