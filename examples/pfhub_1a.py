"""PFHub benchmark 1a: [mpirun -n N] python pfhub_1a.py [END_TIME]. Writes free_energy_1a.csv."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import hpc_coarsen as hc

overrides = {"stop.time": float(sys.argv[1])} if len(sys.argv) > 1 else {}
case = hc.read_case(Path(__file__).with_name("pfhub-1a.toml"), overrides)
run = hc.run(case, f"runs/pfhub-1a-{case.stop.time:g}")

if MPI.COMM_WORLD.rank == 0:
    table = np.column_stack([run.series.time, run.series.energy * 200**2])
    np.savetxt("free_energy_1a.csv", table, fmt="%.12g", delimiter=",", header="time,free_energy", comments="")
