"""Opening text as people save it."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TextIO

import chardet

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
SAMPLE_BYTES = 2**16
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}


def open_unpacked(path: Path) -> IO[bytes]:
    """The bytes of a file, or of what is compressed in it."""
    with path.open("rb") as file:
        head = file.read(8)
    return next((unpack for mark, unpack in _PACKINGS.items() if head.startswith(mark)), open)(path, "rb")


def open_text(path: Path, opener: Callable[[Path], IO[bytes]] = lambda path: path.open("rb")) -> TextIO:
    """Open a text file in any Unicode encoding or in Windows' western code page, with any line ending."""
    with opener(path) as file:
        encoding = chardet.detect(file.read(SAMPLE_BYTES), include_encodings=ENCODINGS)["encoding"]
    return io.TextIOWrapper(opener(path), encoding or "utf-8", errors="replace")
