"""Evaluating the trees of a stage on whole arrays, by the rules of `program/precision.py`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.formulas.tree import OPERATIONS, Formula, Variable
from hpc_coarsen.program.precision import Precision, precision_of


def _logarithm(x: NDArray) -> NDArray:
    """A program's logarithm of 0 is NaN, which shows that a field has left its range."""
    return np.log(np.where(x > 0, x, np.nan))


# A program's min and max pass over a NaN.
_OPERATIONS: dict[Any, Any] = OPERATIONS | {"log": _logarithm, "min": np.fmin, "max": np.fmax}


def evaluate(formula: Formula, value_of: Callable[[Variable], Any], real: np.dtype) -> list[NDArray]:
    """The values of a formula's list of trees, in a run of the precision `real`."""
    steps, results = formula.instructions
    values: dict[int, Any] = {}
    precisions: dict[int, Precision] = {}
    for place, (step, finished) in enumerate(steps):
        if isinstance(step, tuple):
            operation, *operands = step
            precisions[place] = precision_of(operation, [precisions[each] for each in operands])
            dtype = np.dtype(f"f{precisions[place].itemsize(real.itemsize)}")
            given = [np.asarray(values[each], dtype) for each in operands]
            if operation == "where":  # rounding must not make a condition false
                given[0] = values[operands[0]]
            values[place] = np.asarray(_OPERATIONS.get(operation, operation)(*given), dtype)
        else:
            precisions[place] = Precision.YIELDING
            values[place] = value_of(step) if isinstance(step, Variable) else step
        for each in finished:
            del values[each]
    assert isinstance(results, list)
    return [np.asarray(values[place]) for place in results]
