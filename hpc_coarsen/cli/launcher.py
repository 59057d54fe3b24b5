"""What the launcher says of this process, read without starting MPI."""

from __future__ import annotations

import os

# The variables for size and rank: Open MPI's mpirun, MPICH's and Intel's, and srun.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def _launched() -> tuple[int, int]:
    for size, rank in _VARIABLES:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def launcher_size() -> int:
    return _launched()[0]


def launcher_rank() -> int:
    return _launched()[1]


def leave_interactive_step() -> None:
    """A command typed into `srun -n 4 --pty bash` inherits the variables of a task, but has no partners."""
    environment = os.environ
    in_shell = "SLURM_PTY_PORT" in environment and environment.get("SLURM_TASK_PID") != str(os.getpid())
    under_mpirun = "OMPI_COMM_WORLD_SIZE" in environment or "MPI_LOCALNRANKS" in environment
    if in_shell and not under_mpirun and environment.get("SLURM_PROCID", "0") == "0":
        for name in [name for name in environment if name.startswith(("SLURM_STEP", "SLURM_PROCID", "PMI_", "PMIX_"))]:
            del environment[name]
