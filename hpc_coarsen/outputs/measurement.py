"""A user's own output, from Python."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from hpc_coarsen.case.tables.output_table import SeriesSchedule
from hpc_coarsen.case.tables.values import describe
from hpc_coarsen.errors import InputError
from hpc_coarsen.simulation.state import State

_WORD = re.compile(r"[A-Za-z][\w-]{0,99}")


class Measurement:
    """A user's own quantity, written to measurements/NAME.csv on a schedule such as `every=10` or `per_decade=5`.

    `function` is called on every rank with a `State`, and returns a number or a dictionary of numbers. Rank 0's are
    recorded.
    """

    def __init__(self, name: str, function: Callable[[State], float | Mapping[str, float]], **schedule: Any) -> None:
        if not _WORD.fullmatch(name):
            raise InputError(f"a measurement's name is a letter followed by letters, digits, _ or -, not {name!r}")
        self.name = name
        self.function = function
        try:
            self.schedule = SeriesSchedule(**(schedule or {"per_decade": 20}))
        except ValidationError as error:
            raise InputError(f"the schedule of {name}: {describe(error)}") from None


def checked_columns(name: str, values: Any) -> dict[str, float]:
    """What a measurement has returned, as columns of numbers."""
    columns = values if isinstance(values, Mapping) else {name: values}
    for key, value in columns.items():
        if not isinstance(key, str) or not _WORD.fullmatch(key) or key in ("step", "time", "tau"):
            raise InputError(f"the measurement {name} can't have a column called {key!r}")
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiub":
            raise InputError(f"the measurement {name} must return numbers, not {value!r:.60}")
    return {key: float(value) for key, value in columns.items()}
