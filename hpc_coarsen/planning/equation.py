"""From a case's [model] to its equation."""

from __future__ import annotations

import inspect
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_coarsen.case.tables.model_table import SHARED_KEYS, ModelTable
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.case.tables.values import choose
from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.formulas.expression import Expression, tree_of
from hpc_coarsen.formulas.parser import parse
from hpc_coarsen.formulas.tree import WAVE, Tree, apply, substitute
from hpc_coarsen.grid import derivatives
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.built_in import BUILT_IN
from hpc_coarsen.models.domain.arrays import EDGE
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.from_model import equation_of
from hpc_coarsen.models.model import Model, ScaledModel, check_model
from hpc_coarsen.models.model_file import load_factory
from hpc_coarsen.models.text.gradient_energy import fields_under_derivatives
from hpc_coarsen.models.text.terms import Written, WrittenField
from hpc_coarsen.models.text.wall_stencils import SIDES
from hpc_coarsen.models.text.written import written_equation
from hpc_coarsen.models.thermodynamics import double_well
from hpc_coarsen.planning.elasticity import elasticity_of
from hpc_coarsen.planning.flow import flow_of, with_flow_defaults

FROM_PYTHON = "from-python"  # the name recorded for a Model passed to the API
_ENERGY_KEYS = ("wells", "height", "r")


def box_of(grid: Grid) -> Box:
    """What an equation needs to know of a grid."""
    k2, *k = map(Expression, WAVE[: 1 + grid.dimension])
    first, second = (tuple(map(tree_of, each)) for each in derivatives.multipliers(grid, k2, k)[:2])
    limits = tuple(map(derivatives.nyquist_limit, grid.axes))
    sizes = (grid.lengths, grid.spacing, grid.walls, grid.k2_range())
    return Box(*sizes, first, second, grid.laplacian == "spectral", limits, grid.is_dealiased, grid.has_domain)


def build_equation(case: Case, model: Model | None) -> tuple[ModelTable, Equation]:
    """A case's [model] with its defaults filled in, and its equation. `model` is one that was passed from Python."""
    table = case.model
    grid = case.grid.build()
    temperature = case.temperature
    if not isinstance(temperature, float) and (model is not None or table.file is not None):
        raise InputError("model.temperature can depend on the time only if the model is built in or written as text")
    if grid.has_domain and (model is not None or table.file is not None):
        raise InputError("grid.domain needs a model that is built in or written as text")
    if model is not None:
        _refuse_others(table, (), "a model passed from Python")
        table = ModelTable(name=FROM_PYTHON, B=table.B, temperature=table.temperature)
    elif table.file is not None:
        table, model = _from_file(table)
    else:
        table = _with_built_in_defaults(case)
        if not (table.text_keys() or grid.has_domain) and isinstance(temperature, float):
            model = _built_in(table)
    equation = written_equation(as_written(case, table), box_of(grid)) if model is None else equation_of(model)

    if not all(1e-100 < scale < 1e100 for scale in astuple(equation.units)[1:]):
        raise _beyond_floats()
    grid = grid.in_units_of(equation.units.length)
    proportion = 1e9 if isinstance(equation.model, ScaledModel) else 1e15
    if not all(1 / proportion < h < proportion for h in grid.spacing):
        raise InputError(f"grid.spacing is out of all proportion to the model's length, {equation.units.length:.3g}")
    if model is not None:
        check_model(model, grid.largest_k2())
    if grid.is_dealiased:
        equation = replace(equation, cutoffs=box_of(grid).cutoffs(1.0))
    if grid.dimension == 1:  # interfaces have no curvature to move them, and there is no power law
        equation = replace(equation, tau_power=None)
    if temperature != 0:
        equation = _heated(equation, case, grid.dimension)
    if equation.tau_power is not None:
        table = table.with_defaults(B=_default_b(equation, grid.dimension))
    return table, equation


def as_written(case: Case, table: ModelTable) -> Written:
    """The trees of a built-in model or of one with expressions. `table` must have its defaults."""
    words = case.vocabulary()
    grid = case.grid.build()
    fields = []
    energy_text = BUILT_IN[table.name].energy
    linear_text = BUILT_IN[table.name].linear
    tables = table.field_tables()
    for name in (*table.names, *table.solved_names):
        own = tables[table_name := table.table_name(name)]
        key = "model" if table.fields is None else f"model.fields.{table_name}"
        mobility = words.mobility(f"{key}.mobility", own.mobility, name)
        kappa = words.constant(f"{key}.kappa", own.kappa, name)
        if kappa < 0:
            raise InputError(f"{key}.kappa is negative")
        if not own.conserved and any(len(by_axis) > 1 for by_axis in mobility.values()):
            raise InputError(f"{key}.mobility: only that of a conserved field can differ from axis to axis")
        linear = apply("+", substitute(parse(linear_text, WAVE), {}), words.spectral(f"{key}.linear", own.linear, name))
        source = words.rate(f"{key}.source", own.source, name)
        fluxes = {
            side: words.rate(f"{key}.flux", each, name)
            for side, each in _by_side(f"{key}.flux", own.flux, grid).items()
        }
        values = {
            side: words.wall_value(f"{key}.value", each, name)
            for side, each in _by_side(f"{key}.value", own.value, grid).items()
        }
        field = WrittenField(name, key, bool(own.conserved), mobility, kappa, linear, source, fluxes, values)
        if own.solve is not None:
            guess = None if own.guess is None else words.material(f"{key}.guess", own.guess)
            source = words.condition(f"{key}.solve", own.solve)
            field = field._replace(
                linear=words.spectral(f"{key}.linear", own.linear, name), source=source, is_solved=True, guess=guess
            )
        fields.append(field)

    energy = words.energy("model.energy", table.energy)
    if table.energy is None:
        a, b = table.wells or (0.0, 0.0)
        meanings: dict[str, Tree] = {"a": a, "b": b, "height": table.height or 0.0, "r": table.r or 0.0}
        energy = substitute(parse(energy_text, ("phi", *meanings)), {**meanings, "phi": table.names[0]})
    angles, walls = (_by_side(f"model.{key}", getattr(table, key), grid) for key in ("contact_angle", "wall_energy"))
    for side in sorted(angles.keys() & walls.keys()):
        raise InputError(f"model.contact_angle and model.wall_energy are both given for {side}; give one for each side")
    energies = {side: words.energy("model.wall_energy", text) for side, text in walls.items()}
    start = case.start(table.names[0])
    near = np.geomspace(1e-9, 1, 500) * abs(centre := np.mean(table.wells or start.mean or 0.0))
    hints = [*(centre - near), *(centre + near)]
    solid = elasticity_of(table, grid, words)
    return Written(energy, tuple(fields), energies, angles, hints, case.temperature, flow_of(case, table, words), solid)


def _heated(equation: Equation, case: Case, dimension: int) -> Equation:
    """The equation with thermal noise. E is then mostly heat, and measures neither a length nor a time."""
    units = equation.units
    unit = units.energy * units.length**dimension
    in_time = apply("/", substitute(case.temperature, {"t": apply("*", units.time, "t")}), unit)
    if not (highest := case.highest_temperature / unit):
        raise InputError("model.temperature is never above 0 before the stop; leave it out")
    return replace(equation, temperature=highest, thermal_energy=in_time, is_driven=True, tension=None, tau_power=None)


def _by_side(key: str, value: Any, grid: Grid) -> dict[str, Any]:
    sides = [side for place, side in enumerate(SIDES) if place // 2 in grid.walls]
    if grid.has_domain:
        sides.append(EDGE)
    if value is not None and not sides:
        raise InputError(f'{key} needs walls; set grid.boundary = "no-flux"')
    if not isinstance(value, dict):
        return {} if value is None else dict.fromkeys(sides, value)
    for side in sorted(set(value) - set(sides)):
        raise InputError(f"{key}.{side}: there is no wall there; the walls are {', '.join(sides)}")
    return {side: value[side] for side in sides if side in value}


def _with_built_in_defaults(case: Case) -> ModelTable:
    table = case.model
    if table.name == FROM_PYTHON:
        raise InputError("this case's model was passed from Python; pass it to hpc_coarsen.run again")
    try:
        table = table.model_copy(update={"name": choose(table.name, BUILT_IN, "model")})
    except ValueError as error:
        raise InputError(f"model.name: {error}") from None
    defaults = _with_signature_defaults(BUILT_IN[table.name].factory, {})
    if not table.text_keys():
        _refuse_others(table, (*defaults, *(["parameters"] if case.vocabulary().used else [])), table.name)
        return table.with_defaults(**defaults)

    if table.energy is None and len(table.names) > 1:
        raise InputError(f"model.energy must be given for several fields, as an expression in {', '.join(table.names)}")
    if table.energy is not None:
        defaults = {key: value for key, value in defaults.items() if key not in _ENERGY_KEYS}
    for key in _ENERGY_KEYS:
        if key not in defaults and getattr(table, key) is not None:
            raise InputError(f"model.{key} is not a parameter of {'model.energy' if table.energy else table.name}")
    table = with_flow_defaults(case, table)
    steep = fields_under_derivatives(case.vocabulary().energy("model.energy", table.energy))
    if table.fields is None:
        return table.with_defaults(**defaults | {"kappa": 0.0} if steep else defaults)
    steep = set(map(table.table_name, steep))
    fields = {
        name: own.with_defaults(kappa=0.0 if name in steep else None) for name, own in table.field_tables().items()
    }
    table = table.model_copy(update={"fields": fields}).with_defaults(**defaults)
    return table.model_copy(update={"fields": table.field_tables(), **dict.fromkeys(SHARED_KEYS)})


def _built_in(table: ModelTable) -> Model:
    if table.kappa == 0:
        raise InputError("model.kappa: should be greater than 0")
    factory = BUILT_IN[table.name].factory
    try:
        return factory(**{key: getattr(table, key) for key in inspect.signature(factory).parameters})
    except ArithmeticError:
        raise _beyond_floats() from None


def _beyond_floats() -> InputError:
    return InputError("model: these parameters give scales beyond 1e±100; choose other units")


def _from_file(table: ModelTable) -> tuple[ModelTable, Model]:
    _refuse_others(table, ("parameters",), "a model from a file, whose own go in [model.parameters]")
    file = str(Path(table.file or "").absolute().resolve())
    factory = load_factory(file, table.name)
    parameters = _with_signature_defaults(factory, table.parameters or {})
    return table.model_copy(update={"file": file, "parameters": parameters}), factory(**parameters)


def _with_signature_defaults(factory: Any, given: dict[str, Any]) -> dict[str, Any]:
    known = inspect.signature(factory).parameters
    for key in set(given) - set(known):
        raise InputError(f"model.parameters: unknown key {key!r}; {suggestion(key, known)}")
    defaults = {key: p.default for key, p in known.items() if isinstance(p.default, int | float | str | tuple)}
    return {**{key: list(value) if isinstance(value, tuple) else value for key, value in defaults.items()}, **given}


def _refuse_others(table: ModelTable, allowed: tuple[str, ...], model: str) -> None:
    for key in table.given():
        if key not in (*allowed, "name", "file", "B", "temperature"):
            raise InputError(f"model.{key} is not a parameter of {model}")


def _default_b(equation: Equation, dimension: int) -> float:
    """In the scaled form, t Eᵖ goes as the square of the tension."""
    if equation.wells is None or equation.tension is None:
        return 1.0
    quartic = BUILT_IN["cahn-hilliard" if equation.fields[0].is_conserved else "allen-cahn"].B[dimension]
    return float(f"{quartic * (equation.tension / double_well.TENSION) ** 2:.3g}")
