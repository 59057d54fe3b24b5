"""Writing vector instructions from Python, for kernels whose every instruction matters.

A *generator* is a function that takes a `Code`. It runs once, when the kernel is compiled. Arithmetic on its `Value`s
does not compute: it writes instructions. So `for i in code.range(n)` writes a loop, while Python's own loops, lists and
conditions are gone from the result, and leave straight code on registers.

A *vector* holds one number from each of several neighbouring lines, its *lanes*. An *element* is a complex vector,
stored as all the real parts and then all the imaginary parts. Addresses are whole numbers that count bytes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

WHOLE = ir.IntType(64)
WORD = ir.IntType(32)
FLOATS = {4: ir.FloatType(), 8: ir.DoubleType()}


def _operator(on_wholes: str, on_floats: str = "") -> Callable[[Value, Any], Any]:
    def apply(left: Value, right: Any) -> Value:
        name = on_wholes if isinstance(left.ir.type, ir.IntType) else on_floats
        return Value(left.builder, getattr(left.builder, name)(left.ir, left.like(right).ir))

    return apply


class Value:
    """A whole number or a vector, which the kernel will hold in a register."""

    def __init__(self, builder: ir.IRBuilder, value: Any) -> None:
        self.builder = builder
        self.ir = value

    def like(self, other: Any) -> Value:
        """A Python number as a constant of this value's type. Another `Value` is left as it is."""
        return other if isinstance(other, Value) else Value(self.builder, constant(self.ir.type, other))

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__ = _operator("sub", "fsub")
    __floordiv__ = _operator("udiv")
    __mod__ = _operator("urem")
    __rshift__ = _operator("lshr")

    def __rsub__(self, other: Any) -> Any:
        return self.like(other) - self

    def __neg__(self) -> Value:
        return Value(self.builder, self.builder.fneg(self.ir))

    def __bool__(self) -> bool:
        raise TypeError("this value is not known until the kernel runs; use Code.if_zero")

    def times_plus(self, factor: Any, term: Value) -> Any:
        """This vector times a factor, plus a term: one instruction where the processor has it."""
        if not isinstance(factor, Value) and abs(factor) == 1:
            return term + self if factor == 1 else term - self
        return Value(self.builder, intrinsic(self.builder, "fmuladd", self.ir, self.like(factor).ir, term.ir))


@dataclass
class Complex:
    """An element, in two registers."""

    re: Any
    im: Any

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: Complex) -> Complex:
        re = self.im * other.im
        im = self.im * other.re
        return Complex(self.re.times_plus(other.re, -re), self.re.times_plus(other.im, im))

    def scaled(self, factor: Any) -> Complex:
        """This number times a real factor."""
        return Complex(self.re * factor, self.im * factor)

    def times_plus(self, factor: Any, term: Complex) -> Complex:
        """This number times a real factor, plus a term."""
        return Complex(self.re.times_plus(factor, term.re), self.im.times_plus(factor, term.im))

    def times_i(self) -> Complex:
        """This number times i, which costs nothing once it is added to something."""
        return Complex(-self.im, self.re)

    def conjugate(self) -> Complex:
        """The complex conjugate."""
        return Complex(self.re, -self.im)


class Array:
    """Memory that holds values of one type, read and written by index."""

    def __init__(self, builder: ir.IRBuilder, pointer: Any) -> None:
        self._builder = builder
        self.pointer = pointer

    def __getitem__(self, index: Any) -> Any:
        return Value(self._builder, self._builder.load(self._place(index)))

    def __setitem__(self, index: Any, value: Value) -> None:
        self._builder.store(value.ir, self._place(index))

    def _place(self, index: Any) -> Any:
        return self._builder.gep(self.pointer, [index.ir if isinstance(index, Value) else WHOLE(index)], inbounds=True)


class Code:
    """The kernel that is being written. Its vectors have `lanes` numbers of `itemsize` bytes."""

    def __init__(self, builder: ir.IRBuilder, itemsize: int, lanes: int) -> None:
        self.builder = builder
        self.itemsize = itemsize
        self.lanes = lanes
        self.vector_bytes = itemsize * lanes
        self.element_bytes = 2 * itemsize * lanes

    def whole(self, number: Any) -> Any:
        """A whole number of 64 bits, from one of Python's or a narrower one that is not negative."""
        value = self.builder.zext(number.ir, WHOLE) if isinstance(number, Value) else WHOLE(number)
        return Value(self.builder, value)

    def word(self, number: Any) -> Any:
        """The low 32 bits of a whole number."""
        return Value(self.builder, self.builder.trunc(self.whole(number).ir, WORD))

    def smaller(self, one: Any, other: Any) -> Any:
        """The smaller of two whole numbers."""
        a = self.whole(one).ir
        b = self.whole(other).ir
        return Value(self.builder, self.builder.select(self.builder.icmp_signed("<", a, b), a, b))

    def range(self, start: Any, stop: Any, step: Any = 1, unroll: bool = False) -> Iterator[Any]:
        """Write a loop, whose body is that of the `for` statement. With `unroll`, LLVM may unroll and vectorise it."""
        builder = self.builder
        counter = self.variable(self.whole(start))
        test, body, end = (builder.append_basic_block(name) for name in ("test", "body", "end"))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch(builder.icmp_signed("<", counter[0].ir, self.whole(stop).ir), body, end)
        builder.position_at_end(body)
        yield counter[0]
        counter[0] += step
        repeat = builder.branch(test)
        if not unroll:
            hint = builder.module.add_metadata(["llvm.loop.unroll.disable"])
            loop = ir.MDValue(builder.module, [hint], str(len(builder.module.metadata)))
            loop.operands = (loop, hint)  # LLVM knows a loop's hints by their referring to themselves
            repeat.set_metadata("llvm.loop", loop)
        builder.position_at_end(end)

    def if_zero(self, number: Any) -> AbstractContextManager:
        """Write a branch, whose body is that of the `with` statement."""
        return self.builder.if_then(self.builder.icmp_signed("==", self.whole(number).ir, WHOLE(0)))

    def variable(self, first: Any) -> Array:
        """An array of one value, for what changes from one turn of a loop to the next. It ends up in a register."""
        with self.builder.goto_block(self.builder.function.entry_basic_block):
            self.builder.position_at_start(self.builder.block)
            variable = Array(self.builder, self.builder.alloca(first.ir.type))
        variable[0] = first
        return variable

    def array(self, address: Any, kind: Any) -> Array:
        """The memory at an address, as an array of some LLVM type."""
        return Array(self.builder, self._pointer(address, kind))

    def address(self, array: Any) -> Any:
        """Where an array begins."""
        return Value(self.builder, self.builder.ptrtoint(array.pointer, WHOLE))

    def call(self, address: Any, *arguments: Any) -> None:
        """Call the function at an address, with whole numbers."""
        kind = ir.FunctionType(ir.VoidType(), [WHOLE] * len(arguments))
        self.builder.call(self._pointer(address, kind), [self.whole(each).ir for each in arguments])

    def prefetch(self, address: Any, is_streamed: bool = False) -> None:
        """Ask for a cache line ahead of its use: into L2, or if it `is_streamed`, for one use. Any address will do."""
        pointer = self._pointer(address, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, WORD, WORD, WORD])
        read = WORD(0)
        locality = WORD(0 if is_streamed else 2)
        data = WORD(1)
        function = self.builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        self.builder.call(function, [pointer, read, locality, data])

    def vector(self, number: float, itemsize: int = 0) -> Any:
        """A constant in every lane. Here and below, `itemsize` is for numbers in another precision than the run's."""
        return Value(self.builder, constant(self._vector_type(itemsize), number))

    def load(self, address: Any, itemsize: int = 0) -> Any:
        """The vector at an address."""
        return Value(self.builder, self.builder.load(self._pointer(address, self._vector_type(itemsize)), align=4))

    def store(self, address: Any, vector: Value, is_streamed: bool = False) -> None:
        """Write a vector. One that `is_streamed` goes past the cache, and must begin at a multiple of its size."""
        alignment = self.vector_bytes if is_streamed else 4
        written = self.builder.store(vector.ir, self._pointer(address, vector.ir.type), align=alignment)
        if is_streamed:
            written.set_metadata("nontemporal", self.builder.module.add_metadata([WORD(1)]))

    def broadcast(self, address: Any, itemsize: int = 0) -> Any:
        """The number at an address, in every lane."""
        kind = self._vector_type(itemsize)
        first = self.builder.insert_element(kind(None), self.array(address, kind.element)[0].ir, WORD(0))
        return self.shuffle(Value(self.builder, first), Value(self.builder, first), [0] * self.lanes)

    def load_element(self, address: Any) -> Complex:
        """The element at an address."""
        return Complex(self.load(address), self.load(address + self.vector_bytes))

    def store_element(self, address: Any, element: Complex) -> None:
        """Write an element."""
        self.store(address, element.re)
        self.store(address + self.vector_bytes, element.im)

    def broadcast_complex(self, address: Any) -> Complex:
        """The complex number at an address, in every lane."""
        return Complex(self.broadcast(address), self.broadcast(address + self.itemsize))

    def shuffle(self, one: Value, other: Value, order: list[int]) -> Any:
        """A vector of lanes chosen from two others, whose own are numbered in turn."""
        return Value(
            self.builder, self.builder.shuffle_vector(one.ir, other.ir, ir.VectorType(WORD, len(order))(order))
        )

    def transposed(self, rows: list[Any]) -> list[Any]:
        """The columns of a square of vectors. Each round exchanges one bit of the row's number and the lane's."""
        rows = list(rows)
        lanes = range(self.lanes)
        for bit in (1 << power for power in range(self.lanes.bit_length() - 1)):
            low = [self.lanes + lane - bit if lane & bit else lane for lane in lanes]
            for i in (i for i in lanes if not i & bit):
                pair = rows[i], rows[i + bit]
                rows[i] = self.shuffle(*pair, low)
                rows[i + bit] = self.shuffle(*pair, [each + bit for each in low])
        return rows

    def _vector_type(self, itemsize: int) -> Any:
        return ir.VectorType(FLOATS[itemsize or self.itemsize], self.lanes)

    def _pointer(self, address: Any, kind: Any) -> Any:
        return self.builder.inttoptr(self.whole(address).ir, kind.as_pointer())


def constant(kind: Any, number: float) -> Any:
    """An LLVM constant. A vector has the number in every lane."""
    return kind([kind.element(number)] * kind.count) if isinstance(kind, ir.VectorType) else kind(number)


def intrinsic(builder: ir.IRBuilder, name: str, *operands: Any, flags: tuple[str, ...] = ()) -> Any:
    """Call one of LLVM's functions of vectors."""
    kind = operands[0].type
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    if name not in builder.module.globals:
        ir.Function(builder.module, ir.FunctionType(kind, [kind] * len(operands)), name)
    return builder.call(builder.module.globals[name], operands, fastmath=flags)
