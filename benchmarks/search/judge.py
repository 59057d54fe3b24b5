"""Solving drawn problems with hpc_coarsen at its default settings, and judging the results."""

import contextlib
import io
import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

import hpc_coarsen as hc
from benchmarks.search import draws, finite_volumes, plane_reference, reference

PRECISIONS = ("double", "single")
MOST_ERROR = 0.02  # of a field's change
MOST_STEPS = 500_000  # after which a run has stalled


class Solution(NamedTuple):
    fields: np.ndarray  # [time, field, point], without units
    steps: int
    warnings: list


class Verdict(NamedTuple):
    seed: int
    precision: str
    error: float  # of the worst field. It is NaN if the problem is too sensitive to judge
    steps: int
    warnings: list

    @property
    def has_stopped(self):
        """Or stalled, though its reference is sound."""
        return self.error == math.inf

    @property
    def is_wrong(self):
        """It has finished, too far off. A warning excuses that only in single precision, which is no default."""
        return MOST_ERROR < self.error < math.inf and not (self.warnings and self.precision == "single")


def solve(problem, units, precision="double", times=reference.TIMES):
    case, found = hc.Case(**draws.case(problem, units, precision)), []
    with contextlib.redirect_stderr(io.StringIO()), hc.Simulation(case) as simulation:
        for time in times:
            while (state := simulation.state).time < time * units.time:
                if state.step > MOST_STEPS:  # it may never end
                    return Solution(
                        np.full((len(times), len(problem.fields), 1), np.inf), state.step, simulation.warnings
                    )
                simulation.step()
            state = simulation.advance_to(time * units.time)
            found.append(
                [state.local_field(name).astype(float).ravel() / units.fields[name] for name in problem.fields]
            )
        return Solution(np.array(found), state.step, simulation.warnings)


def reference_answer(problem):
    if problem.is_continuum:
        return finite_volumes.solve(problem)
    return (reference if len(problem.shape) == 1 else plane_reference).solve(problem)


def judge(seed, precisions=PRECISIONS):
    """A verdict for each precision. A run that stops or stalls is infinitely wrong, unless the reference fails too."""
    problem, verdicts = draws.draw(seed), []
    answer = reference_answer(problem)
    for precision in precisions:
        try:
            fields, steps, warnings = solve(problem, draws.draw_units(seed, problem), precision)
            error = float(answer.errors(fields).max())
        except (hc.RunError, hc.InputError):
            error, steps, warnings = math.inf, 0, []
        verdicts.append(Verdict(seed, precision, math.nan if answer.is_too_sensitive else error, steps, warnings))
    return verdicts


def judge_all(seeds, precisions=PRECISIONS):
    """On every core."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return [verdict for each in pool.map(partial(judge, precisions=precisions), seeds) for verdict in each]


def table(verdicts):
    """The errors are those of the runs that finished and could be judged, less any in single precision that warned."""
    lines = [
        "| Precision | Too sensitive | Stopped | Warned | Median | 9 in 10 | 99 in 100 | Worst |",
        "|---" * 8 + "|",
    ]
    for precision in dict.fromkeys(each.precision for each in verdicts):
        own = [each for each in verdicts if each.precision == precision]
        finished = [each for each in own if math.isfinite(each.error)]
        errors = [each.error for each in finished if precision == "double" or not each.warnings]
        counts = (
            sum(math.isnan(each.error) for each in own),
            sum(each.has_stopped for each in own),
            sum(bool(each.warnings) for each in finished),
        )
        shares = (f"{error:.2%}" for error in np.quantile(errors, [0.5, 0.9, 0.99, 1], method="higher"))
        lines.append(f"| {' | '.join([precision, *map(str, counts), *shares])} |")
    return "\n".join(lines)
