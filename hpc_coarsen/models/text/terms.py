"""An equation as it was written: trees in the user's units, which name only the fields, x, y, z and t, or the
wavenumbers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hpc_coarsen.formulas.tree import Tree
from hpc_coarsen.models.mechanics.elasticity import Elasticity
from hpc_coarsen.models.mechanics.flow import Flow


class WrittenField(NamedTuple):
    """One field's terms."""

    name: str
    key: str  # of its table, for messages
    is_conserved: bool
    mobility: Mapping[str, tuple[Tree, ...]]  # by the field whose μ it multiplies: for all axes, or for each. No 0s
    kappa: float
    linear: Tree
    source: Tree
    fluxes: Mapping[str, Tree]  # by side
    values: Mapping[str, Tree]
    is_solved: bool = False  # it then has no mobility, and its source is what it makes 0
    guess: Tree | None = None

    @property
    def source_key(self) -> str:
        """The key that gave its `source`."""
        return f"{self.key}.{'solve' if self.is_solved else 'source'}"

    @property
    def mobilities(self) -> list[Tree]:
        """Every entry of its mobility."""
        return [each for by_axis in self.mobility.values() for each in by_axis]

    @property
    def plain_mobility(self) -> float | None:
        """The mobility, if it is just one number above 0."""
        match self.mobilities:
            case [float(number)] if self.name in self.mobility:
                return number
        return None


class Written(NamedTuple):
    """The whole equation."""

    energy: Tree
    fields: tuple[WrittenField, ...]  # those that are stepped come first
    wall_energies: Mapping[str, Tree]  # by side
    contact_angles: Mapping[str, float]
    hints: Sequence[float] = ()  # values of φ at which to look for a double well
    temperature: Tree = 0.0
    flow: Flow | None = None
    elasticity: Elasticity | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all the fields."""
        return tuple(field.name for field in self.fields)

    @property
    def stepped(self) -> tuple[WrittenField, ...]:
        """The fields that are not solved for."""
        return tuple(field for field in self.fields if not field.is_solved)

    @property
    def is_noisy(self) -> bool:
        """Whether it has thermal noise."""
        return self.temperature != 0
