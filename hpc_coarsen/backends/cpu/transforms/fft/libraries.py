"""The libraries that transform lines: FFTW, through mpi4py-fft's build of it, and Intel's MKL if it is installed.

Both are called through FFTW's C interface.
"""

from __future__ import annotations

import ctypes
import os
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_coarsen.errors import InputError, RunError

MEASURE, DESTROY_INPUT, ESTIMATE = 0, 1, 64
ONLY_ONE_THREAD = 1  # MKL's


class Problem(NamedTuple):
    """Unnormalised transforms, out of place, of lines that begin a pitch apart."""

    n: int
    lines: int
    forward: bool
    pitch: int


class LibraryPlan:
    """A library's planned transform, which is destroyed with this object."""

    def __init__(self, handle: int, destroy: Any) -> None:
        self.handle = handle
        weakref.finalize(self, destroy, handle).atexit = False


class Library:
    """An FFT library, in one precision. `execute` is the address of its function of a plan, a source and a target."""

    def __init__(self, name: str, library: ctypes.CDLL, real: np.dtype) -> None:
        self.name, self._library = name, library
        self._prefix = "fftw_" if real.itemsize == 8 else "fftwf_"
        pointer, whole = ctypes.c_void_p, ctypes.c_int
        side = [pointer, pointer, whole, whole]
        self._plan = self._function("plan_many_dft", pointer, whole, pointer, whole, *side, *side, whole, ctypes.c_uint)
        self.execute = ctypes.cast(self._function("execute_dft", None), pointer).value or 0
        self._destroy = self._function("destroy_plan", None, pointer)

    def plan(self, problem: Problem, source: int, target: int, measure: bool = False) -> LibraryPlan:
        """Plan a transform between two addresses. Measuring overwrites both arrays."""
        before, after = (source, None, 1, problem.pitch), (target, None, 1, problem.pitch)
        n, flags = ctypes.byref(ctypes.c_int(problem.n)), DESTROY_INPUT | (MEASURE if measure else ESTIMATE)
        handle = self._plan(1, n, problem.lines, *before, *after, -1 if problem.forward else 1, flags)
        if not handle:
            raise RunError(f"{self.name} can't plan {problem.lines} transforms of length {problem.n}")
        return LibraryPlan(handle, self._destroy)

    @contextmanager
    def knowing(self, wisdom: str) -> Iterator[None]:
        """Plan with this wisdom alone. The process has one store of it, which the caller's own FFTs may be using."""
        theirs = self.wisdom()
        self._replace_wisdom(wisdom)
        try:
            yield
        finally:
            self._replace_wisdom(theirs)

    def wisdom(self) -> str:
        """What measuring has found. MKL does not measure."""
        if self.name != "fftw":
            return ""
        text = self._function("export_wisdom_to_string", ctypes.c_void_p)()
        try:
            return ctypes.string_at(text).decode()
        finally:
            ctypes.pythonapi.free(ctypes.c_void_p(text))

    def _replace_wisdom(self, wisdom: str) -> None:
        if self.name == "fftw":
            self._function("forget_wisdom", None)()
            self._function("import_wisdom_from_string", ctypes.c_int, ctypes.c_char_p)(wisdom.encode())

    def _function(self, name: str, result: Any, *arguments: Any) -> Any:
        # These keep Python's lock, as planning is not safe among threads.
        return ctypes.PYFUNCTYPE(result, *arguments)((self._prefix + name, self._library))


@cache
def library(name: str, real: np.dtype) -> Library:
    """Load the library "fftw" or "mkl"."""
    return Library(name, _mkl() if name == "mkl" else _fftw(real), real)


def installed() -> list[str]:
    """The names of the libraries that are there."""
    return ["fftw", "mkl"] if _mkl_path() else ["fftw"]


def _fftw(real: np.dtype) -> ctypes.CDLL:
    package = find_spec("mpi4py_fft")
    folders = [str(Path(folder, "fftw")) for folder in (package and package.submodule_search_locations) or ()]
    extension = PathFinder.find_spec("fftw_xfftn" if real.itemsize == 8 else "fftwf_xfftn", folders)
    if extension is None:
        raise InputError(f"mpi4py-fft was built without FFTW's library for {real}; install it and rebuild")
    fftw = ctypes.CDLL(extension.origin)
    # Otherwise the caller's first transform with mpi4py-fft would do this, and first free what our plans point to.
    getattr(fftw, "fftw_init_threads" if real.itemsize == 8 else "fftwf_init_threads")()
    return fftw


def _mkl_path() -> Path | None:
    """A cluster's module sets MKLROOT; pip and conda install beside Python."""
    roots = [root for root in (os.environ.get("MKLROOT"), sys.prefix) if root]
    found = [
        path
        for root in roots
        for lib in ("lib", "lib/intel64")
        for path in sorted(Path(root, lib).glob("libmkl_rt.so*"))
    ]
    return found[0] if found else None


@cache
def _mkl() -> ctypes.CDLL:
    path = _mkl_path()
    if path is None:
        raise InputError("MKL is not installed; pip install 'hpc-coarsen[mkl]', or load a module that sets MKLROOT")
    try:
        return ctypes.CDLL(str(path), os.RTLD_NOLOAD)  # NumPy or the caller has it, and has chosen its threads
    except OSError:
        pass
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise InputError(f"MKL can't be loaded ({error}); HPC_COARSEN_FFT=fftw does without it") from error
    library.MKL_Set_Threading_Layer(ONLY_ONE_THREAD)
    return library
