"""Random problems that are given only their box, against a converged grid and step.

python -m benchmarks.search.grids [--first SEED] [--count N] [--processes N]

Seed i is a draw of each kind in turn, and every fifth is in 2D. The converged run has at least twice the points along
each axis that the run ended with, and a tenth of the tolerance. A run's cost is its transforms times their points,
with those of its checks and of what it took back. The best fixed grid is the coarsest of the ladder that is within 2%.
"""

import argparse
import contextlib
import io
import math
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import numpy as np

import hpc_coarsen as hc
from benchmarks.search import draws, reference
from benchmarks.search.judge import MOST_ERROR
from hpc_coarsen.planning.defaults import DEFAULT_TOLERANCE, complete
from hpc_coarsen.planning.grids import fast_length, ladder
from hpc_coarsen.simulation.solver import Solver

ON_A_LINE = (0, draws.WITH_DERIVATIVES, 0, draws.WITH_PULSES)
ON_A_PLANE = (0, draws.WITH_FLOW, 0, draws.WITH_ELASTICITY)
MOST_SECONDS = 20  # of processor time for one run, after which it has stalled


class Outcome(NamedTuple):
    fields: np.ndarray  # by [time, field, point], from the start on
    shape: tuple
    cost: float
    energies: np.ndarray


class Verdict(NamedTuple):
    seed: int
    error: float  # infinite if the run stopped, and NaN if no converged answer was found
    refinement: float = 1.0
    cost: float = math.nan  # over that of the best fixed grid
    note: str = ""


def case_of(seed):
    turn = seed // 5 % 4 if seed % 5 == 4 else seed % 5
    own = seed + (ON_A_PLANE if seed % 5 == 4 else ON_A_LINE)[turn]
    problem = draws.draw(own, dimension=2 if seed % 5 == 4 else 1)
    problem.temperature = 0.0
    tables = draws.case(problem, draws.draw_units(own, problem))
    grid = tables["grid"]
    tables["grid"] = {"size": [n * grid["spacing"] for n in grid["shape"]], "boundary": grid["boundary"]}
    return tables


@contextlib.contextmanager
def time_limit():
    def stall(*_):
        raise TimeoutError("it stalled")

    signal.signal(signal.SIGVTALRM, stall)
    signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def solve(tables, held=None, tolerance=DEFAULT_TOLERANCE):
    """A run at default settings, or one that works on a grid that is `held`, and is shown on the same points."""
    case = hc.Case(**tables, scheme={"tolerance": tolerance})
    inside = inside_of(case)
    costs = []
    close = Solver.close

    def count_and_close(solver):
        costs.append(solver.backend.transforms * math.prod(solver.shape))
        close(solver)

    with (
        mock.patch.object(Solver, "close", count_and_close),
        contextlib.redirect_stderr(io.StringIO()),
        time_limit(),
        hc.Simulation(case) as simulation,
    ):
        refiner = simulation._refiner
        if held and refiner.is_on and math.prod(held) > math.prod(refiner.solver.shape):
            refiner._go_back(refiner._solver_on(held), was_seen=False)
        refiner.is_on &= not held
        found = []
        energies = []
        for share in (0.0, *reference.TIMES):
            state = simulation.advance_to(share * case.stop.time)
            found.append([state.local_field(name)[inside].ravel() for name in state.fields])
            energies.append(state.energy)
        shape = refiner.solver.shape
    return Outcome(np.array(found), shape, sum(costs), np.array(energies))


def inside_of(case):
    """An index of the points that are in the case's domain, if it has one. The fields mean nothing elsewhere."""
    if case.grid.domain is None:
        return ...
    with hc.Simulation(case) as simulation:
        return np.asarray(simulation.state.quantity("domain")) > 0.5


def error_of(found, right):
    """Of the worst field at its worst time, as a share of that field's change."""
    changes = reference.rms(right.fields - right.fields[0]).max(axis=0)
    floor = 1e-9 * reference.rms(right.fields).max(axis=0) + np.finfo(float).tiny
    return float((reference.rms(found.fields - right.fields)[1:].max(axis=0) / (changes + floor)).max())


def judge(seed):
    tables = case_of(seed)
    try:
        first = tuple(complete(hc.Case(**tables))[0].grid.shape)
        found = solve(tables)
    except (hc.RunError, hc.InputError, TimeoutError) as error:
        return Verdict(seed, math.inf, note=str(error)[:160])
    refinement = max(found.shape) / max(first)
    try:
        right = solve(tables, tuple(fast_length(2 * n) for n in found.shape), DEFAULT_TOLERANCE / 10)
        if error_of(found, right) > MOST_ERROR / 2:  # make sure of it
            rough, right = right, solve(tables, tuple(fast_length(3 * n) for n in found.shape), DEFAULT_TOLERANCE / 30)
            if error_of(rough, right) > MOST_ERROR / 2:
                return Verdict(seed, math.nan, refinement, note="it is too sensitive")
    except (hc.RunError, TimeoutError) as error:
        return Verdict(seed, math.nan, refinement, note=f"the converged run failed: {error}"[:160])

    cost = math.nan
    for shape in (each for each in ladder(first) if max(each) <= max(found.shape)):
        with contextlib.suppress(hc.RunError, TimeoutError):
            if error_of(fixed := solve(tables, shape), right) <= MOST_ERROR:
                cost = found.cost / fixed.cost
                break
    return Verdict(seed, error_of(found, right), refinement, cost)


def summary(verdicts):
    errors = np.array([each.error for each in verdicts])
    judged = errors[np.isfinite(errors)]
    costs = np.nanquantile([each.cost for each in verdicts], [0.5, 0.9])
    return (
        f"{len(errors)} problems: {np.isinf(errors).sum()} stopped, {np.isnan(errors).sum()} had no converged answer, "
        f"and of the rest {(judged > MOST_ERROR).sum()} were over 2% off. Median {np.median(judged):.2%}, 99 in 100 "
        f"{np.quantile(judged, 0.99):.2%}, worst {judged.max():.2%}. {sum(each.refinement > 1 for each in verdicts)} "
        f"refined. The median cost is {costs[0]:.2f} times the best fixed grid's, and 9 in 10 are under {costs[1]:.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    verdicts = []
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        for verdict in pool.map(judge, range(options.first, options.first + options.count)):
            print(*(f"{each:.3g}" if isinstance(each, float) else each for each in verdict), flush=True)
            verdicts.append(verdict)
    print(summary(verdicts))
