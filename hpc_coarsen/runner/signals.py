"""Catching the signals that ask a run to stop. This module loads at once, so it can act before anything else does."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from types import FrameType

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class Watch:
    """Since when a job has run, and the last signal it received."""

    def __init__(self) -> None:
        self.started = monotonic()
        self.received = 0

    def elapsed(self) -> float:
        """The seconds since the job began."""
        return monotonic() - self.started

    def listen(self) -> None:
        """Catch the signals from now on, if this is the main thread."""
        if threading.current_thread() is threading.main_thread():  # Python allows handlers nowhere else
            for number in SIGNALS:
                signal.signal(number, self._note)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Listen for a while, and put the caller's handlers back."""
        before = {number: signal.getsignal(number) for number in SIGNALS}
        self.listen()
        try:
            yield
        finally:
            for number, handler in before.items():
                if signal.getsignal(number) == self._note:
                    signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = number
