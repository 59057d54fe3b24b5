"""What is allowed in a case, and probably not meant."""

from __future__ import annotations

from collections.abc import Collection

from hpc_coarsen.case.model_table import ModelTable
from hpc_coarsen.case.schema import Case
from hpc_coarsen.models.derived import Derived

COARSEST_SPACING = 1.2  # in the model's length; an interface is about four of those wide


def unused_keys(given: Case, own_starts: Collection[str] = (), own_model: bool = False) -> list[str]:
    """Of a case as it was written, given which fields start from Python, and whether its model is from there."""
    initial, found = given.initial, []
    tables, starts = initial.fields or {}, given.starts()
    shared = [key for key in initial.given() if key not in (*tables, "from_python")]
    replaced = [name for name in own_starts if name in tables]
    replaced += shared if set(own_starts) == set(starts) else []
    if replaced:
        found.append(
            f"{', '.join(f'initial.{key}' for key in replaced)}: not used, as the start was passed from Python"
        )
    for key in (key for key in shared if key not in replaced):
        if all(getattr(start, key) != getattr(initial, key) for start in starts.values()):
            found.append(f"initial.{key} is not used, as every field has its own")
    quiet = [name for name, s in starts.items() if s.amplitude == 0 or (s.amplitude is None and s.has_source)]
    seeds = {f"initial.{name}.seed": [name] for name, table in tables.items() if table.seed is not None}
    for key, names in ({"initial.seed": list(starts)} if initial.seed is not None else seeds).items():
        if set(names) <= set(quiet) - set(own_starts):
            found.append(f"{key} is not used, as there is no noise; initial.amplitude adds some")
    if given.model.file is None and not own_model:
        used = given.vocabulary().used
        found += [f"model.parameters.{name} is not used" for name in given.model.parameters or () if name not in used]
    fields = given.model.fields or {}
    for key in (key for key in ("mobility", "kappa", "linear", "source") if getattr(given.model, key) is not None):
        if fields and all(getattr(table, key) is not None for table in fields.values()):
            found.append(f"model.{key} is not used, as every field has its own")
    if own_model and (given.model.file or given.model.name not in (ModelTable().name, "from-python")):
        found.append(f"model.{'file' if given.model.file else 'name'} is not used, as the model was passed from Python")
    return found


def cautions(case: Case, derived: Derived | None) -> list[str]:
    """Of a completed case."""
    scheme, found = case.scheme, []
    if scheme.name == "eyre" and ((scheme.a1 is not None and scheme.a1 <= 2) or (scheme.a2 or 0) >= 0.5):
        found.append("eyre is unconditionally stable only for a1 > 2 and a2 < 0.5; these values need a small step")
    return found + (resolution_caution(case, derived.resolved) if derived and derived.resolved else [])


def resolution_caution(case: Case, length: float) -> list[str]:
    coarsest = max(case.grid.spacing) / length
    caution = (
        f"the spacing is {coarsest:.3g} times the model's length ({length:.3g}), so interfaces are under-resolved "
        "and may stick to the grid"
    )
    return [caution] if coarsest > COARSEST_SPACING else []
