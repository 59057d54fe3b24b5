"""From a case to the programs of its step and of its quantities."""

from __future__ import annotations

from hpc_coarsen.builders.quantity import quantity_program
from hpc_coarsen.builders.step import StepProgram, step_program
from hpc_coarsen.case.tables.schema import Case, SchemeTable
from hpc_coarsen.case.tables.vocabulary import Vocabulary
from hpc_coarsen.errors import about
from hpc_coarsen.formulas.operators import total
from hpc_coarsen.formulas.tree import Tree, apply
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.quantity import in_model_variables
from hpc_coarsen.models.summary import KINETIC_ENERGY
from hpc_coarsen.planning.equation import box_of, build_equation
from hpc_coarsen.program.stages import Stage
from hpc_coarsen.schemes.bdf2 import BDF2
from hpc_coarsen.schemes.eyre import Eyre
from hpc_coarsen.schemes.langevin import Langevin
from hpc_coarsen.schemes.scheme import Scheme


def scheme_of(table: SchemeTable) -> Scheme:
    """The scheme that [scheme] names."""
    bdf2 = BDF2(is_adaptive=table.dt is None and table.A is None)
    eyre = Eyre(table.a1, table.a2 or 0.0)
    return {"bdf2": bdf2, "eyre": eyre, "euler": Eyre(1.0, 1.0), "langevin": Langevin()}[table.name]


def program_of(case: Case, equation: Equation | None = None) -> StepProgram:
    """The program of a case's step. Building it compiles nothing, and needs no MPI."""
    equation = equation or build_equation(case, None)[1]
    return step_program(equation, scheme_of(case.scheme), box_of(case.grid.build().in_units_of(equation.units.length)))


def program_of_quantity(case: Case, equation: Equation, vocabulary: Vocabulary, name: str) -> list[Stage]:
    """The program of one of a case's quantities, which is given by its name, or of any expression. `vocabulary` is the
    case's.
    """
    grid = case.grid.build()
    texts = case.output.quantities or {}
    built_in: dict[str, Tree] = {each.name: each.tree for each in case.solved}
    if case.model.flow:
        squares = total(apply("^", built_in[each], 2.0) for each in case.velocity_names)
        built_in[KINETIC_ENERGY] = apply("*", vocabulary.constant("", case.model.flow.density) / 2, squares)
    key = f"output.quantities.{name}" if name in texts else "the quantity"
    tree = built_in[name] if name in built_in else vocabulary.rate(key, texts.get(name, name))
    with about(key):
        tree = in_model_variables(tree, equation, box_of(grid))
        return quantity_program(tree, equation, box_of(grid.in_units_of(equation.units.length)))


def quantity_programs(case: Case, equation: Equation) -> dict[str, list[Stage]]:
    """The program of each of output.quantities."""
    vocabulary = case.vocabulary()
    return {name: program_of_quantity(case, equation, vocabulary, name) for name in case.output.quantities or ()}
