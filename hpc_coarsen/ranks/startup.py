"""Starting MPI. Call this before importing anything that imports `mpi4py.MPI`."""

from __future__ import annotations

import ctypes
import importlib
import itertools
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hpc_coarsen.ranks.launcher import is_launched, leave_interactive_step

ONE_SIDED = "OMPI_MCA_osc"


def start_mpi() -> None:
    """Start MPI, if it has not been. Only the main thread calls MPI. Asked for more, Open MPI silently drops a UCX that
    was built for one thread.
    """
    leave_interactive_step()
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        if mpi4py.rc.thread_level == "multiple":  # its default; MPI4PY_RC_THREAD_LEVEL overrides this
            mpi4py.rc.thread_level = "funneled"
        # Open MPI 5.0 prints an error on each rank when UCX is asked for shared memory, which it never provides.
        changes: dict[str, str | None] = {ONE_SIDED: os.environ.get(ONE_SIDED, "^ucx")}
        if not is_launched():  # Open MPI 4 takes any process in a SLURM step for a task of srun, and aborts without PMI
            changes |= dict.fromkeys(name for name in os.environ if name.startswith("SLURM_"))
        with _environment(changes):
            importlib.import_module("mpi4py.MPI")
    if not is_launched():
        _clear_traces()


@contextmanager
def _environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    """Set some variables for a while. None unsets one."""

    def assign(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in changes}
    assign(changes)
    try:
        yield
    finally:
        assign(before)


def _clear_traces() -> None:
    """Unset what Open MPI has added to the C library's environment, which `os.environ` does not show. An mpirun that
    inherited it, as one in a notebook's next cell would, fails without a word.
    """
    entries: Any = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    found: list[bytes] = list(itertools.takewhile(bool, entries))
    names = [os.fsdecode(entry.partition(b"=")[0]) for entry in found]
    for name in names:
        if name.startswith(("OMPI_", "PMIX_", "ORTE_", "PRTE_")) and name not in os.environ:
            os.unsetenv(name)
