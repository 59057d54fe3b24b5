"""Giving a case the contents of the files that its parameters name."""

from __future__ import annotations

from collections.abc import Mapping

from hpc_coarsen.case.tables.data_tables import Content, MapTable
from hpc_coarsen.case.tables.schema import DOMAIN_KEY, Case
from hpc_coarsen.errors import about


def with_data_read(case: Case) -> Case:
    """A case that holds its tables and energies, so that nothing can change them, and names every file in full."""
    contents = {}
    for name, table in case.model.data_tables().items():
        if not isinstance(table, MapTable) and name not in case.model.contents:
            with about(f"model.parameters.{name}"):
                contents[name] = table.read()
    return with_contents(with_full_paths(case), contents)


def with_full_paths(case: Case) -> Case:
    """A case that names its data files in full, and spells their keys in the usual way."""
    model = case.model
    if table := case.data_tables().get(DOMAIN_KEY):
        domain = {**table.given(), table.path_key: str(table.path.resolve())}
        case = case.with_grid(case.grid.model_copy(update={"domain": domain}))
    if not (tables := model.data_tables()):
        return case
    full = {name: {**table.given(), table.path_key: str(table.path.resolve())} for name, table in tables.items()}
    return case.model_copy(update={"model": model.model_copy(update={"parameters": (model.parameters or {}) | full})})


def with_contents(case: Case, contents: Mapping[str, Content]) -> Case:
    """A case that holds these contents for some of its parameters, and so no longer reads their files."""
    return case.model_copy(update={"model": case.model.with_contents(contents)})
