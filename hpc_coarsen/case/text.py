"""Opening text as people save it."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TextIO

UNDECODABLE = "\ufffd"

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}


def open_unpacked(path: Path) -> IO[bytes]:
    """The bytes of a file, or of what is compressed in it."""
    with path.open("rb") as file:
        head = file.read(8)
    return next((unpack for mark, unpack in _PACKINGS.items() if head.startswith(mark)), open)(path, "rb")


def open_text(path: Path, opener: Callable[[Path], IO[bytes]] = lambda path: path.open("rb")) -> TextIO:
    """Open a text file in any Unicode encoding and any line ending. A code page can't be told from its bytes, so
    letters from one become `UNDECODABLE`: harmless in a comment or a title, and for the caller to refuse elsewhere.
    """
    with opener(path) as file:
        head = file.read(256)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return io.TextIOWrapper(opener(path), encoding or "utf-8-sig", errors="replace")
