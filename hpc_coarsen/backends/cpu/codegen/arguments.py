"""What a kernel may take: whole numbers, and named tuples of numbers, flat arrays and other such tuples.

A tuple is packed once, as a C structure, and passed by its address. So a call costs the same however much it carries.
"""

from __future__ import annotations

import ctypes
import struct
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

from numpy.typing import NDArray

# The annotations of a tuple's fields, beside int and float.
Reals: TypeAlias = NDArray  # in the run's precision
Doubles: TypeAlias = NDArray
Singles: TypeAlias = NDArray
Ints: TypeAlias = NDArray
Words: TypeAlias = NDArray  # of 32 bits

Kernel: TypeAlias = Callable[..., None]


class Packed(bytes):
    """The bytes of a C structure."""

    source: tuple  # keeps alive the arrays that the bytes point to

    @property
    def address(self) -> int:
        """Where the structure is in memory."""
        return int.from_bytes(ctypes.c_char_p(self), sys.byteorder)


def pack(group: tuple) -> Packed:
    """A named tuple as a C structure, in which each array is its address."""
    packed = Packed(b"".join(map(_packed_field, kinds_of(type(group)).values(), group)))
    packed.source = group
    return packed


def address(array: NDArray) -> int:
    """Where a contiguous array is in memory."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]  # it refuses a strided array


def kinds_of(owner: Any) -> dict[str, Any]:
    """The annotations of a kernel's parameters or of a named tuple's fields: a tuple's class, or else the text."""
    return _field_kinds(owner) if isinstance(owner, type) else _kinds(owner.__annotations__, owner.__globals__)


@cache
def _field_kinds(group: type) -> dict[str, Any]:
    return _kinds(group.__annotations__, vars(sys.modules[group.__module__]))


def _kinds(annotations: dict[str, Any], names: dict[str, Any]) -> dict[str, Any]:
    texts = {
        name: str(getattr(kind, "__forward_arg__", kind)) for name, kind in annotations.items() if name != "return"
    }
    return {name: names[text] if hasattr(names.get(text), "_fields") else text for name, text in texts.items()}


def _packed_field(kind: Any, value: Any) -> bytes:
    if kind in ("int", "float"):
        return struct.pack("q" if kind == "int" else "d", value)
    return pack(value) if isinstance(kind, type) else struct.pack("P", address(value))
