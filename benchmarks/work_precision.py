"""Error against transforms and against wall time, for each scheme, on one rank.

    python benchmarks/work_precision.py [PROBLEM...] [--plot FILE.png]

One field is carried between two times. The error is the rms difference from a converged run. The first-order schemes
are read where their energy equals that run's, which is the reading most favourable to them; bdf2 is read at equal time.
"""

import argparse
import math
from time import perf_counter
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import hpc_coarsen as hc

CONVERGED = {"tolerance": 1e-5}
BDF2 = [{"name": "bdf2", "tolerance": tolerance} for tolerance in (2e-2, 1e-2, 5e-3, 2e-3, 1e-3, 3e-4)]
NATURAL = [{"name": "eyre", "A": prefactor} for prefactor in (0.01, 0.0025, 0.0006)]
MOST_STEPS = 300_000
MOST_EULER_STEPS = 100_000


def semi_implicit(*steps):
    return [{"name": "eyre", "a1": 1, "a2": 0, "dt": dt} for dt in steps]


class Problem(NamedTuple):
    model: str
    shape: list
    mean: float
    begin: float
    end: float
    schemes: list


PROBLEMS = {
    "critical": Problem("cahn-hilliard", [256, 256], 0.0, 1024, 65536, [*NATURAL, *semi_implicit(1)]),
    "off-critical": Problem("cahn-hilliard", [256, 256], 0.4, 1024, 8192, [*NATURAL, *semi_implicit(1)]),
    "3d": Problem("cahn-hilliard", [64, 64, 64], 0.0, 128, 512, [*NATURAL, *semi_implicit(0.5)]),
    "allen-cahn": Problem(
        "allen-cahn",
        [256, 256],
        0.0,
        50,
        1600,
        [*({"name": "eyre", "dt": dt} for dt in (math.inf, 0.5)), *semi_implicit(0.8, 0.4)],
    ),
}


class Result(NamedTuple):
    family: str
    setting: str
    transforms: int
    seconds: float
    error: float


def simulation(problem, scheme, start=None):
    grid, initial = {"shape": problem.shape, "refine": False}, {"mean": problem.mean}
    return hc.Simulation(hc.Case(model={"name": problem.model}, grid=grid, initial=initial, scheme=scheme), start=start)


def measure(problem):
    span = problem.end - problem.begin
    with simulation(problem, {}) as quench:
        start = quench.advance_to(problem.begin).local_field()
    with simulation(problem, CONVERGED, start) as converged:
        reference = converged.advance_to(span)
        energy, field = reference.energy, reference.local_field()

    for scheme in [*BDF2, *problem.schemes, {"name": "euler"}]:
        family = "semi-implicit" if "a1" in scheme else scheme["name"]
        with simulation(problem, scheme, start) as run:
            setting = next(f"{k} = {v:g}" for k in ("tolerance", "A", "dt") if (v := getattr(run.case.scheme, k)))
            if family == "euler" and span / run.case.scheme.dt > MOST_EULER_STEPS:
                print(f"| euler | {setting} | {2 * span / run.case.scheme.dt:.2g} (projected) | not run | |")
                continue
            started = perf_counter()
            try:
                found = run.advance_to(span).local_field() if family == "bdf2" else field_at_energy(run, energy)
            except hc.RunError:
                print(f"| {family} | {setting} | unstable | | |")
                continue
            error = math.inf if found is None else float(np.sqrt(np.mean((found - field) ** 2)))
            result = Result(family, setting, run._solver.stepper.transforms, perf_counter() - started, error)
        print(f"| {family} | {setting} | {result.transforms:,} | {result.seconds:.1f} | {error:.2g} |", flush=True)
        yield result


def field_at_energy(run, energy):
    while run.step().energy > energy:
        if run.state.step > MOST_STEPS:
            return None
    return run._solver.state_at("energy", energy).local_fields()[0]


def print_savings(results):
    """bdf2's cost at another scheme's error is read between its own points, and never beyond them."""
    ours = sorted((r.error, r.transforms, r.seconds) for r in results if r.family == "bdf2")
    errors, transforms, seconds = np.log(ours).T
    for other in (r for r in results if r.family != "bdf2" and ours[0][0] <= r.error <= ours[-1][0]):
        cost = [np.exp(np.interp(np.log(other.error), errors, column)) for column in (transforms, seconds)]
        print(
            f"at the error of {other.family}, {other.setting}: it needs {other.transforms / cost[0]:.3g} times the "
            f"transforms of bdf2, and {other.seconds / cost[1]:.3g} times the time"
        )


def plot(results, path):
    figure = Figure(figsize=(3.2 * len(results), 6), layout="constrained")
    panels = figure.subplots(2, len(results), squeeze=False, sharey=True)
    for column, (name, rows) in zip(panels.T, results.items(), strict=True):
        for axes, cost in zip(column, ("transforms", "seconds"), strict=True):
            for colour, family in enumerate(("bdf2", "eyre", "semi-implicit", "euler")):
                if points := [(getattr(row, cost), row.error) for row in rows if row.family == family]:
                    axes.loglog(*zip(*points, strict=True), f"C{colour}o-", label=family)
            axes.set(xlabel=cost)
        column[0].set_title(name)
        column[0].legend(fontsize=8)
    for axes in panels[:, 0]:
        axes.set(ylabel="rms error of the field")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--plot")
    options, results = parser.parse_args(), {}
    for name in options.problems or PROBLEMS:
        print(f"\n{name}\n\n| Scheme | Setting | Transforms | Seconds | Error |\n|---|---|---|---|---|")
        results[name] = list(measure(PROBLEMS[name]))
        print_savings(results[name])
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
