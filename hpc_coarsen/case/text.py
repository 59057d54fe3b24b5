"""Opening text as people save it."""

from __future__ import annotations

import codecs
from pathlib import Path
from typing import TextIO

UNDECODABLE = "\ufffd"

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def open_text(path: Path) -> TextIO:
    """Any Unicode encoding and any line ending. A code page can't be told from its bytes, so letters from one become
    `UNDECODABLE`: harmless in a comment or a title, and for the caller to refuse elsewhere.
    """
    with path.open("rb") as file:
        head = file.read(256)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return path.open(encoding=encoding or "utf-8-sig", errors="replace")
