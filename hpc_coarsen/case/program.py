"""From a case to the programs of its step and of its quantities."""

from __future__ import annotations

from hpc_coarsen.case.equation import box_of, build_equation
from hpc_coarsen.case.tables.schema import Case, SchemeTable
from hpc_coarsen.errors import about
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.quantity import in_model_variables
from hpc_coarsen.schemes.bdf2 import BDF2
from hpc_coarsen.schemes.eyre import Eyre
from hpc_coarsen.schemes.langevin import Langevin
from hpc_coarsen.schemes.quantity_program import QuantityProgram, quantity_program
from hpc_coarsen.schemes.scheme import Scheme
from hpc_coarsen.schemes.step_program import Program, step_program


def scheme_of(table: SchemeTable) -> Scheme:
    """The scheme that [scheme] names."""
    eyre = Eyre(table.a1, table.a2 or 0.0)
    return {"bdf2": BDF2(), "eyre": eyre, "euler": Eyre(1.0, 1.0), "langevin": Langevin()}[table.name]


def program_of(case: Case, equation: Equation | None = None) -> Program:
    """The program of a case's step. Building it compiles nothing, and needs no MPI."""
    equation = equation or build_equation(case, None)[1]
    return step_program(equation, scheme_of(case.scheme), box_of(case.grid.build().in_units_of(equation.units.length)))


def program_of_quantity(case: Case, equation: Equation, key: str, text: str) -> QuantityProgram:
    """The program of an expression in the fields of a case. Messages call it `key`."""
    tree, grid = case.vocabulary().rate(key, text), case.grid.build()
    with about(key):
        tree = in_model_variables(tree, equation, box_of(grid))
        return quantity_program(tree, equation.names, box_of(grid.in_units_of(equation.units.length)))


def quantity_programs(case: Case, equation: Equation) -> dict[str, QuantityProgram]:
    """The program of each of output.quantities."""
    texts = case.output.quantities or {}
    return {
        name: program_of_quantity(case, equation, f"output.quantities.{name}", text) for name, text in texts.items()
    }
