"""The precision in which each operation of a stage is done. Every back end follows these rules.

They are NumPy's. A number or a variable is a double that gives way to whatever it is combined with. The casts "single",
"rounded" (to the run's precision) and "double" fix a precision, and of two fixed precisions the higher wins.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from hpc_coarsen.formulas.splines import Entry
from hpc_coarsen.formulas.tree import COMPARISONS, Opaque


class Precision(IntEnum):
    """The precision of a value, in the order in which one gives way to the next."""

    YIELDING = 0
    SINGLE = 1
    OF_RUN = 2
    DOUBLE = 3

    def itemsize(self, of_run: int) -> int:
        """The bytes of such a number, in a run whose numbers have `of_run` bytes."""
        return (8, 4, of_run, 8)[self]


CASTS = {"single": Precision.SINGLE, "rounded": Precision.OF_RUN, "double": Precision.DOUBLE}
# The operations that exist in both precisions. Any other, such as log or tanh, is done in double.
_IN_EITHER = {
    *("+", "-", "*", "/", "^", "%", "negative", "where", *COMPARISONS),
    *("sin", "cos", "exp", "sqrt", "floor", "ceil", "abs", "sign", "min", "max"),
}


def precision_of(operation: Any, operands: Sequence[Precision]) -> Precision:
    """The precision to which an operation's operands are converted, and which its result has."""
    if operation in CASTS:
        return CASTS[operation]
    if isinstance(operation, Entry):
        return Precision.DOUBLE
    if isinstance(operation, Opaque):
        return Precision.YIELDING
    highest = max(operands[1:] if operation == "where" else operands)
    if highest == Precision.YIELDING or operation in _IN_EITHER:
        return highest
    return Precision.DOUBLE
