"""Filling in the defaults that depend on the model."""

from __future__ import annotations

import math
from pathlib import Path

from hpc_coarsen.case.data_files import with_data_read
from hpc_coarsen.case.tables.initial_table import FILE_KEYS, InitialTable
from hpc_coarsen.case.tables.output_table import OUTPUTS, OutputTable, SpectrumSchedule
from hpc_coarsen.case.tables.schema import DEFAULT_STOP, Case, SchemeTable
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.model import Model
from hpc_coarsen.models.stiffness.potential import PotentialStiffness
from hpc_coarsen.models.stiffness_estimate import StiffnessEstimate
from hpc_coarsen.planning.equation import build_equation
from hpc_coarsen.planning.grids import PROBED, can_refine, own_length, shape_for
from hpc_coarsen.planning.initial_estimates import expected_stiffness, stability_limit, time_unit
from hpc_coarsen.planning.noisy_step import thermal_step
from hpc_coarsen.planning.program import quantity_programs
from hpc_coarsen.planning.table_ranges import check_waves

DEFAULT_TOLERANCE = 3e-4
DEFAULT_NOISE = 0.1


def complete(case: Case, model: Model | None = None) -> tuple[Case, Equation]:
    """The case with every default filled in, and its equation. What can be refused without work is refused here."""
    case = with_shape(with_data_read(case), model)
    table, equation = build_equation(case, model)
    check_waves(equation, case.grid.build())
    starts = {name: _complete_start(name, case, equation) for name in equation.names}
    case = case.model_copy(update={"model": table}).with_starts(starts)
    if case.initial.velocity is not None and not (equation.flow and equation.flow.density):
        raise InputError("initial.velocity needs model.flow.density: only a fluid with inertia remembers its velocity")
    if case.ensemble.members > 1 and not case.has_noise:
        raise InputError("ensemble.members: members differ by their seed, so they must start from noise")
    estimate = expected_stiffness(case, equation)
    scheme = case.scheme
    grid = case.grid.build().in_units_of(equation.units.length)
    if equation.temperature:
        scheme = _noisy_scheme(case, equation)
    scheme = _complete_scheme(scheme.model_copy(update={"name": scheme.name}), equation, grid, estimate)
    timeless = scheme.dt == math.inf
    stop = case.stop if case.stop.goals() else case.stop.with_defaults(**{"tau" if timeless else "time": DEFAULT_STOP})
    output = case.output.with_defaults(spectrum=SpectrumSchedule()) if equation.solid else case.output  # for alignment
    output = _complete_output(output, time_unit(equation, estimate), timeless)
    if output.profiles:
        output = output.model_copy(
            update={"profiles": output.profiles.with_defaults(along="xyz"[(grid.walls or [grid.dimension - 1])[-1]])}
        )
    case = case.model_copy(update={"scheme": scheme, "stop": stop, "output": output})
    case = case.with_grid(case.grid.model_copy(update={"refine": case.grid.refine and can_refine(case, equation)}))
    _check_clocks(case, equation)
    quantity_programs(case, equation)
    return case, equation


def with_shape(case: Case, model: Model | None) -> Case:
    """The case with the points of its grid chosen, if it gives only the box's size."""
    return case if case.grid.size is None else case.with_grid(case.grid.with_shape(_first_shape(case, model)))


def _first_shape(case: Case, model: Model | None) -> list[int]:
    """The points of a box that is given by its size."""
    if case.grid.has("shape") or case.grid.has("spacing"):
        return case.grid.shape
    if case.is_heated or case.grid.laplacian != "spectral":
        cause = "thermal noise" if case.is_heated else "a stencil"
        raise InputError(
            f"with {cause} the spacing is part of the model; give grid.spacing or grid.shape beside grid.size"
        )
    sides = case.grid.build().lengths
    # An equation tells only of the lengths that its grid can hold, so it is asked on one that is far too fine.
    probe = case.with_grid(case.grid.with_shape([max(1, round(PROBED * side / max(sides))) for side in sides]))
    table, equation = build_equation(probe, model)
    probe = probe.model_copy(update={"model": table})
    probe = probe.with_starts({name: _complete_start(name, probe, equation) for name in equation.names})
    length = own_length(probe, equation)
    return shape_for(sides, length)


def _complete_start(name: str, case: Case, equation: Equation) -> InitialTable:
    """The seed is that of the thermal noise too."""
    start = case.start(name)
    units = equation.units
    if start.from_python:
        return InitialTable(from_python=True, seed=(start.seed or 0) if equation.temperature else None)
    start = start.model_copy(update={"from_python": None})
    for key in (key for key in FILE_KEYS if start.file is None and getattr(start, key) is not None):
        raise InputError(f"initial.{key} says how to read a file, and {name} starts from none")
    if start.resample and start.tile:
        raise InputError(f"initial.{name}: give resample or tile, not both")
    if not start.has_source:
        noise = min(max(DEFAULT_NOISE, units.field / 1000), units.field / 2) if equation.lines else DEFAULT_NOISE
        return start.with_defaults(mean=units.offset, amplitude=noise, seed=0)
    if start.file is not None:
        is_shared = start.file == case.initial.file and len(equation.names) > 1
        is_shared |= name != (counted := case.model.table_name(name)) and start.file == case.initial.of(counted).file
        start = start.with_defaults(dataset=name if is_shared else None)
        start = start.model_copy(update={"file": str(Path(start.file or "").resolve())})
    if start.grains and name == case.model.table_name(name):
        raise InputError(f"initial.grains are shared out among the members of a counted field, and {name} has no count")
    if start.is_generated:
        start = start.with_defaults(
            width=float(f"{equation.wells.width:.4g}") if equation.wells else 3 * max(case.grid.spacing)
        )
    if start.droplets:
        outside, inside = (float(f"{each:.12g}") for each in (equation.wells.phases if equation.wells else (0, 1)))
        start = start.model_copy(update={"droplets": start.droplets.with_defaults(inside=inside, outside=outside)})
    is_random = start.amplitude is not None or equation.temperature or start.is_generated
    return start.with_defaults(seed=0) if is_random else start.model_copy(update={"seed": None})


def _noisy_scheme(case: Case, equation: Equation) -> SchemeTable:
    scheme = case.scheme
    if scheme.tolerance is not None or scheme.given().get("name") == "bdf2":
        raise InputError(
            f"{'scheme.tolerance' if scheme.tolerance else 'bdf2'} can't be used with model.temperature: a noisy path "
            "has no smooth course to measure an error from, and steps that followed the noise would bias it. Leave "
            "[scheme] out, or give a fixed scheme.dt; `study accuracy` measures that step's error"
        )
    if scheme.name == "bdf2":
        scheme = scheme.model_copy(update={"name": "langevin"})
    if scheme.dt is not None or scheme.A is not None:
        return scheme
    if case.initial.velocity is not None:
        raise InputError("give scheme.dt: the default step of a run with noise does not allow for initial.velocity")
    return scheme.with_defaults(dt=thermal_step(case, equation))


def _complete_scheme(
    scheme: SchemeTable, equation: Equation, grid: Grid, estimate: StiffnessEstimate | None
) -> SchemeTable:
    model = equation.model
    if scheme.name == "eyre":
        # a1 = 3 is the paper's, for its double well. Left unset, a1 follows the field.
        scheme = scheme.with_defaults(a1=3.0 if model and model.tau_power else None, a2=0.0)
    if (scheme.dt, scheme.A, scheme.tolerance) != (None, None, None):
        return scheme
    if scheme.name == "bdf2":
        return scheme.with_defaults(tolerance=DEFAULT_TOLERANCE)
    if equation.flow:
        raise InputError(f"give scheme.dt: with a flow, {scheme.name} has no default step. bdf2 chooses its own")
    if scheme.name == "euler":
        try:
            if estimate is None and model is not None:
                estimate = PotentialStiffness(model, (-model.amplitude, model.amplitude), grid.k2_range())
        except InputError:
            pass
        if estimate is None:
            raise InputError("give scheme.dt: Euler's limit depends on where this model's field starts")
        limit = stability_limit(equation, grid, estimate.stiffnesses(), estimate.scales.time) * equation.units.time
        return scheme.with_defaults(dt=float(f"{0.6 * limit:.2g}"))
    if equation.tau_power is None or scheme.name == "langevin":
        return scheme.with_defaults(dt=0.1 * time_unit(equation, estimate))
    return scheme.with_defaults(A=0.01) if equation.fields[0].is_conserved else scheme.with_defaults(dt=math.inf)


def _complete_output(output: OutputTable, start: float, timeless: bool) -> OutputTable:
    schedules = {name: getattr(output, name) for name in OUTPUTS}
    wanted = [*output.optional, "fields"] if output.also("fields") else output.optional
    for name in (name for name in wanted if schedules[name].is_empty):
        schedules[name] = schedules[name].with_defaults(per_decade=schedules[name].usual_per_decade)
    started = {name: s.with_defaults(start=start) for name, s in schedules.items() if s and s.per_decade}
    return output.model_copy(update=started).with_defaults(clock="tau" if timeless else "time")


def _check_clocks(case: Case, equation: Equation) -> None:
    table = case.model
    scheme = case.scheme
    stop = case.stop
    output = case.output
    timeless = scheme.dt == math.inf
    needs_tau = {
        "model.B": table.B is not None,
        "scheme.A": scheme.A is not None,
        "scheme.dt = inf": timeless,
        "stop.tau": stop.tau is not None,
        'output.clock = "tau"': output.clock == "tau",
    }
    for key, given in needs_tau.items():
        if given and equation.tau_power is None:
            lacking = f"{table.name} has none"
            if equation.lines or equation.temperature or len(case.grid.shape) == 1:
                lacking = (
                    "only a double well in 2D or 3D has one, with a constant mobility, no source, no noise and nothing "
                    "that changes in time"
                )
            raise InputError(f"{key} needs an analytic time, and {lacking}")
    if timeless and (stop.time is not None or output.clock == "time"):
        key, instead = ("stop.time", "stop.tau") if stop.time is not None else ('output.clock = "time"', '"tau"')
        raise InputError(f"{key} means nothing when scheme.dt = inf; use {instead}, or give a finite scheme.dt")
