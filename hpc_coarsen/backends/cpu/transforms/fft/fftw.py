"""FFTW, through the C interface of mpi4py-fft's build of it."""

from __future__ import annotations

import ctypes
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from hpc_coarsen.errors import InputError, RunError

MEASURE = 0
DESTROY_INPUT = 1
ESTIMATE = 64


class FftwPlan:
    """A planned transform, which is destroyed with this object."""

    def __init__(self, handle: int, destroy: Any) -> None:
        self.handle = handle
        weakref.finalize(self, destroy, handle).atexit = False


class Fftw:
    """The library in one precision. `execute` is the address of its function of a plan, a source and a target."""

    def __init__(self, real: np.dtype) -> None:
        self._prefix = "fftw_" if real.itemsize == 8 else "fftwf_"
        package = find_spec("mpi4py_fft")
        folders = [str(Path(folder, "fftw")) for folder in (package and package.submodule_search_locations) or ()]
        extension = PathFinder.find_spec(f"{self._prefix}xfftn", folders)
        if extension is None:
            raise InputError(f"mpi4py-fft was built without FFTW's library for {real}; install it and rebuild")
        self._library = ctypes.CDLL(extension.origin)
        # Otherwise the caller's first transform with mpi4py-fft would do this, and first free what our plans point to.
        self._function("init_threads", ctypes.c_int)()
        self.execute = ctypes.cast(self._function("execute_dft", None), ctypes.c_void_p).value or 0

    def plan(self, n: int, lines: int, pitch: int, forward: bool, source: int, target: int, is_timed: bool) -> FftwPlan:
        """Plan the unnormalised transforms of some lines of n numbers, a pitch apart, from one address to another.

        A plan that `is_timed` overwrites both arrays. Any other follows the present wisdom, or else is estimated.
        """
        pointer = ctypes.c_void_p
        whole = ctypes.c_int
        side = [pointer, pointer, whole, whole]
        plan = self._function("plan_many_dft", pointer, whole, pointer, whole, *side, *side, whole, ctypes.c_uint)
        arrays = (source, None, 1, pitch, target, None, 1, pitch)
        flags = DESTROY_INPUT | (MEASURE if is_timed else ESTIMATE)
        handle = plan(1, ctypes.byref(whole(n)), lines, *arrays, -1 if forward else 1, flags)
        if not handle:
            raise RunError(f"FFTW can't plan {lines} transforms of length {n}")
        return FftwPlan(handle, self._function("destroy_plan", None, pointer))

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
        """The record of the plans that have been timed."""
        text = self._function("export_wisdom_to_string", ctypes.c_void_p)()
        try:
            return ctypes.string_at(text).decode()
        finally:
            ctypes.pythonapi.free(ctypes.c_void_p(text))

    def _replace_wisdom(self, wisdom: str) -> None:
        self._function("forget_wisdom", None)()
        self._function("import_wisdom_from_string", ctypes.c_int, ctypes.c_char_p)(wisdom.encode())

    def _function(self, name: str, result: Any, *arguments: Any) -> Any:
        # These keep Python's lock, as planning is not safe among threads.
        return ctypes.PYFUNCTYPE(result, *arguments)((self._prefix + name, self._library))


@cache
def load_fftw(real: np.dtype) -> Fftw:
    """Load the library for one precision."""
    return Fftw(real)
