"""`fit` and `fill` on many files or layers, each as a task of its own."""

import argparse
import contextlib
import functools
import importlib.util
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nsgrid._cli import _fill, _fit, _tiled
from nsgrid._cli._console import (
    BAD_INPUT,
    EXPECTED_ERRORS,
    NO_CONVERGENCE,
    SUCCESS,
    Report,
    say,
    show,
    to_json,
)
from nsgrid._cli._options import progress
from nsgrid._cli._sources import companions, for_source, split, with_companions
from nsgrid._cli._tiled import Connect
from nsgrid._util.progress import reporting
from nsgrid._util.text import printable
from nsgrid.distributed import Record, Task, collected_warnings, outcomes
from nsgrid.io import (
    anchored,
    list_images,
    open_raster,
    output_names,
    output_suffix,
    read,
    sink_suffix,
    source_files,
    std_path,
)
from nsgrid.linalg import ConvergenceError

# The options that change no result.
_INCIDENTAL = {
    *("source", "more", "layers", "output", "json", "quiet"),
    *("scheduler", "workers", "memory_limit"),
}


@dataclass(frozen=True)
class _Job:
    source: str
    output: Path | None
    options: argparse.Namespace


@dataclass(frozen=True)
class _End:
    """How a job ended, and what it warned of on the way."""

    outcome: Report | Exception
    warnings: list[str]

    def warn(self, source: str) -> None:
        for message in self.warnings:
            say("warning", _about(source, message))


def run(options: argparse.Namespace, connect: Connect) -> int:
    jobs = _plan(options)
    records = [_record(job) for job in jobs]
    ends: list[Any] = [record and _recall(record) for record in records]
    waiting = [i for i, end in enumerate(ends) if end is None]
    if len(waiting) < len(jobs) and not options.quiet:
        say("note", f"{len(jobs) - len(waiting)} of {len(jobs)} images were done already.")
    for job, end in zip(jobs, ends, strict=True):
        if end is not None:
            _announce(job.source, end)

    with reporting(progress(options) and not options.tile) as report:
        for done, (i, end) in enumerate(_work([jobs[i] for i in waiting], options, connect), 1):
            ends[waiting[i]] = end
            _announce(jobs[waiting[i]].source, end)
            if record := records[waiting[i]]:
                _keep(record, end)
            report(f"{done} of {len(waiting)} images", done / len(waiting))
    return _print(jobs, [end.outcome for end in ends], options)


def run_source(
    source: str, output: Path | None, options: argparse.Namespace, connect: Connect
) -> Report:
    """One image, on a worker."""
    ((_, end),) = _work([_Job(source, output, options)], options, connect)
    end.warn(source)
    if isinstance(outcome := end.outcome, Exception):
        raise outcome if isinstance(outcome, EXPECTED_ERRORS) else OSError(_cause(outcome))
    return outcome


def _announce(source: str, end: _End) -> None:
    end.warn(source)
    if isinstance(end.outcome, Exception):
        say("error", _about(source, _cause(end.outcome)))
    elif not end.outcome.converged:
        say("error", _about(source, "the fit did not converge."))


def _settings(job: _Job) -> dict[str, Any]:
    settings = {name: each for name, each in vars(job.options).items() if name not in _INCIDENTAL}
    return settings | {"source": job.source}


def _input_files(job: _Job) -> list[Path]:
    """The files and Zarr stores that the source or any option names, with their side-cars."""
    files = []
    for value in _settings(job).values():
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, str | Path):
                with contextlib.suppress(*EXPECTED_ERRORS):
                    files += source_files(each)
    return files


def _record(job: _Job) -> Record | None:
    settings = _settings(job) | {"can draw": importlib.util.find_spec("matplotlib") is not None}
    return Record(job.output, _input_files(job), settings) if job.output else None


def _keep(record: Record, end: _End) -> None:
    if isinstance(report := end.outcome, Report):
        note = {"text": report.text, "facts": report.facts, "converged": report.converged}
        record.keep(report.files, to_json([note, end.warnings]))


def _recall(record: Record) -> _End | None:
    if kept := record.recall():
        with contextlib.suppress(ValueError, TypeError):
            note, said = json.loads(kept[1])
            return _End(Report(files=kept[0], **note), said)
    return None


def _plan(options: argparse.Namespace) -> list[_Job]:
    sources = [options.source, *options.more]
    if options.layers:
        sources = [layer for source in sources for layer in _layers(source, options)]
    sources, jobs = list(dict.fromkeys(sources)), []
    for source, name in zip(sources, output_names(sources), strict=True):
        if options.command == "fill":
            name += _suffix(split(source)[0], options)
        output = options.output and options.output / name
        jobs.append(_Job(source, output, for_source(options, source)))

    # Each job guards its own inputs, but knows nothing of the others'.
    inputs = {path for job in jobs for path in _input_files(job)}
    inputs |= {path.parent for path in inputs}
    for output in (job.output for job in jobs if job.output):
        for path in (output, std_path(output)):
            if path.resolve() in inputs:
                raise ValueError(f"{path} is or holds an input. Choose another folder.")
    return jobs


def _layers(source: str, options: argparse.Namespace) -> list[str]:
    """The images that a source could mean, less those that serve as its covariates or labels."""
    opener = functools.partial(open_raster, name=source) if options.tile else read
    layers = list_images(source, opener)
    serving = set(map(split, companions(for_source(options, source))))
    return [layer for layer in layers if split(layer) not in serving] or layers


def _suffix(source: Path, options: argparse.Namespace) -> str:
    """Of a filled image: that of its source, if that format can be written."""
    if options.tile:
        return sink_suffix(source)
    return output_suffix(source)


def _work(
    jobs: list[_Job], options: argparse.Namespace, connect: Connect
) -> Iterator[tuple[int, _End]]:
    if options.tile:  # Each of these takes the whole cluster.
        for i, job in enumerate(jobs):
            outcome: Report | Exception
            with collected_warnings() as said:
                try:
                    outcome = _tiled.run_source(job.source, job.output, job.options, connect)
                except EXPECTED_ERRORS as error:
                    outcome = error
            yield i, _End(outcome, list(map(str, said)))
    elif jobs:
        with connect(options, len(jobs)) as (client, threads):
            tasks = (
                Task(_do, _anchored(job) if options.scheduler else job, threads) for job in jobs
            )
            for i, end in outcomes(client, tasks):
                yield i, _End(end, []) if isinstance(end, Exception) else end


def _anchored(job: _Job) -> _Job:
    """With paths that hold for workers that were started in another folder."""
    output = job.output and job.output.absolute()
    return _Job(anchored(job.source), output, with_companions(job.options, anchored))


def _do(job: _Job, threads: int) -> _End:
    options = argparse.Namespace(**vars(job.options) | {"threads": threads, "quiet": True})
    work = _fit.fit_source if options.command == "fit" else _fill.fill_source
    with collected_warnings() as said:
        report = work(job.source, job.output, options)
    return _End(report, list(map(str, said)))


def _cause(error: Exception) -> str:
    if type(error).__name__ == "KilledWorker":
        return "every worker that took it died, most likely for want of memory. Try --tile 512."
    return str(error) if isinstance(error, EXPECTED_ERRORS) else f"{type(error).__name__}: {error}"


def _about(source: str, message: str) -> str:
    return message if f"{source}: " in message else f"{source}: {message}"


def _print(jobs: list[_Job], ends: list[Report | Exception], options: argparse.Namespace) -> int:
    """Print the outcomes in the order of the sources, and return the exit status."""
    failed = [end for end in ends if isinstance(end, Exception)]
    converged = not failed and all(isinstance(end, Report) and end.converged for end in ends)
    if options.json:
        results = [
            end.facts | {"source": job.source, "files": list(map(str, end.files))}
            if isinstance(end, Report)
            else {"source": job.source, "error": _cause(end)}
            for job, end in zip(jobs, ends, strict=True)
        ]
        print(to_json({"converged": converged, "n_failed": len(failed), "results": results}))
    else:
        for job, end in zip(jobs, ends, strict=True):
            if isinstance(end, Report):
                show(f"{printable(job.source)}\n{end.text}\n")
        place = f", in {options.output}" if options.output else ""
        show(f"{len(jobs) - len(failed)} of {len(jobs)} images are done{place}.")
    if not all(isinstance(error, ConvergenceError) for error in failed):
        return BAD_INPUT
    return SUCCESS if converged else NO_CONVERGENCE
