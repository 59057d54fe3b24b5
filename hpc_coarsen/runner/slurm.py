"""When the SLURM job will end."""

from __future__ import annotations

import os
import subprocess
import time
from contextlib import suppress

from hpc_coarsen.case.tables.values import seconds


def seconds_left() -> float | None:
    """The seconds until the job's time limit. It is None outside a job, with no limit, or if SLURM does not say."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if job.isdigit():
        # squeue first: it knows of a limit that was changed after the job began.
        with suppress(OSError, ValueError, IndexError, subprocess.SubprocessError):
            command = ["squeue", "--noheader", "--jobs", job, "--format", "%A %L"]
            lines = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True).stdout.splitlines()
            # The last task of an array has the array's own number, and then the other tasks are listed too.
            return seconds([line.split()[1] for line in lines if line.split()[0] == job][0])  # noqa: RUF015
    with suppress(KeyError, ValueError):
        return float(os.environ["SLURM_JOB_END_TIME"]) - time.time()
    return None
