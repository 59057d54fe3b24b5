from pathlib import Path

import pytest
from mpi4py import MPI


@pytest.fixture
def shared(tmp_path):
    """One directory for all ranks."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
