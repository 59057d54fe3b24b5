"""Continuing a run that an earlier version began, with the command that began it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from hpc_coarsen.case.file import read_case
from hpc_coarsen.case.tables.output_table import OPTIONAL_OUTPUTS, OUTPUTS
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.models.model import Model
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.version import __version__

FIRST_VERSION = "0.1.0"  # whose run.json does not say who began the run


def as_it_was_begun(case: Case, directory: RunDirectory) -> tuple[Case, list[str]]:
    """A case as the run in a directory read it when it began. A default step or schedule stays what it was when the run
    began. Version 0.1.0 also read a case's start otherwise, and its reading stands for its own runs, with a warning.
    """
    record = directory.find_record()
    if record is None or not directory.case.exists():
        return case, []
    stored = read_case(directory.case)
    if not case.grid.has("refine"):  # a run that was begun without refinement goes on without
        case = case.with_grid(case.grid.model_copy(update={"refine": stored.grid.has("refine") and stored.grid.refine}))
    if record.get("begun_by") == __version__:
        return case, []
    scheme = case.scheme
    initial = case.initial
    warnings = []
    is_first_version = record.get("begun_by", FIRST_VERSION) == FIRST_VERSION
    name = "langevin" if stored.is_heated and "name" not in scheme.given() else scheme.name
    if (scheme.dt, scheme.A, scheme.tolerance) == (None, None, None) and name == stored.scheme.name != "bdf2":
        scheme = scheme.with_defaults(dt=stored.scheme.dt)
    schedules = {name: (getattr(case.output, name), getattr(stored.output, name)) for name in OUTPUTS}
    started = {
        n: new.with_defaults(start=old.start)
        for n, (new, old) in schedules.items()
        if new and old and (new.per_decade or (n in OPTIONAL_OUTPUTS and new.is_empty))
    }
    dropped = [key for key in ("mean", "amplitude", "seed") if getattr(initial, key) is not None]
    # Releases up to 0.3.0 marked their own runs from a file as 0.1.0's, but stored these keys.
    is_first_version &= all(getattr(stored.initial, key) is None for key in dropped)
    if is_first_version and dropped and (initial.file or initial.expression):
        initial = initial.model_copy(update=dict.fromkeys(dropped))
        keys = " and ".join(f"initial.{key}" for key in dropped)
        warnings.append(f"version {FIRST_VERSION} began this run, and ignored {keys}; it goes on without them")
    tables = {"scheme": scheme, "initial": initial, "output": case.output.model_copy(update=started)}
    return case.model_copy(update=tables), warnings


def reads_start_otherwise(record: dict[str, Any], case: Case) -> bool:
    """Whether the run was begun by a release that may have read its starting file otherwise: before 0.4.0, which
    changed the reading of masks, palettes, stacks and maps of grains.
    """
    if record.get("begun_by", FIRST_VERSION) not in (FIRST_VERSION, "0.2.0", "0.3.0"):
        return False
    for name, start in case.starts().items():
        if start.file is not None and RunDirectory(start.file).find_record() is None:
            is_picture = Path(start.file).is_dir() or start.file.lower().endswith((".png", ".tif", ".tiff", ".vtkhdf"))
            if is_picture or name != case.model.table_name(name):
                return True
    return False


def signature_points(facts: dict[str, Any], model: Model) -> dict[str, list[float]]:
    """Where the model's signature in run.json was taken."""
    phi = [model.amplitude * share for share in (-0.93, -0.31, 0.17, 0.79)]
    return facts.get("signature_points", {"k2": [0.0, 0.013, 0.37, 1.3, 7.1], "phi": phi})
