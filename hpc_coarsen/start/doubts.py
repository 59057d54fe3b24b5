"""What is done with a starting file that may not mean what it is taken to."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from hpc_coarsen.errors import InputError


class Doubts(NamedTuple):
    """How a run takes doubts about its start. They `are_waived` by `stop.despite`, and for a run that has begun."""

    warn: Callable[[str], None]
    are_waived: bool

    def refuse(self, text: str, key: str = "initial.file") -> None:
        """Refuse the start, or warn of it. Call it on every rank."""
        if not self.are_waived:
            raise InputError(f'{key}: {text}. To use it as it is, set stop.despite = ["start"]')
        self.warn(text)
