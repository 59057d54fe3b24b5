"""Starting MPI. Call this before importing anything that imports `mpi4py.MPI`."""

from __future__ import annotations

import importlib
import os
import sys

ONE_SIDED = "OMPI_MCA_osc"


def start_mpi() -> None:
    """Start MPI, if it has not been. Only the main thread calls MPI. Asked for more, Open MPI silently drops a UCX that
    was built for one thread.
    """
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        if mpi4py.rc.thread_level == "multiple":  # its default; MPI4PY_RC_THREAD_LEVEL overrides this
            mpi4py.rc.thread_level = "funneled"
        # Open MPI 5.0 prints an error on each rank when UCX is asked for shared memory, which it never provides.
        is_ours = ONE_SIDED not in os.environ
        os.environ.setdefault(ONE_SIDED, "^ucx")
        try:
            importlib.import_module("mpi4py.MPI")
        finally:
            if is_ours:
                del os.environ[ONE_SIDED]
