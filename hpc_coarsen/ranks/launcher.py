"""What the launcher says of this process, read without starting MPI."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

# The variables for size and rank: Open MPI's mpirun, MPICH's and Intel's, and srun.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# The variables for a rank's place on its node. A launcher inside a SLURM job comes before SLURM.
_PLACES = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "PALS_LOCAL_RANKID", "FLUX_TASK_LOCAL_ID", "SLURM_LOCALID")
# Each rank has one core.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _launched() -> tuple[int, int]:
    for size, rank in _VARIABLES:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def launcher_size() -> int:
    """How many processes the launcher started, or 1 if there was none."""
    return _launched()[0]


def launcher_rank() -> int:
    """Which of the launcher's processes this is."""
    return _launched()[1]


def rank_on_node() -> int:
    """Which of the launcher's processes on this node this is, whatever communicators they form."""
    return next((int(os.environ[name]) for name in _PLACES if os.environ.get(name, "").isdigit()), 0)


def is_launched() -> bool:
    """Whether a launcher started this process as a rank, or it may have partners. If not, it is alone in its MPI."""
    has_pmi = any(name.startswith(("PMI_", "PMIX_RANK", "OMPI_COMM_WORLD_", "ALPS_", "FLUX_")) for name in os.environ)
    return has_pmi or launcher_size() > 1


def leave_interactive_step() -> None:
    """Make this a process of its own if it was started from an interactive SLURM step. A command typed into `srun -n 4
    --pty bash` inherits the variables of a task, but has no partners.
    """
    environment = os.environ
    in_shell = "SLURM_PTY_PORT" in environment and environment.get("SLURM_TASK_PID") != str(os.getpid())
    under_mpirun = "OMPI_COMM_WORLD_SIZE" in environment or "MPI_LOCALNRANKS" in environment
    if in_shell and not under_mpirun and environment.get("SLURM_PROCID", "0") == "0":
        for name in [name for name in environment if name.startswith(("SLURM_STEP", "SLURM_PROCID", "PMI_", "PMIX_"))]:
            del environment[name]


@contextmanager
def without_network_search() -> Iterator[None]:
    """Spare a one-node run Open MPI's search for networks. Open MPI looks for every kind of network as it starts, which
    can take longer than a short run. Ranks that are all on one node need none. A user's own choice stands.
    """
    environment = os.environ
    if "OMPI_COMM_WORLD_SIZE" in environment:
        is_local = environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == environment["OMPI_COMM_WORLD_SIZE"]
    else:
        is_local = not any(name.startswith(("PMI", "SLURM_", "ALPS_", "FLUX_")) for name in environment)
    settings = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader", "OMPI_MCA_ess_singleton_isolated": "1"}
    if not is_local or any(name in environment for name in (*settings, "OMPI_MCA_mtl")):
        settings = {}
    environment.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del environment[name]
