"""What is allowed in a case, and probably not meant."""

from __future__ import annotations

from hpc_coarsen.case.schema import Case, ModelTable
from hpc_coarsen.models.derived import Derived

COARSEST_SPACING = 1.2  # in the model's length; a wall is about four of those wide


def unused_keys(given: Case, own_start: bool = False, own_model: bool = False) -> list[str]:
    """Of a case as it was written, with or without a start and a model from Python."""
    initial, found = given.initial, []
    if own_start:
        keys = [f"initial.{key}" for key in initial.given() if key != "from_python"]
        found += [f"{', '.join(keys)}: not used, as the start was passed from Python"] * bool(keys)
    elif initial.seed is not None and (
        initial.amplitude == 0 or (initial.amplitude is None and (initial.file or initial.expression))
    ):
        found.append("initial.seed is not used, as there is no noise; initial.amplitude adds some")
    if own_model and (given.model.file or given.model.name not in (ModelTable().name, "from-python")):
        found.append(f"model.{'file' if given.model.file else 'name'} is not used, as the model was passed from Python")
    return found


def cautions(case: Case, derived: Derived | None) -> list[str]:
    """Of a completed case."""
    scheme, found = case.scheme, []
    if scheme.name == "eyre" and ((scheme.a1 is not None and scheme.a1 <= 2) or (scheme.a2 or 0) >= 0.5):
        found.append("eyre is unconditionally stable only for a1 > 2 and a2 < 0.5; these values need a small step")
    return found + (resolution_caution(case, derived.length) if derived and derived.tension else [])


def resolution_caution(case: Case, length: float) -> list[str]:
    coarsest = max(case.grid.spacing) / length
    caution = (
        f"the spacing is {coarsest:.3g} times the model's length ({length:.3g}), so walls are under-resolved and may "
        "stick to the grid"
    )
    return [caution] if coarsest > COARSEST_SPACING else []
