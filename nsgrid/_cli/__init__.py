"""The `nsgrid` command.

A subcommand is a module whose docstring is its help, with `add_arguments(parser)` and
`run(options) -> exit status`.
"""

import argparse
import contextlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from nsgrid._cli import _bench, _cluster, _demo, _fill, _fit, _joint, _simulate
from nsgrid._cli._console import BAD_INPUT, EXPECTED_ERRORS, report_error, warnings_as_lines
from nsgrid._cli._signals import interruptible
from nsgrid._cli._sources import for_source
from nsgrid._util.text import printable
from nsgrid._util.version import version

COMMANDS = {
    "demo": _demo,
    "fit": _fit,
    "fill": _fill,
    "simulate": _simulate,
    "bench": _bench,
}
# As a shell reports a process that a signal has ended.
_SIGNALLED = 128
_SIGNED_OPTIONS = ("--nodata", "--spacing", "--times", "--bounds")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"nsgrid: error: {printable(message)}. See {self.prog} --help.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="nsgrid",
        description="Non-stationary Gaussian-process models for images with gaps.",
        epilog="Exit status: 0, 2 for bad input, 3 for no convergence.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"nsgrid {version()}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        if name in _cluster.COMMANDS:
            _cluster.add_arguments(command, name)
        if name in _joint.COMMANDS:
            _joint.add_arguments(command, name)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = _attach_signed_values(sys.argv[1:] if arguments is None else arguments)
    options = build_parser().parse_args(words)
    try:
        with interruptible(), warnings_as_lines():
            status = _run(options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + signal.SIGPIPE
    except EXPECTED_ERRORS as error:
        return report_error(error)
    except KeyboardInterrupt as stop:
        with contextlib.suppress(OSError):  # The terminal may be gone.
            print("nsgrid: interrupted", file=sys.stderr)
        return _SIGNALLED + getattr(stop, "number", signal.SIGINT)


def _run(options: argparse.Namespace) -> int:
    if _joint.is_wanted(options):
        return _cluster.run_joint(options)
    if "source" in options and not _cluster.has_many(options):
        options = for_source(options, options.source)
    module = _cluster if _cluster.is_wanted(options) else COMMANDS[options.command]
    with _joint.suggested(options):
        status: int = module.run(options)
    return status


def _attach_signed_values(words: Sequence[str]) -> list[str]:
    """argparse would take a value such as -3.4e38 or -30,30 for an option."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _SIGNED_OPTIONS and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
