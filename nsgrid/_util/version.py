"""The version of the installed package."""

import functools
from importlib import metadata


@functools.cache
def version() -> str:
    try:
        return metadata.version("nsgrid")
    except metadata.PackageNotFoundError:
        return "0+unknown"
