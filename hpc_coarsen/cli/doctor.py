"""Checking an installation by using it."""

from __future__ import annotations

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from hpc_coarsen.backends.choice import CPU, choose_backend
from hpc_coarsen.backends.cpu.codegen.processor import vector_bits
from hpc_coarsen.backends.cpu.transforms.fft.engine import engine_for
from hpc_coarsen.backends.cpu.transforms.fft.fftw import load_fftw
from hpc_coarsen.backends.kind import BackendKind
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError, RunError, counted
from hpc_coarsen.planning.devices import describe_cards
from hpc_coarsen.ranks.collective import agree, count_nodes, on_root
from hpc_coarsen.ranks.launcher import launcher_size
from hpc_coarsen.ranks.window import Window
from hpc_coarsen.runner.job import versions
from hpc_coarsen.runner.progress import Console
from hpc_coarsen.simulation.simulation import Simulation
from hpc_coarsen.storage.files.arrays import ArrayFile, write_array
from hpc_coarsen.storage.files.hdf5 import read_hdf5


def examine(comm: MPI.Intracomm, backend: str | None) -> None:
    """Print the versions in use, and try MPI, the transforms, a step on a back end and the files. Collective."""
    kind = on_root(comm, lambda: choose_backend(backend))
    say = Console(comm.rank == 0).say
    for name, version in {**versions(), "executable": sys.executable}.items():
        say(f"{name:<15}{version}")
    with agree(comm):
        library = _only_mpi_library()
    say(f"{'MPI library':<15}{library}")
    nodes = count_nodes(comm)
    say(f"{'ranks':<15}{comm.size}, on {counted(nodes, 'node')}")
    say(f"{'launcher':<15}{'matches mpi4py' if launcher_size() > 1 else on_root(comm, _launcher_on_path)}")
    say(f"{'parallel HDF5':<15}{'yes' if h5py.get_config().mpi else 'no; ranks write the same files without it'}")
    say(f"{'FFT':<15}{_check_engines(comm, needs_fftw=kind.device is None)}")
    say(f"{'shared memory':<15}{_shared_memory(comm)}")
    say(f"{'GPU':<15}{_check_cards(comm, kind)}")
    say(f"{'solver':<15}{_check_solver(comm, kind if kind.is_distributed else CPU)}")
    say(f"{'files':<15}{_check_files(comm)}")
    say("all is well")


def _only_mpi_library() -> str:
    """mpi4py and a parallel h5py each load one. Two different ones crash, or hang, at the first file."""
    try:
        maps = Path("/proc/self/maps").read_text()
    except OSError:
        return "not checked, as this system does not list loaded libraries"
    found = sorted(set(re.findall(r"/.*/libmpi(?:ch|_cray|_ibm|_(?:gnu|intel)\w*)?\.so.*", maps)))
    if len(found) > 1:
        raise RunError(
            f"two MPI libraries are loaded, {' and '.join(found)}; load one MPI module, remove .venv and run "
            "make setup to build mpi4py and h5py against it"
        )
    return "".join(found) or "linked statically, or under another name"


def _launcher_on_path() -> str:
    """With one rank nothing can be seen to go wrong, so compare the makers."""
    path = shutil.which("mpirun") or shutil.which("mpiexec")
    if path is None:
        return "no mpirun is on the PATH"
    with suppress(OSError, subprocess.SubprocessError):
        text = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=20).stdout
        if ("Open MPI" in text or "OpenRTE" in text) != (MPI.get_vendor()[0] == "Open MPI"):
            return f"WARNING: {path} is not {MPI.get_vendor()[0]}'s, and would start separate one-rank runs"
    return f"{path}; run doctor under it to test it"


def _check_engines(comm: MPI.Intracomm, needs_fftw: bool) -> str:
    engine = on_root(comm, lambda: engine_for([2048]))
    with agree(comm):
        bits = vector_bits()
        if needs_fftw:
            load_fftw(np.dtype(float))
    found = f"{engine}, on vectors of {bits} bits"
    return f"{found}; FFTW loads, for lengths with a large prime factor" if needs_fftw else found


def _shared_memory(comm: MPI.Intracomm) -> str:
    window = Window(comm, lambda _: 1)
    sharing = comm.allreduce(len(window.arrays), MPI.MIN)
    window.close()
    return f"{sharing} ranks or more on each node" if sharing > 1 else "not in use, so ranks exchange by messages"


def _check_cards(comm: MPI.Intracomm, kind: BackendKind) -> str:
    """To have none is a fault only if the back end needs one."""
    device = kind.device or choose_backend("cuda").device
    assert device is not None
    try:
        with agree(comm):
            card = device.find_card()
    except InputError as error:
        if kind.device:
            raise
        return f"none in use: {error}"
    cards = dict(comm.allgather(((socket.gethostname(), card.address), card)))
    tried = "" if kind.device else "; try it with doctor --backend cuda"
    return f"{len(cards)} for {counted(comm.size, 'rank')}; {describe_cards(list(cards.values()))}{tried}"


def _check_solver(comm: MPI.Intracomm, kind: BackendKind) -> str:
    """One Euler step of a small wave, whose growth is known."""
    side = max(16, 2 * int(np.ceil(np.sqrt(comm.size))))
    dt = 1e-3
    shape = next(s for s in ([side] * 3, [1 << (2 * comm.size).bit_length()] * 2) if len(s) == 2 or comm.size > 64)
    k = 2 * np.pi * (shape[0] // 8) / shape[0]
    case = Case(grid={"shape": shape}, scheme={"name": "euler", "dt": dt})
    with Simulation(case, start=lambda x, *others: 1e-6 * np.cos(k * x), comm=comm, backend=kind.name) as simulation:
        growth = simulation.step().maximum / 1e-6
    if abs(growth - 1 - dt * k**2 * (1 - k**2)) > 1e-10:
        raise RunError(f"the solver is wrong: a test wave grew by {growth!r}")
    return f"a test wave grows at the exact rate, on {kind.name}"


def _check_files(comm: MPI.Intracomm) -> str:
    if not on_root(comm, lambda: os.access(".", os.W_OK)):
        return "not tested, as the working directory is read-only"
    folder = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".doctor-", dir=Path.cwd())))
    path = folder / "test.h5"

    def read() -> list[float]:
        with read_hdf5(path) as file:
            return file["ranks"][()].tolist()

    try:
        with write_array(path, comm, ArrayFile(["ranks"], (comm.size,), np.dtype(float))) as write:
            write((slice(comm.rank, comm.rank + 1),), np.array([comm.rank + 1.0]))
        if on_root(comm, read) != list(range(1, comm.size + 1)):
            raise RunError(f"what the ranks wrote to {Path.cwd()} did not read back; is it shared by all nodes?")
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    return f"every rank wrote to one file here{', through parallel HDF5' if write.uses_parallel_hdf5 else ''}"
