"""A sweep's folder: one run for each value of a key, in a directory called KEY=VALUE."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpc_coarsen.analysis.figures.canvas import panels
from hpc_coarsen.analysis.fits.ageing import ageing_law
from hpc_coarsen.analysis.fits.growth import growth_law
from hpc_coarsen.analysis.fits.statistics import Estimate
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, literal, number, with_unit
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.names import in_natural_order


def folder_name(key: str, value: str) -> str:
    """The name of the directory of one value's run."""
    return f"{key}={value}".replace("/", "_")


def runs_in(directory: Path) -> list[Path]:
    """A run itself, or the runs in a folder, in the order of their values."""
    if not directory.is_dir() or RunDirectory(directory).record.exists():
        return [directory]
    inside = (RunDirectory(path) for path in directory.iterdir())
    runs = [each.path for each in inside if each.find_record() and each.case.exists()]
    return sorted(runs, key=_order) or [directory]


def against_the_key(runs: Sequence[RunReader]) -> Figure | None:
    """What the runs of a sweep found, against the value of its key."""
    keys, values = zip(*(_setting(run.path) for run in runs), strict=True)
    if len(runs) < 2 or len(set(keys)) > 1 or not keys[0]:
        return None
    found = {name: [measure(run) for run in runs] for name, measure in _measures(runs).items()}
    found = {name: estimates for name, estimates in found.items() if any(estimates)}
    if not found:
        return None
    x = np.array([_as_number(value) for value in values])
    is_numeric = bool(np.isfinite(x).all())
    figure, all_axes = panels(len(found), 3, size=(3.9, 3.3))
    for axes, (name, estimates) in zip(all_axes, found.items(), strict=True):
        y, error = np.array([each or (math.nan, 0) for each in estimates]).T
        axes.errorbar(x if is_numeric else np.arange(len(x)), y, np.nan_to_num(error, posinf=0), fmt="o", label=name)
        title, _, label = name.rpartition(": ")
        axes.set(title=title, xlabel=literal(keys[0]), ylabel=label)
        if not is_numeric:
            axes.set_xticks(range(len(x)), [literal(value) for value in values], rotation=30, ha="right")
        elif x.max() >= 30 * x.min() > 0:
            axes.set_xscale("log")
    return figure


def _measures(runs: Sequence[RunReader]) -> dict[str, Callable[[RunReader], Estimate | None]]:
    measures: dict[str, Callable[[RunReader], Estimate | None]] = {
        "growth exponent": lambda run: law.exponent if (law := growth_law(run)) else None,
        "ageing exponent λ": lambda run: law.exponent if (law := ageing_law(run)) else None,
    }
    # The runs are compared at the last reading that they have all reached.
    clock = runs[0].clock
    ends = [run.series[clock][-1] for run in runs if run.status != "failed" and len(run.series.get(clock, ()))]
    if len({run.clock for run in runs}) == 1 and ends and math.isfinite(end := min(ends)):
        at = f"at {CLOCK_SYMBOL[clock]} = {number(end, 3)}"
        measures[with_unit(f"{at}: E", "energy", runs)] = lambda run: _at(run.series, "energy", clock, end)
        measures[with_unit(f"{at}: L", "length", runs)] = lambda run: _at(run.lengths, "length", clock, end)
    return measures


def _at(table: dict[str, np.ndarray], name: str, clock: str, reading: float) -> Estimate | None:
    if name not in table or not len(table[name]) or table[clock][-1] < reading * (1 - 1e-9):
        return None
    columns = (table[name], table.get(f"{name}_error", np.zeros(len(table[name]))))
    value, error = (float(np.interp(reading, table[clock], column)) for column in columns)
    return Estimate(value, error) if math.isfinite(value) else None


def _setting(path: Path) -> tuple[str, str]:
    key, equals, value = path.resolve().name.partition("=")
    return (key, value) if equals else ("", key)


def _as_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _order(path: Path) -> tuple[str, float, str]:
    key, value = _setting(path)
    amount = _as_number(value)
    return key, math.inf if math.isnan(amount) else amount, in_natural_order(value)
