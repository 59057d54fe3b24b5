"""All that the back end asks of a GPU. It is kept small, as it is the only part that tests without one can't run."""

from __future__ import annotations

import ctypes
import struct
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hpc_coarsen.backends.kind import Card

ENTRY = "kernel"
WARP = 32  # threads that can read each other's registers
# Only the multiply-adds that the source spells out are fused, so that every kernel rounds one formula alike.
NVRTC_OPTIONS = ("--std=c++17", "--fmad=false")


class DeviceFault(OSError):
    """The device has failed, or is full. Other ranks know nothing of that, so the run ends as after a disk's fault."""


class Buffer:
    """Some bytes that a kernel can reach: on the device, or *pinned* in the host's memory. `owner` keeps them there."""

    def __init__(self, address: int, nbytes: int, is_pinned: bool, owner: Any) -> None:
        self._address = address
        self.nbytes = nbytes
        self.is_pinned = is_pinned
        self.owner = owner

    @property
    def address(self) -> int:
        """Where the bytes begin."""
        if self.owner is None:
            raise ValueError("the device's arrays were used after the simulation was closed")
        return self._address

    def part(self, offset: int, nbytes: int) -> Buffer:
        """Some of the bytes."""
        assert 0 <= offset <= offset + nbytes <= self.nbytes
        return Buffer(self.address + offset, nbytes, self.is_pinned, self.owner)

    def array(self, dtype: DTypeLike) -> NDArray:
        """A view of pinned bytes. Touch it only when the device has no work queued on them."""
        assert self.is_pinned
        memory: Any = (ctypes.c_char * self.nbytes).from_address(self.address)
        memory.owner = self.owner
        return np.frombuffer(memory, dtype)


class Kernel(NamedTuple):
    """CUDA source with one entry, whose only argument is a struct. `layout` is that struct's, in `struct`'s codes."""

    source: str
    layout: str
    threads: int  # in a block
    shared_bytes: int

    def packed(self, values: Sequence[Any]) -> bytes:
        """The struct, from a number or a `Buffer` for each of its members."""
        return struct.pack(self.layout, *[each.address if isinstance(each, Buffer) else each for each in values])


class Device(ABC):
    """A queue of copies and kernels. They run in order, and have finished only after `wait`."""

    def __init__(self, card: Card) -> None:
        self.card = card
        self._buffers: weakref.WeakSet[Buffer] = weakref.WeakSet()
        self._staging: Buffer | None = None

    @abstractmethod
    def copy(self, target: Buffer, source: Buffer) -> None:
        """Queue a copy between a pinned buffer and one of the same size on the device."""

    @abstractmethod
    def compile(self, kernel: Kernel) -> Callable[[int, Sequence[Any]], None]:
        """The function that queues a kernel, given its number of blocks and the values of its struct."""

    @abstractmethod
    def wait(self) -> None:
        """Finish all that is queued."""

    @abstractmethod
    def _reserve(self, nbytes: int, is_pinned: bool) -> tuple[int, Any]:
        """The address of some new memory, and an object that frees it when dropped. On the device it is 0."""

    def zeros(self, nbytes: int) -> Buffer:
        """Allocate some of the device's memory."""
        address, owner = self._reserve(nbytes, is_pinned=False)
        buffer = Buffer(address, nbytes, False, owner)
        self._buffers.add(buffer)
        return buffer

    def pinned(self, nbytes: int) -> Buffer:
        """Allocate some of the host's memory, as zeros."""
        address, owner = self._reserve(nbytes, is_pinned=True)
        buffer = Buffer(address, nbytes, True, owner)
        buffer.array(np.uint8).fill(0)
        return buffer

    def table(self, values: NDArray) -> Buffer:
        """A new copy of an array on the device."""
        buffer = self.zeros(values.nbytes)
        self.upload(buffer, values)
        return buffer

    def upload(self, target: Buffer, values: NDArray) -> None:
        """Fill a buffer on the device from an array, and wait."""
        staging = self._staged(target.nbytes)
        staging.array(values.dtype).reshape(values.shape)[...] = values
        self.copy(target, staging)
        self.wait()

    def download(self, source: Buffer, dtype: DTypeLike) -> NDArray:
        """Wait, and copy a buffer on the device to a flat array."""
        staging = self._staged(source.nbytes)
        self.copy(staging, source)
        self.wait()
        return staging.array(dtype).copy()

    def close(self) -> None:
        """Free the device's memory now, as the next member of an ensemble may need it before Python would."""
        for buffer in self._buffers:
            buffer.owner = None
        self._staging = None

    def _staged(self, nbytes: int) -> Buffer:
        if self._staging is None or self._staging.nbytes < nbytes:
            self._staging = self.pinned(nbytes)
        return self._staging.part(0, nbytes)
