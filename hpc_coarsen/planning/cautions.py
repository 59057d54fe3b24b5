"""What is allowed in a case, and probably not meant."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from hpc_coarsen.case.tables.model_table import SHARED_KEYS, ModelTable
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.models.stiffness.scales import Derived

COARSEST_SPACING = 1.2  # in the model's length; an interface is about four of those wide
DEGENERATE = 0.02  # of the largest mobility
COARSEST_IF_DEGENERATE = 0.65  # the forces that move interfaces are then so weak that the grid's own can match them
COARSEST_WITH_FLOW = 0.8  # a flow lets a whole interface follow the grid's forces, with no diffusion to slow it


def headline(warning: str) -> str:
    """What a warning is about, without its evidence. A run gives one warning with each."""
    return warning.partition(":")[0]


def merged(warnings: Iterable[str]) -> list[str]:
    """Some warnings, with only the last of each headline."""
    return list({headline(warning): warning for warning in warnings}.values())


def unused_keys(given: Case, own_starts: Collection[str] = (), own_model: bool = False) -> list[str]:
    """A warning for each key of a case, as it was written, that has no effect. `own_starts` are the fields that start
    from Python, and `own_model` says whether the model is from there.
    """
    initial = given.initial
    found = []
    tables = initial.fields or {}
    starts = given.starts()
    shared = [key for key in initial.given() if key not in (*tables, "from_python", "velocity")]
    replaced = [name for name in own_starts if name in tables]
    replaced += shared if set(own_starts) == set(starts) else []
    replaced = [key for key in replaced if not (key == "seed" and given.is_heated)]
    if replaced:
        found.append(
            f"{', '.join(f'initial.{key}' for key in replaced)}: not used, as the start was passed from Python"
        )
    for key in (key for key in shared if key not in replaced):
        if all(getattr(start, key) != getattr(initial, key) for start in starts.values()):
            found.append(f"initial.{key} is not used, as every field has its own")
    quiet = [name for name, s in starts.items() if s.amplitude == 0 or (s.amplitude is None and s.has_source)]
    quiet = [name for name in quiet if not starts[name].is_generated]
    seeds = {
        f"initial.{name}.seed": list(given.model.counted.get(name, [name]))
        for name, table in tables.items()
        if table.seed is not None
    }
    for key, names in ({"initial.seed": list(starts)} if initial.seed is not None else seeds).items():
        if set(names) <= set(quiet) - set(own_starts) and not given.is_heated:
            found.append(f"{key} is not used, as there is no noise; initial.amplitude adds some")
    if given.model.file is None and not own_model:
        used = given.vocabulary(reads_files=False).used
        found += [f"model.parameters.{name} is not used" for name in given.model.parameters or () if name not in used]
    fields = {name: table for name, table in (given.model.fields or {}).items() if table.solve is None}
    for key in (key for key in SHARED_KEYS if getattr(given.model, key) is not None):
        if fields and all(getattr(table, key) is not None for table in fields.values()):
            found.append(f"model.{key} is not used, as every field has its own")
    if own_model and (given.model.file or given.model.name not in (ModelTable().name, "from-python")):
        found.append(f"model.{'file' if given.model.file else 'name'} is not used, as the model was passed from Python")
    return found


def cautions(case: Case, derived: Derived | None) -> list[str]:
    """The warnings that a completed case deserves before it is run."""
    scheme = case.scheme
    found = []
    if scheme.name == "eyre" and ((scheme.a1 is not None and scheme.a1 <= 2) or (scheme.a2 or 0) >= 0.5):
        found.append("eyre is unconditionally stable only for a1 > 2 and a2 < 0.5; these values need a small step")
    if any(start.tile for start in case.starts().values()) and not case.has_noise:
        found.append("the tiles are alike, and will stay so; initial.amplitude adds noise that lets them part")
    if derived is None:
        return found
    return found + resolution_caution(case, derived.resolved, derived.length, derived.least_mobility)


def resolution_caution(case: Case, resolved: float | None, length: float, least_mobility: float) -> list[str]:
    """A warning, in a list, if a grid that is held is too coarse for the equation. `resolved` is the length of the
    interfaces, where that is known.
    """
    if case.grid.has("refine") and case.grid.refine:
        return []
    length = resolved or length
    coarsest = max(case.grid.spacing) / length
    opening = f"the spacing is {coarsest:.3g} times the model's length ({length:.3g})"
    is_conserved = any(table.conserved for table in case.model.field_tables().values())
    if least_mobility < DEGENERATE and is_conserved and coarsest > COARSEST_IF_DEGENERATE:
        return [
            f"{opening}, and the mobility all but vanishes in places, so slow interfaces are under-resolved and may "
            f"stick to the grid; use a spacing of {length / 2:.2g}, or measure its effect with `study accuracy`"
        ]
    if resolved and case.model.flow and coarsest > COARSEST_WITH_FLOW:
        return [
            f"{opening}, and a flow magnifies the pinning of interfaces to the grid, so slow motion may be wrong by "
            f"tens of percent; use a spacing of {0.75 * length:.2g} or less, or measure its effect with "
            "`study accuracy`"
        ]
    if resolved and coarsest > COARSEST_SPACING:
        return [f"{opening}, so interfaces are under-resolved and may stick to the grid"]
    return []
