"""What a kernel may take: whole numbers, and named tuples of numbers and flat arrays.

A tuple is packed once, as a C structure, and passed by its address. So a call costs the same however much it carries.
"""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

from numpy.typing import NDArray

# The annotations of a tuple's fields, beside int and float.
Complexes: TypeAlias = NDArray  # in the run's precision
Doubles: TypeAlias = NDArray
Singles: TypeAlias = NDArray
Ints: TypeAlias = NDArray
Words: TypeAlias = NDArray  # of 32 bits

Kernel: TypeAlias = Callable[..., None]


class Packed(bytes):
    """The bytes of a C structure."""

    source: tuple  # keeps alive the arrays that the bytes point to


def pack(group: tuple) -> Packed:
    """A named tuple as a C structure, in which each array is its address."""
    layout, arrays = _layout(type(group))
    values = list(group)
    for position in arrays:
        values[position] = address(values[position])
    packed = Packed(layout.pack(*values))
    packed.source = group
    return packed


def address(array: NDArray) -> int:
    """Where a contiguous array is in memory."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]  # it refuses a strided array


def parameters(kernel: Kernel) -> list[Any]:
    """The class of each parameter: `int`, or a named tuple."""
    names = [name for key, name in kernel.__annotations__.items() if key != "return"]
    return [int if name == "int" else kernel.__globals__[name] for name in names]


def field_kinds(group: type) -> dict[str, str]:
    """The annotation of each field of a named tuple, as text."""
    return {name: str(getattr(kind, "__forward_arg__", kind)) for name, kind in group.__annotations__.items()}


@cache
def _layout(group: type) -> tuple[struct.Struct, list[int]]:
    codes = [{"int": "q", "float": "d"}.get(kind, "P") for kind in field_kinds(group).values()]
    return struct.Struct("".join(codes) + "0q"), [position for position, code in enumerate(codes) if code == "P"]
