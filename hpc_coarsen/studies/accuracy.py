"""`study accuracy`: the error of a case's step and of its grid, measured on a smaller box."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.case.file import override
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.planning.defaults import DEFAULT_TOLERANCE
from hpc_coarsen.planning.initial_estimates import expected_start, expected_stiffness, time_unit
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.simulation.problem import prepare
from hpc_coarsen.studies import thermal
from hpc_coarsen.studies.accuracy_page import Findings, fill
from hpc_coarsen.studies.refinement import finer_grid, start_on_finer_grid
from hpc_coarsen.studies.study import Study
from hpc_coarsen.studies.verdicts import Verdict, judge

DEFAULT_TARGET = 0.01
TOLERANCES = (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7)
ALWAYS_TRIED, FIRST_REFERENCE = 4, 5  # places in that list
TRUSTED = 1 / 3  # of the target: how close a reference must be to the run one place before it
LARGEST_SIDE = {1: 4096, 2: 192, 3: 48}  # by dimension; --quick and thermal noise take half
MOST_FIXED_POINTS = 2**21  # of a start that can't be cut down
OUTPUT = {"structure": {"per_decade": 10}, "fields": {"at": []}, "picture": False}


def run(study: Study, given: Case, target: float) -> None:
    """Measure the error of a case's step and grid, compare them with a target, and write the page."""
    if not 0 < target < 1:
        raise InputError(f"--target is a relative error, between 0 and 1, not {target:g}")
    case, equation, _ = prepare(given, None, None, study.comm)[:3]
    if case.is_heated:
        return thermal.run(study, case, _smaller_cases(case, equation, True, 4 if study.quick else 12), target)
    seeds = _smaller_cases(case, equation, study.quick, 2 if study.quick else 4)

    def batch(title: str, changes: dict[str, Any], starts: list[Any] | None = None) -> list[RunReader]:
        changes = {"grid.refine": False, **changes}  # steps are compared on the same points
        return study.seeds(title, seeds, changes, starts, may_blow_up=title.startswith("step"))

    def converged(tolerance: float, stop: dict[str, float]) -> list[RunReader]:
        changes = {"scheme": {"tolerance": tolerance}, "grid.precision": "double", "stop": stop}
        return batch(f"reference-{tolerance:g}", changes)

    def verdict(runs: list[RunReader], against: list[RunReader]) -> Verdict:
        return on_root(study.comm, lambda: judge(runs, against))

    # The reference lies at least two places beyond the user's own tolerance, and is tightened until it stops moving.
    tolerances = [t for t in TOLERANCES[FIRST_REFERENCE - 1 :] if t <= (case.scheme.tolerance or 1) / 3]
    if len(tolerances) < 2:
        tolerances = [max((case.scheme.tolerance or 1) / 10, 1e-10) * factor for factor in (3, 1)]
    references = converged(tolerances[0], _reference_stop(seeds[0], equation))
    until = {"time": min(reference.info["time"] for reference in references)}
    if until["time"] == 0:
        raise InputError(
            "this case stops at its start, or its domains already fill a fifth of the smaller box; give it a later "
            "stop, or a finer start"
        )
    ends_early = references[0].info["reason"] == "stop.energy was reached"
    is_cut_short = ends_early and references[0].case.stop.energy != case.stop.energy
    for tolerance in tolerances[1:]:
        looser = references
        references = converged(tolerance, until)
        if (doubt := verdict(looser, references).error) <= TRUSTED * target:
            break

    def trial(scheme: dict[str, Any]) -> Verdict:
        timeless = scheme.get("dt") == math.inf
        stop = {"energy": max(reference.info["energy"] for reference in references)} if timeless else until
        size = next(f"{key}-{scheme[key]:g}" for key in ("dt", "A", "tolerance") if key in scheme)
        return verdict(batch(f"step-{scheme['name']}-{size}", {"scheme": scheme, "stop": stop}), references)

    steps = [trial(scheme) for scheme in _own_schemes(case, equation)]
    for place, looser_tolerance in enumerate(each for each in TOLERANCES if each > tolerance):
        if place >= ALWAYS_TRIED and min(each.error for each in steps) <= target:
            break
        if looser_tolerance != case.scheme.tolerance:
            steps.append(trial({"name": "bdf2", "tolerance": looser_tolerance}))

    # The two grids take the same kind of step, so that its error cancels.
    common = {"scheme": {"tolerance": DEFAULT_TOLERANCE}, "stop": until, "grid.refine": case.grid.refine}
    is_smooth = not case.has_noise and all(start.expression for start in case.starts().values())
    starts = None if is_smooth else [start_on_finer_grid(reference) for reference in references]
    grids = batch("grid-own", common), batch("grid-halved", {**common, **finer_grid(seeds[0])}, starts)

    found = Findings(case, target, references, doubt, doubt <= TRUSTED * target, is_cut_short, steps, verdict(*grids))
    study.conclude("The accuracy of a case", partial(fill, found))


def _smaller_cases(case: Case, equation: Equation, is_tiny: bool, count: int) -> list[Case]:
    case = override(case, {"output": OUTPUT, "ensemble.members": 1})
    shape = [min(n, LARGEST_SIDE[len(case.grid.shape)] // (1 + is_tiny)) for n in case.grid.shape]
    if equation.is_placed or any(start.has_source for start in case.starts().values()):
        shape = case.grid.shape
        if math.prod(shape) > MOST_FIXED_POINTS:
            raise InputError(
                f"a start from a file, or an expression in x, y or z, can't be cut down, and the study takes at most "
                f"{MOST_FIXED_POINTS:,} points; give it a smaller version of the case"
            )
    if not case.has_noise:
        return [case]
    return [override(case.with_seeds_moved(i), {"grid.shape": shape}) for i in range(count)]


def _reference_stop(case: Case, equation: Equation) -> dict[str, float]:
    """When the reference runs stop: at the user's goal, or where the domains of a quench reach a fifth of the box."""
    goals = case.stop.goals()
    if goals.get("steps") is not None and case.scheme.dt not in (None, math.inf):
        goals["time"] = min(goals.get("time", math.inf), goals["steps"] * (case.scheme.dt or 0))
    goals.pop("steps", None)
    is_quench = equation.model is not None and not case.start(equation.names[0]).has_source
    start = expected_start(case, equation)
    estimate = expected_stiffness(case, equation)
    if equation.tension is not None and is_quench and start and estimate:
        units = equation.units
        fifth = max(min(case.grid.build().lengths) / units.length / 5, 8 * estimate.scales.length)
        bulk = estimate.bulk_energy(start)
        goals["energy"] = max(goals.get("energy", -math.inf), units.energy * (bulk + equation.tension / fifth))
    if not goals:
        raise InputError("the study needs stop.time, stop.tau or stop.energy: its runs take different steps")
    return goals


def _own_schemes(case: Case, equation: Equation) -> list[dict[str, Any]]:
    """The user's scheme, and if its step is given, the same with smaller steps."""
    own = case.scheme.given()
    key = next(key for key in ("dt", "A", "tolerance") if key in own)
    size = 2 * time_unit(equation, expected_stiffness(case, equation)) if own[key] == math.inf else own[key]
    return [own] if key == "tolerance" else [own, *({**own, key: size / factor} for factor in (2, 4))]
