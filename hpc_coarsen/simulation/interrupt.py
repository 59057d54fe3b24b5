"""Holding back Ctrl-C, or a notebook's stop button, until a simulation is whole.

Python raises `KeyboardInterrupt` between any two lines. A step works in place, so one that is cut short leaves the
fields partly old and partly new.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


class HeldInterrupt:
    """A stand-in for a `handler` of SIGINT, which calls that when asked."""

    def __init__(self, handler: Callable[[int, FrameType | None], object] | None) -> None:
        self._handler = handler
        self.is_waiting = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.is_waiting = True

    def deliver(self) -> None:
        """Act on an interrupt. Python's own handler raises `KeyboardInterrupt`."""
        self.is_waiting = False
        if self._handler is not None:
            self._handler(signal.SIGINT, None)


@contextmanager
def uninterrupted() -> Iterator[HeldInterrupt]:
    """Hold an interrupt until the block, or the decorated function, has ended."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():  # none can be raised here
        yield HeldInterrupt(None)
        return
    held = HeldInterrupt(handler)
    signal.signal(signal.SIGINT, held)
    try:
        yield held
    finally:
        signal.signal(signal.SIGINT, handler)
        if held.is_waiting:
            held.deliver()
