"""What can be found wrong with a case before it is run, with no MPI and no large file read."""

from __future__ import annotations

from pathlib import Path

from hpc_coarsen.case.tables.schema import Case, key_of_data
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.planning.defaults import complete
from hpc_coarsen.planning.doubts import refuse_doubtful
from hpc_coarsen.planning.limits import check_records
from hpc_coarsen.planning.table_ranges import check_duration


def checked(given: Case) -> tuple[Case, Equation]:
    """The completed case and its equation, once every check that needs no run has passed."""
    case, equation = complete(given)
    refuse_doubtful(case, equation)
    check_records(case)
    check_duration(case, equation)
    for name, table in case.data_tables().items():
        if not table.path.exists():
            raise InputError(f"{key_of_data(name)}: can't read {table.path}: No such file or directory")
    for start in case.starts().values():
        if start.file is not None and not Path(start.file).exists():
            raise InputError(f"initial.file: can't read {start.file}: No such file or directory")
    return case, equation
