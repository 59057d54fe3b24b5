"""Files that appear whole or not at all."""

from __future__ import annotations

import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

Content = bytes | str | Iterable[tuple[int, bytes]]  # whole, or as pieces with their offsets

_PARTIAL = re.compile(r"\..+\.[0-9a-f]{12}\.partial.*")  # MPI-IO adds suffixes for its own helper files


def partial_path(path: Path) -> Path:
    """A fresh name under which to write a file until it is whole. Open MPI names a semaphore after the file, and one
    left by a killed job would block for ever.
    """
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}.partial")


def remove_partial_files(directory: Path) -> None:
    """Remove what killed jobs have left half written."""
    for path in directory.glob(".*.partial*"):
        if _PARTIAL.fullmatch(path.name):
            path.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make a failure name the file that the user knows."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def write_atomically(path: Path, content: Content) -> None:
    """Write a file under another name, sync it, and rename it."""
    content = content.encode() if isinstance(content, str) else content
    partial = partial_path(path)
    try:
        with writing(path):
            with partial.open("xb") as file:
                for offset, piece in [(0, content)] if isinstance(content, bytes) else content:
                    file.seek(offset)
                    file.write(piece)
                file.flush()
                os.fsync(file.fileno())
            commit(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def commit(partial: Path, path: Path) -> None:
    """Give a synced file its name, durably."""
    partial.replace(path)
    with suppress(OSError):  # not every file system syncs directories
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_all(descriptor: int, content: bytes | memoryview, offset: int) -> None:
    """Write all of some bytes at an offset, however many calls that takes."""
    view = memoryview(content)
    while view:
        written = os.pwrite(descriptor, view, offset)
        view = view[written:]
        offset = offset + written
