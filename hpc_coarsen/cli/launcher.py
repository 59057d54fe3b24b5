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
