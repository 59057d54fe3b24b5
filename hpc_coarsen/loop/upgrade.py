"""Continuing a run that version 0.1.0 began, with the command that began it."""

from __future__ import annotations

from typing import Any

from hpc_coarsen.case.file import read_case
from hpc_coarsen.case.output_table import OUTPUTS
from hpc_coarsen.case.schema import Case
from hpc_coarsen.models.model import Model
from hpc_coarsen.storage.directory import RunDirectory

FIRST_VERSION = "0.1.0"  # whose run.json does not say who began the run


def as_it_was_begun(case: Case, directory: RunDirectory) -> tuple[Case, list[str]]:
    """That version read the same case file otherwise. Its reading stands for its own runs, with a warning."""
    record = directory.find_record()
    if record is None or record.get("begun_by", FIRST_VERSION) != FIRST_VERSION or not directory.case.exists():
        return case, []
    stored, scheme, initial, warnings = read_case(directory.case), case.scheme, case.initial, []
    if (scheme.dt, scheme.A, scheme.tolerance) == (None, None, None) and scheme.name == stored.scheme.name == "euler":
        scheme = scheme.with_defaults(dt=stored.scheme.dt)
    schedules = {name: (getattr(case.output, name), getattr(stored.output, name)) for name in OUTPUTS}
    started = {
        n: new.with_defaults(start=old.start) for n, (new, old) in schedules.items() if new and old and new.per_decade
    }
    dropped = [key for key in ("mean", "amplitude", "seed") if getattr(initial, key) is not None]
    if dropped and (initial.file or initial.expression):
        initial = initial.model_copy(update=dict.fromkeys(dropped))
        keys = " and ".join(f"initial.{key}" for key in dropped)
        warnings.append(f"version {FIRST_VERSION} began this run, and ignored {keys}; it goes on without them")
    tables = {"scheme": scheme, "initial": initial, "output": case.output.model_copy(update=started)}
    return case.model_copy(update=tables), warnings


def signature_points(facts: dict[str, Any], model: Model) -> dict[str, list[float]]:
    """Where the model's signature in run.json was taken."""
    phi = [model.amplitude * share for share in (-0.93, -0.31, 0.17, 0.79)]
    return facts.get("signature_points", {"k2": [0.0, 0.013, 0.37, 1.3, 7.1], "phi": phi})
