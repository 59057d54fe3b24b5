"""The keys of [model.flow] and [model.elasticity]."""

from __future__ import annotations

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from hpc_coarsen.case.tables.values import NonNegativeOrText, NumberOrText, Table, VectorEntry, choose, number_or_text
from hpc_coarsen.models.mechanics.elasticity import COMPONENTS
from hpc_coarsen.models.text.wall_stencils import SIDES

NO_SLIP = "no-slip"
FREE_SLIP = "free-slip"


def _slips(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return [choose(each, (NO_SLIP, FREE_SLIP), "value") for each in given]
    return given if given is None else choose(given, (NO_SLIP, FREE_SLIP), "value")


def _sides(given: Any) -> Any:
    if given is not None and not isinstance(given, dict):
        raise ValueError("should be a table of sides, as in { y_high = [0.05, 0] }")
    return given and {choose(side, SIDES, "side"): each for side, each in given.items() if each is not False}


class FlowTable(Table):
    """The keys of [model.flow]. docs/flow.md says what each means."""

    viscosity: NonNegativeOrText = None
    density: NonNegativeOrText = None
    friction: NonNegativeOrText = None
    force: VectorEntry = None
    walls: Annotated[Any, BeforeValidator(_slips)] = None
    wall_velocity: Annotated[dict[str, VectorEntry] | None, BeforeValidator(_sides)] = None


def _tensor(given: Any) -> Any:
    """One value, or a table of components, in which yx is the same as xy."""
    if not isinstance(given, dict):
        return given if given is None else number_or_text(given, may_be_negative=True)
    names = [choose("".join(sorted(str(name).lower())), COMPONENTS, "component") for name in given]
    if len(set(names)) < len(names):
        raise ValueError("a component is given twice; the tensor is symmetric, so xy is yx too")
    pairs = zip(names, given.values(), strict=True)
    return {name: number_or_text(each, may_be_negative=True) for name, each in pairs if each is not False}


Tensor = Annotated[Any, BeforeValidator(_tensor)]


class ElasticityTable(Table):
    """The keys of [model.elasticity]. docs/elasticity.md says what each means."""

    C11: NumberOrText = None
    C12: NumberOrText = None
    C44: NumberOrText = None
    young: NumberOrText = None
    poisson: NumberOrText = None
    misfit: Tensor = None
    stress: Tensor = None
    strain: Tensor = None

    @classmethod
    def _respelt(cls, given: dict[str, Any]) -> dict[str, Any]:
        for key in given:  # the nearest name would be another modulus
            if re.fullmatch(r"c_?[1-6]{2}", key, re.IGNORECASE) and key.upper() not in cls.model_fields:
                raise ValueError(
                    f"unknown key {key!r}; a solid is cubic or isotropic. If yours is cubic, C11, C12 and C44 give "
                    "all its other moduli. Other symmetries can't be solved"
                )
        return given

    def moduli(self) -> dict[str, Any]:
        """The moduli that are given."""
        return {key: value for key, value in self.given().items() if key not in ("misfit", "stress", "strain")}
