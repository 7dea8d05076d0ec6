"""Write files whole or not at all, and never over an input."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from nsgrid._util.scratch import scratch_beside


def check_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Raise now what writing ``path`` would raise later. Missing folders count as makeable."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists():
            if any(source.exists() and target.samefile(source) for source in inputs):
                raise ValueError(f"{path} is an input, and is never replaced. Choose another name.")
            if not target.is_file():
                raise ValueError(f"{path} exists and is not a plain file. Choose another name.")
            if not os.access(target, os.W_OK):
                raise ValueError(f"{path} is read-only. Choose another name.")
        folder = next(parent for parent in target.parents if parent.exists())
        if not folder.is_dir():
            raise ValueError(
                f"Cannot write {path}: {folder} is not a folder. Choose another place."
            )
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _unwritable(path, error) from error


@contextlib.contextmanager
def replacing(path: Path, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Give a scratch path beside ``path``, which takes its place if the block succeeds."""
    check_writable(path, inputs)
    with replacing_together([path]) as (scratch,), writing(path):
        yield scratch


@contextlib.contextmanager
def replacing_together(
    paths: Sequence[Path], stale: Iterable[Path] = (), kept: Iterable[Path] = ()
) -> Iterator[list[Path]]:
    """Give a scratch path for each file or folder. All take their places, or none does.

    What is written beside a scratch path goes beside the real one, unless it would replace one of
    ``kept``. The ``stale`` files are removed in the same step.
    """
    targets = [Path(os.path.realpath(path)) for path in paths]
    with contextlib.ExitStack() as stack:
        scratches = []
        for path, target in zip(paths, targets, strict=True):
            with writing(path):
                target.parent.mkdir(parents=True, exist_ok=True)
                folder = stack.enter_context(scratch_beside(target))
                folder.mkdir()
                scratches.append(folder / path.name)
        yield scratches
        moves: dict[Path, Path | None] = dict.fromkeys(stale)
        for path, target, scratch in zip(paths, targets, scratches, strict=True):
            with writing(path):
                for new in scratch.parent.iterdir():
                    if new.is_file():
                        with new.open("rb+") as stream:
                            os.fsync(stream.fileno())
                    if new != scratch:
                        moves[path.with_name(new.name)] = new
                if target.is_file():
                    shutil.copymode(target, scratch)
                moves[target] = scratch
        spared = {each.resolve() for each in kept}
        _move_all(
            {old: new for old, new in moves.items() if old.resolve() not in spared}, scratches
        )


def _move_all(moves: dict[Path, Path | None], scratches: list[Path]) -> None:
    """Put each new file, or nothing, in an old one's place. On any failure put the old back."""
    with contextlib.ExitStack() as undo:
        for number, (target, new) in enumerate(moves.items()):
            backup = (new or scratches[0]).with_name(f".old-{number}")
            with writing(target):
                if not os.path.lexists(target):
                    undo.callback(_put_back, None, target)
                else:
                    undo.callback(_put_back, backup, target)
                    _set_aside(target, backup, stays=new is not None)
                if new:
                    os.replace(new, target)
        undo.pop_all()


def _set_aside(target: Path, backup: Path, stays: bool) -> None:
    """A second link lets a file stay in place until the very moment at which it is replaced."""
    if stays:
        with contextlib.suppress(OSError):  # Folders have no links, nor have some file systems.
            return os.link(target, backup)
    shutil.move(target, backup)


def _put_back(backup: Path | None, target: Path) -> None:
    if backup is None or os.path.lexists(backup):
        shutil.rmtree(target, ignore_errors=True)
        with contextlib.suppress(OSError):
            if backup is None:
                target.unlink()
            else:
                shutil.move(backup, target)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name ``path`` in the error of a write that fails."""
    try:
        yield
    except (OSError, RuntimeError) as error:  # netCDF4 raises the latter on a full disk
        raise _unwritable(path, error) from error


def write_text(path: Path, text: str, inputs: Iterable[Path] = ()) -> None:
    with replacing(path, inputs) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _unwritable(path: Path, error: Exception) -> OSError:
    kind = PermissionError if isinstance(error, PermissionError) else OSError
    cause = getattr(error, "strerror", None) or error.__cause__ or error
    return kind(f"Cannot write {path}: {cause}. Choose another place.")
