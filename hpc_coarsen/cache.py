"""The user's cache of machine code, plans and derivatives. If it is missing or damaged, a start is just slower."""

from __future__ import annotations

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path


def cached(key: str) -> bytes | None:
    """What the cache holds under a key, or None if that is missing or damaged."""
    with suppress(OSError, RuntimeError, ValueError):
        digest, content = (_directory() / key).read_bytes().split(b"\n", 1)
        if digest.decode() == hashlib.sha256(content).hexdigest():
            return content
    return None


def keep(key: str, content: bytes) -> bytes:
    """Put something in the cache, and return what the cache then holds. The first writer wins, so that runs which start
    together agree.
    """
    with suppress(OSError, RuntimeError):
        _directory().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_directory()) as scratch:
            new = Path(scratch, "new")
            new.write_bytes(hashlib.sha256(content).hexdigest().encode() + b"\n" + content)
            with suppress(OSError):
                os.link(new, _directory() / key)
            if (first := cached(key)) is not None:
                return first
            new.replace(_directory() / key)  # what is there is damaged, or this file system has no links
    return content


def _directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "hpc_coarsen").expanduser()
