"""Reports on long work: to nobody, to a bar on standard error, or to the caller's function."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeAlias

#: Takes the name of the stage under way, and the share of the whole work that is done.
Report: TypeAlias = Callable[[str, float], None]
Progress: TypeAlias = Report | bool | None


def silent(stage: str, done: float) -> None:
    """The report that goes nowhere."""


def part_of(report: Report, start: float, end: float) -> Report:
    """For a piece of work that makes up the whole from the share `start` to the share `end`."""
    return lambda stage, done: report(stage, start + (end - start) * done)


@contextlib.contextmanager
def reporting(progress: Progress) -> Iterator[Report]:
    """The report that a `progress=` argument asks for."""
    if callable(progress):
        yield progress
    elif progress is None or progress is False:
        yield silent
    elif progress is True:
        from tqdm.auto import tqdm

        layout = "{desc:<28}{percentage:3.0f}%|{bar}| {elapsed}"
        with tqdm(total=1.0, bar_format=layout, leave=False, miniters=0) as bar:

            def draw(stage: str, done: float) -> None:
                bar.set_description_str(stage, refresh=False)
                bar.update(max(min(done, 1.0) - bar.n, 0))

            yield draw
    else:
        raise TypeError(
            f"progress is {progress!r}, but must be None, True for a bar, or a function of "
            "(stage, share done)."
        )
