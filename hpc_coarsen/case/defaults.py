"""Building a case's model, and filling in the defaults that depend on it."""

from __future__ import annotations

import inspect
import math
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from hpc_coarsen.case.expression import Expression
from hpc_coarsen.case.schema import OUTPUTS, Case, InitialTable, ModelTable, OutputTable, SchemeTable, StopTable
from hpc_coarsen.case.values import choose, suggestion
from hpc_coarsen.errors import InputError
from hpc_coarsen.models import BUILT_IN, DEFAULT_B
from hpc_coarsen.models.landscape import Landscape
from hpc_coarsen.models.model import Model, ScaledModel, check_model, sample
from hpc_coarsen.models.user import load_factory
from hpc_coarsen.spectral.grid import Grid

DEFAULT_TOLERANCE = 3e-4
FROM_PYTHON = "from-python"  # the name recorded for a Model passed to the API
_PARAMETERS = ("mobility", "kappa", "wells", "height", "r")


def complete(case: Case, model: Model | None = None) -> tuple[Case, Model]:
    """The case with every default filled in, and its model. Whatever can be refused without work is refused here."""
    if model is None:
        table, model = _build_model(case.model)
    else:
        _refuse_others(case.model, (), "a model passed from Python")
        table = ModelTable(name=FROM_PYTHON, B=case.model.B)
    grid = case.grid.build().in_units_of(model.units.length)
    proportion = 1e9 if isinstance(model, ScaledModel) else 1e15
    if not all(1 / proportion < h < proportion for h in grid.spacing):
        raise InputError(f"grid.spacing is out of all proportion to the model's length, {model.units.length:.3g}")
    check_model(model, grid.largest_k2())
    if model.tau_power is not None:
        table = table.with_defaults(B=DEFAULT_B.get((table.name, grid.dimension), 1.0))

    initial = _complete_initial(case.initial, model, grid)
    if case.ensemble.members > 1 and initial.seed is None:
        raise InputError("ensemble.members: members differ by their seed, so they must start from noise")
    landscape = _expected_landscape(initial, model, grid)
    scheme = _complete_scheme(case.scheme, model, grid, landscape)
    timeless = scheme.dt == math.inf
    stop = case.stop if case.stop.goals() else case.stop.with_defaults(**{"tau" if timeless else "time": 1e4})
    output = _complete_output(case.output, time_unit(model, landscape), timeless)
    _check_clocks(table, scheme, stop, output, model)
    tables = {"model": table, "initial": initial, "scheme": scheme, "stop": stop, "output": output}
    return case.model_copy(update=tables), model


def landscape_of(case: Case, model: Model) -> Landscape | None:
    """As far as a completed case tells it."""
    return _expected_landscape(case.initial, model, case.grid.build().in_units_of(model.units.length))


def _expected_landscape(initial: InitialTable, model: Model, grid: Grid) -> Landscape | None:
    """Before there is a field. A start from a file or from Python has a range that the case does not tell."""
    if isinstance(model, ScaledModel):
        return Landscape(model, (0.0, 0.0), grid.k2_range())
    if initial.file is not None or initial.from_python:
        return None
    values = np.zeros(1)
    if initial.expression is not None:
        coarse = tuple(slice(0, n, -(-n // 48)) for n in grid.shape)
        values = Expression(initial.expression).on(grid.in_units_of(1 / model.units.length), coarse)
        if not np.isfinite(values).all():  # loading the start says where
            return None
    shift, noise = 0.0 if initial.mean is None else initial.mean - values.mean(), initial.amplitude or 0.0
    ends = (values.min() + shift - noise, values.max() + shift + noise)
    low, high = (float(end - model.units.offset) / model.units.field for end in ends)
    return Landscape(model, (low, high), grid.k2_range())


def time_unit(model: Model, landscape: Landscape | None) -> float:
    """Where schedules begin. A user's model that is anywhere near dimensionless keeps the round number 1."""
    time = 1.0 if landscape is None or 0.01 <= landscape.scales.time <= 100 else landscape.scales.time
    return time * model.units.time


def stability_limit(model: Model, grid: Grid, landscape: Landscape) -> float:
    """The largest stable Euler step, in the model's units, for a field that stays where it is bound to go."""
    k2 = np.linspace(0, grid.largest_k2(), 257)
    stiffness = sample(model.linear, k2) + landscape.stiffness(*landscape.reach)
    return 2 / max(float((sample(model.mobility, k2) * stiffness).max()), 1e-3 / landscape.scales.time)


def _build_model(table: ModelTable) -> tuple[ModelTable, Model]:
    if table.file is not None:
        _refuse_others(table, ("parameters",), "a model from a file, whose own go in [model.parameters]")
        file = str(Path(table.file).absolute().resolve())
        factory = load_factory(file, table.name)
        parameters = _with_signature_defaults(factory, table.parameters or {})
        return table.model_copy(update={"file": file, "parameters": parameters}), factory(**parameters)
    if table.name == FROM_PYTHON:
        raise InputError("this case's model was passed from Python; pass it to hpc_coarsen.run again")
    try:
        name = choose(table.name, BUILT_IN, "model")
    except ValueError as error:
        raise InputError(f"model.name: {error}") from None
    defaults = _with_signature_defaults(BUILT_IN[name], {})
    _refuse_others(table, tuple(defaults), name)
    table = table.model_copy(update={"name": name}).with_defaults(**defaults)
    try:
        model = BUILT_IN[name](**{key: getattr(table, key) for key in defaults})
        if all(1e-100 < scale < 1e100 for scale in astuple(model.units)[1:]):
            return table, model
    except ArithmeticError:
        pass
    raise InputError("model: these parameters give scales beyond 1e±100; choose other units")


def _with_signature_defaults(factory: Any, given: dict[str, Any]) -> dict[str, Any]:
    known = inspect.signature(factory).parameters
    for key in set(given) - set(known):
        raise InputError(f"model.parameters: unknown key {key!r}; {suggestion(key, known)}")
    defaults = {key: p.default for key, p in known.items() if isinstance(p.default, int | float | str | tuple)}
    return {**{key: list(value) if isinstance(value, tuple) else value for key, value in defaults.items()}, **given}


def _refuse_others(table: ModelTable, allowed: tuple[str, ...], model: str) -> None:
    for key in (*_PARAMETERS, "parameters"):
        if key not in allowed and getattr(table, key) is not None:
            raise InputError(f"model.{key} is not a parameter of {model}")


def _complete_initial(initial: InitialTable, model: Model, grid: Grid) -> InitialTable:
    if initial.from_python:
        return InitialTable(from_python=True)
    initial = initial.model_copy(update={"from_python": None})
    if initial.file is None and initial.expression is None:
        return initial.with_defaults(mean=model.units.offset, amplitude=0.1, seed=0)
    if initial.file is not None:
        initial = initial.model_copy(update={"file": str(Path(initial.file).resolve())})
    elif grid.dimension == 2 and Expression(initial.expression or "").variables & {"z", "lz"}:
        raise InputError("initial.expression uses z, and the grid has only x and y")
    return initial.model_copy(update={"seed": None}) if initial.amplitude is None else initial.with_defaults(seed=0)


def _complete_scheme(scheme: SchemeTable, model: Model, grid: Grid, landscape: Landscape | None) -> SchemeTable:
    if scheme.name == "eyre":
        # a1 = 3 is the paper's, for its double well. Left unset, a1 follows the field.
        scheme = scheme.with_defaults(a1=3.0 if model.tau_power else None, a2=0.0)
    if (scheme.dt, scheme.A, scheme.tolerance) != (None, None, None):
        return scheme
    if scheme.name == "bdf2":
        return scheme.with_defaults(tolerance=DEFAULT_TOLERANCE)
    if scheme.name == "euler":
        try:
            landscape = landscape or Landscape(model, (-model.amplitude, model.amplitude), grid.k2_range())
        except InputError:
            raise InputError("give scheme.dt: Euler's limit depends on where this model's field starts") from None
        limit = stability_limit(model, grid, landscape) * model.units.time
        return scheme.with_defaults(dt=float(f"{0.6 * limit:.2g}"))
    if model.tau_power is None:
        return scheme.with_defaults(dt=0.1 * time_unit(model, landscape))
    return scheme.with_defaults(A=0.01) if model.mobility(0.0) == 0 else scheme.with_defaults(dt=math.inf)


def _complete_output(output: OutputTable, start: float, timeless: bool) -> OutputTable:
    schedules = {name: getattr(output, name) for name in OUTPUTS}
    started = {name: s.with_defaults(start=start) for name, s in schedules.items() if s and s.per_decade}
    return output.model_copy(update=started).with_defaults(clock="tau" if timeless else "time")


def _check_clocks(table: ModelTable, scheme: SchemeTable, stop: StopTable, output: OutputTable, model: Model) -> None:
    timeless = scheme.dt == math.inf
    needs_tau = {
        "model.B": table.B is not None,
        "scheme.A": scheme.A is not None,
        "scheme.dt = inf": timeless,
        "stop.tau": stop.tau is not None,
        'output.clock = "tau"': output.clock == "tau",
    }
    for key, given in needs_tau.items():
        if given and model.tau_power is None:
            raise InputError(f"{key} needs an analytic time, and {table.name} has none")
    if timeless and (stop.time is not None or output.clock == "time"):
        key, instead = ("stop.time", "stop.tau") if stop.time is not None else ('output.clock = "time"', '"tau"')
        raise InputError(f"{key} means nothing when scheme.dt = inf; use {instead}, or give a finite scheme.dt")
