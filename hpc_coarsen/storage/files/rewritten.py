"""Logs in formats that can't safely be appended to, which are rewritten whole instead."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from time import monotonic

from hpc_coarsen.storage.files.atomic import Content, write_atomically

REST_PER_WRITE = 100  # so rewriting takes at most 1% of the time, however long the log


class RewrittenLog(ABC):
    """The base of such logs. A subclass sets `changed` when it has something new."""

    def __init__(self) -> None:
        self.changed = False
        self._next_write = 0.0

    @abstractmethod
    def contents(self) -> dict[Path, Content]:
        """What each of the log's files should now hold."""

    def publish(self, durably: bool) -> None:
        """Bring the file up to date: certainly if `durably`, and otherwise if it has been left long enough."""
        started = monotonic()
        if self.changed and (durably or started >= self._next_write):
            for path, content in self.contents().items():
                write_atomically(path, content)
            self.changed = False
            self._next_write = started + REST_PER_WRITE * (monotonic() - started)
