"""The options that send `fit` and `fill` to a cluster, and the choice between its modes."""

import argparse
import contextlib
import os
from collections.abc import Iterator

from nsgrid._cli import _fill, _joint, _many, _tiled
from nsgrid._cli._console import print_report
from nsgrid._cli._options import whole_number
from nsgrid._util.checks import count_threads
from nsgrid._util.optional import require
from nsgrid.distributed import Client, local_client

COMMANDS = ("fit", "fill")
_CONNECT_SECONDS = 10


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    parser.add_argument(
        "more",
        nargs="*",
        default=[],
        metavar="SOURCE",
        help="more images, each done on its own unless with --joint; -o then names a folder, and "
        "a rerun resumes",
    )
    group = parser.add_argument_group("many images, or a large one (with the distributed extra)")
    group.add_argument(
        "--layers",
        action="store_true",
        help="do every band, layer or variable of each source alone",
    )
    group.add_argument(
        "--tile",
        type=whole_number(8),
        metavar="N",
        help="read a large image in tiles of N x N pixels, such as 512, and fit one model to all",
    )
    if command == "fill":
        group.add_argument("--regions", metavar="SOURCE", help="with --tile: an image of labels")
        group.add_argument(
            "--halo", type=whole_number(0), metavar="N", help="with --tile: its width in pixels"
        )
    group.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="a Dask scheduler, or its scheduler file, in place of a local cluster",
    )
    group.add_argument(
        "--workers", type=whole_number(1), metavar="N", help="of the local cluster (one a core)"
    )
    group.add_argument(
        "--memory-limit", metavar="SIZE", help="for each local worker, such as 3GB (an equal share)"
    )


def is_wanted(options: argparse.Namespace) -> bool:
    if options.command not in COMMANDS:
        return False
    names = ["tile", "scheduler", "workers", "memory_limit"]
    names += ["regions", "halo"] * (options.command == "fill")
    given = any(getattr(options, name) is not None for name in names)
    return given or has_many(options)


def has_many(options: argparse.Namespace) -> bool:
    return options.command in COMMANDS and bool(options.more or options.layers)


def run_joint(options: argparse.Namespace) -> int:
    """Any option of the cluster's sends a stack there, in tiles."""
    names = "tile", "halo", "window", "scheduler", "workers", "memory_limit"
    tiled = any(getattr(options, name, None) is not None for name in names)
    _check_cluster(options, tiled)
    return print_report(_joint.run(options, _connected if tiled else None), options.json)


def _check_cluster(options: argparse.Namespace, tiled: bool) -> None:
    if options.scheduler and (options.workers or options.memory_limit):
        raise ValueError(
            "--workers and --memory-limit are for a local cluster, but --scheduler names one that "
            "is running. Give them to its workers."
        )
    if (options.scheduler or "").endswith(".json") and not os.path.isfile(options.scheduler):
        raise ValueError(
            f"--scheduler is {options.scheduler}, but there is no such file. Start the scheduler "
            "first, or give its address."
        )
    if options.command == "fill" and tiled and options.check:
        raise ValueError("--check does not work in tiles. Run it on a crop of the image.")


def run(options: argparse.Namespace) -> int:
    _check_cluster(options, bool(options.tile))
    if options.command == "fill":
        _fill.check_has_work(options)
        if not options.tile and (options.regions or options.halo is not None):
            raise ValueError("--regions and --halo are for a fill in tiles. Add --tile 512.")
    if has_many(options):
        return _many.run(options, _connected)
    work = _tiled.run_source if options.tile else _many.run_source
    return print_report(work(options.source, options.output, options, _connected), options.json)


@contextlib.contextmanager
def _connected(options: argparse.Namespace, n_tasks: int) -> Iterator[tuple[Client, int]]:
    """A client, and the threads that a task may use."""
    distributed = require("distributed", "distributed")
    if options.scheduler:
        kind = "scheduler_file" if os.path.isfile(options.scheduler) else "address"
        place = {kind: options.scheduler}
        with distributed.Client(**place, timeout=_CONNECT_SECONDS, set_as_default=False) as client:
            yield client, options.threads or 1
        return
    cores = count_threads(None)
    workers = max(min(options.workers or cores // (options.threads or 1), n_tasks), 1)
    with local_client(workers, _memory_limit(options.memory_limit)) as client:
        yield client, options.threads or max(cores // workers, 1)


def _memory_limit(text: str | None) -> int | str:
    if text is None:
        return "auto"
    with contextlib.suppress(ValueError):
        if (size := require("dask.utils", "distributed").parse_bytes(text)) >= 250e6:
            return size
    raise ValueError(f"--memory-limit is {text}, but must be a size of 250MB or more, such as 3GB.")
