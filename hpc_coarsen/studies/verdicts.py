"""Judging runs against converged ones."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.fits.comparison import compare, mean_square_difference
from hpc_coarsen.analysis.fits.statistics import Estimate, estimate
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.studies.refinement import end_on_coarser_grid

UNKNOWN = Estimate(math.inf, 0)


class Verdict(NamedTuple):
    """The errors of one setting of the step or the grid, and the steps that it took."""

    case: Case
    steps: float
    energy: Estimate  # with dt = inf, the structure's
    structure: Estimate
    change: Estimate | None = None  # the last field's error, as a share of how far the field has come
    curve: tuple[NDArray, NDArray] | None = None  # of the energy's error

    @property
    def error(self) -> float:
        """The error that is held to the target. Slow motion hardly shows in E, so a start with no noise has a second
        measure.
        """
        return float(max(self.energy.value, self.change.value if self.change else 0.0))


def judge(runs: list[RunReader], references: list[RunReader]) -> Verdict:
    """The errors of some runs against their references, which have the same starts."""
    case = runs[0].case
    steps = float(np.mean([run.info["steps"] for run in runs]))
    if any(run.status == "failed" for run in runs):
        return Verdict(case, steps, UNKNOWN, UNKNOWN)
    curves = [compare(run, reference).curves for run, reference in zip(runs, references, strict=True)]
    timeless = runs[0].clock == "tau"
    ending = f"at equal {'energy' if timeless else 'time'}"
    kinds = [name for name in curves[0] if name.startswith("scaled structure") and name.endswith(ending)]
    structure = max(estimate([each[name][1][-1] for each in curves]) for name in kinds)  # of the worst field
    if timeless:
        return Verdict(case, steps, structure, structure)
    # The start is left out: two grids give different energies to the same noise.
    shared = min(len(each["energy at equal time"][0]) for each in curves)
    time = curves[0]["energy at equal time"][0][1:shared]
    errors = np.array([each["energy at equal time"][1][1:shared] for each in curves])
    rms = np.sqrt(np.mean(errors**2, axis=0))
    worst = int(rms.argmax())
    energy = Estimate(rms[worst], estimate(np.abs(errors[:, worst])).error)
    return Verdict(case, steps, energy, structure, _change(runs[0], references[0]), (time, rms))


def _change(run: RunReader, reference: RunReader) -> Estimate | None:
    if run.case.has_noise:
        return None
    first = reference.snapshot_paths[0]
    last = reference.snapshot_paths[-1]
    shares = []
    for name in run.fields:
        size = max(np.abs(reference.series[run.column_name(end, name)]).max() for end in ("minimum", "maximum"))
        rounding = (1e-4 if run.case.grid.precision == "single" else 1e-9) * size
        moved = max(mean_square_difference(first, last, name), rounding**2, 1e-300)
        if run.grid.has_domain:
            moved, missed = _inside_domain(run, reference, name)
            moved = max(moved, rounding**2, 1e-300)
        elif run.grid.shape == reference.grid.shape:
            missed = mean_square_difference(run.snapshot_paths[-1], last, name)
        else:
            missed = float(np.mean((run.read_field(-1, name=name)[0] - end_on_coarser_grid(reference, name)) ** 2))
        shares.append(math.sqrt(missed / moved))
    return Estimate(max(shares), 0)


def _inside_domain(run: RunReader, reference: RunReader, name: str) -> tuple[float, float]:
    """The mean squares of how far a field has moved, and of how far it is from the reference, over the inside."""
    start, end = (run.read_inside(index, name=name)[0] for index in (0, -1))
    is_same_grid = run.grid.shape == reference.grid.shape
    wanted = reference.read_field(-1, name=name)[0] if is_same_grid else end_on_coarser_grid(reference, name)
    return float(np.nanmean((wanted - start) ** 2)), float(np.nanmean((end - wanted) ** 2))
