"""The user's hints to MPI-IO. They describe a file system and not a run, so they come from the environment."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from hpc_coarsen.errors import InputError

VARIABLE = "HPC_COARSEN_IO_HINTS"


def read_hints() -> dict[str, str]:
    """The hints in HPC_COARSEN_IO_HINTS, once checked."""
    hints = {}
    for word in os.environ.get(VARIABLE, "").split():
        key, _, value = word.partition("=")
        fits = len(key) < MPI.MAX_INFO_KEY and 0 < len(value) < MPI.MAX_INFO_VAL
        if not (fits and re.fullmatch(r"\w+", key) and word.isascii()) or "=" in value:
            raise InputError(
                f"{VARIABLE} should be pairs such as striping_factor=16, with spaces between, not {word!r}"
            )
        hints[key] = value
    return hints


@contextmanager
def as_info(hints: Mapping[str, str]) -> Iterator[MPI.Info]:
    """Some hints as an MPI.Info, which is freed afterwards."""
    info = MPI.Info.Create(hints)
    try:
        yield info
    finally:
        info.Free()


def suits_mpi_io(path: Path) -> bool:
    """Whether MPI-IO can open this path. ROMIO takes what stands before a colon for the name of a file system."""
    return ":" not in str(path)


def create(path: Path, hints: Mapping[str, str]) -> None:
    """A new, empty file. Its striping is settled now. If MPI fails, the plain way says why."""
    if hints and suits_mpi_io(path):
        with as_info(hints) as info, suppress(MPI.Exception):
            MPI.File.Open(MPI.COMM_SELF, str(path), MPI.MODE_CREATE | MPI.MODE_EXCL | MPI.MODE_WRONLY, info).Close()
            return
    path.touch(exist_ok=False)
