"""Write a file whole or not at all, and never over an input."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path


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
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".nsgrid-{secrets.token_hex(6)}{target.suffix[:12]}")
    try:
        with writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            with scratch.open("rb+") as stream:
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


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
