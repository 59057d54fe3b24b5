"""The bytes and messages that the busiest rank sends in a step, counted on real ranks.

mpirun --oversubscribe -n 64 python benchmarks/traffic.py
"""

from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.ranks import window
from hpc_coarsen.ranks.process_grid import times

window._node_of = lambda comm: comm.Split(comm.rank)  # as if each rank had a node of its own
WORLD = MPI.COMM_WORLD
CASES = [((2048, 2048), (p,)) for p in (2, 4, 16, 64)]
CASES += [((256, 256, 256), grid) for grid in ((2, 1), (16, 1), (4, 4), (64, 1), (8, 8))]

if WORLD.rank == 0:
    print("| Grid | Process grid | MB sent per rank | Messages per rank |\n|---|---|---|---|")
for shape, process_grid in CASES:
    ranks = process_grid[0] * (process_grid[1:] or (1,))[0]
    comm = WORLD.Split(WORLD.rank < ranks)
    if WORLD.rank < ranks <= WORLD.size:
        case = hc.Case(grid={"shape": shape}, scheme={"name": "eyre"})
        with hc.Simulation(case, comm=comm, process_grid=process_grid) as simulation:
            streams = [way for each in simulation._solver.backend.trip.exchanges for way in (each.inward, each.outward)]
            for stream in streams:
                stream.bytes_sent = stream.messages_sent = 0
            simulation.step()
            sent = comm.reduce(sum(stream.bytes_sent for stream in streams), MPI.MAX)
            messages = comm.reduce(sum(stream.messages_sent for stream in streams), MPI.MAX)
        if WORLD.rank == 0:
            print(f"| {times(shape)} | {times(process_grid)} | {sent / 1e6:.3g} | {messages} |", flush=True)
    comm.Free()
