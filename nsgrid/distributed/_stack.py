"""One fit or fill for each layer of a stack."""

import copy
import inspect
import os
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nsgrid._data.dataarrays import Frame, axis_along, unlabel
from nsgrid._data.periodic import as_periodic, wraps_of_grid
from nsgrid._fill import Filled, fill
from nsgrid._fit import fit
from nsgrid._result import Fit, parts_of
from nsgrid._util.checks import count_threads
from nsgrid._util.progress import Progress, reporting
from nsgrid.distributed._checkpoints import Checkpoints
from nsgrid.distributed._cluster import Client, Task, connected, outcomes
from nsgrid.distributed._fingerprint import fingerprint
from nsgrid.distributed._warnings import collected_warnings
from nsgrid.io import anchored, lazy_if_zarr, list_images, read, split_source


def fit_stack(
    stack: Any,
    *,
    client: Client = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    **options: Any,
) -> list[Fit | Exception]:
    """Fit each layer on its own, several at a time.

    Parameters
    ----------
    stack : (layers, rows, columns) array, or a list
        A NumPy, Dask or Zarr array, or a DataArray. An item of a list is an image, a source such
        as "scene.tif:4" (which brings its grid), or a dict of one of those as "y" with options
        for that layer alone, such as its covariates. A source in place of the list stands for
        every image that it could mean.
    client : distributed.Client
        By default the active one, else a local cluster for this call.
    checkpoint : str or path
        A folder that keeps each result as it arrives. A later call takes from it the layers whose
        values and options are the same, so a run that was stopped resumes.
    progress : True, or a function of (stage, share done)
    **options
        For `nsgrid.fit`. `threads` defaults to a task's share of the cores.

    Returns
    -------
    list
        For each layer, what `nsgrid.fit(layer, **options)` gives, bit for bit, or the exception
        that it raised. A failure is also reported in a warning.
    """
    return _map_layers(fit, stack, options, client, checkpoint, progress)


def fill_stack(
    stack: Any,
    *,
    client: Client = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    **options: Any,
) -> list[Filled | Exception]:
    """As `fit_stack`, with `nsgrid.fill`: for each layer, grids (mean, std) or an exception.

    Each layer is filled alone. Dates or bands of one place usually fill each other far better:
    see `nsgrid.fill`, `fill_cube` and docs/stacks.md.
    """
    return _map_layers(fill, stack, options, client, checkpoint, progress)


@dataclass(frozen=True)
class _Done:
    #: Names the work among the checkpoints, if they are kept.
    key: str
    #: None if the checkpoints have it.
    result: Any
    warnings: list[Warning]
    #: The labels of a DataArray, which the checkpoint of a fill does not hold.
    frame: Frame | None = None


def _map_layers(
    function: Callable[..., Any],
    stack: Any,
    options: dict[str, Any],
    client: Client,
    checkpoint: str | os.PathLike[str] | None,
    progress: Progress,
) -> list[Any]:
    inspect.signature(function).bind(None, **options)
    own_threads = count_threads(options.get("threads"))
    layers = _layers_of(stack)
    kept = None if checkpoint is None else Checkpoints(Path(checkpoint))
    found: list[Any] = [None] * len(layers)
    said: list[list[Warning]] = [[] for _ in found]
    if not found:
        return found

    with connected(client, len(layers)) as (client, threads), reporting(progress) as report:

        def task(number: int, known: Collection[str] | None) -> Task:
            layer = layers[number]
            own = dict(layer) if isinstance(layer, Mapping) else {"y": layer}
            y = own.pop("y", None)
            if isinstance(y, str | os.PathLike):
                y = anchored(y)
            return Task(_run_layer, function, y, options | own, threads, known)

        waiting, known, done = list(range(len(layers))), kept.keys() if kept else None, 0
        while waiting:
            numbers, waiting = waiting, []
            for i, outcome in outcomes(client, (task(number, known) for number in numbers)):
                number = numbers[i]
                if isinstance(outcome, Exception):
                    found[number] = outcome
                    said[number] = [RuntimeWarning(f"failed. {type(outcome).__name__}: {outcome}")]
                else:
                    found[number], said[number] = _keep(outcome, kept), outcome.warnings
                if found[number] is None:
                    waiting.append(number)  # Its checkpoint is damaged.
                else:
                    done += 1
                    report(f"{done} of {len(layers)} layers", done / len(layers))
            known = frozenset()

    for each in found:
        if isinstance(each, Fit):  # Its further work is done here, not on a worker's share.
            parts_of(each).problem.layout.threads = own_threads

    # Not before now, lest a filter that turns warnings into errors should stop the other layers.
    for number, messages in enumerate(said):
        for each in messages:
            warnings.warn(f"Layer {number}: {each}", type(each), stacklevel=3)
    return found


def _layers_of(stack: Any) -> Any:
    """A sequence. That of an array reads no layer before it is asked for."""
    if isinstance(stack, str | os.PathLike):
        split_source(stack)  # A missing file is the caller's error, not a layer's.
        return list_images(os.fsdecode(stack))
    if not hasattr(stack, "shape"):
        if isinstance(stack, Mapping):
            raise TypeError("stack is a mapping, but must be an array or a list of layers.")
        return list(stack)
    if len(stack.shape) != 3:
        raise ValueError(
            f"stack has shape {stack.shape}, but must be (layers, rows, columns). "
            "For one large image, use fit_tiled."
        )
    stack = lazy_if_zarr(stack)
    others = [dim for dim in getattr(stack, "dims", ()) if axis_along(stack, dim) is None]
    return stack.transpose(*others, ...) if len(others) == 1 else stack


def _run_layer(
    function: Callable[..., Any],
    y: Any,
    options: dict[str, Any],
    threads: int,
    known: Collection[str] | None,
) -> _Done:
    if y is None:
        raise ValueError('The layer has no image. A dict needs one under the key "y".')
    with collected_warnings() as said:
        if isinstance(y, str | os.PathLike):
            grid = read(y)
            y = grid.values
            if options.get("spacing") is None:
                options = options | {"spacing": grid.spacing}
            if options.get("periodic") is None:
                options = options | {"periodic": as_periodic(wraps_of_grid(grid))}
        key = "" if known is None else fingerprint(function.__name__, y, options)
        if known is not None and key in known:
            return _Done(key, None, said, unlabel(y, 1)[2])
        options = options | {"threads": options.get("threads") or threads}
        if "rng" in options:  # The tasks of one process may share a generator, of whatever kind.
            options["rng"] = copy.deepcopy(options["rng"])
        return _Done(key, function(y, **options), said)


def _keep(done: _Done, kept: Checkpoints | None) -> Any:
    if kept is None:
        return done.result
    if done.result is None:
        if (said := kept.warnings(done.key)) is None:
            return None
        done.warnings.extend(each for each in said if str(each) not in map(str, done.warnings))
        return kept.load(done.key, done.frame or Frame())
    try:
        kept.save(done.key, done.result, done.warnings)
    except (OSError, ValueError) as error:
        done.warnings.append(UserWarning(f"has no checkpoint. {error}"))
    return done.result
