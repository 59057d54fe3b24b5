"""The arrays and the numbers through which a program knows a domain.

Space is weighted by ψ, which is 1 inside and next to 0 outside. A state holds v = s φ, where s = √(ψ / ⟨ψ⟩).
"""

from __future__ import annotations

import numpy as np

from hpc_coarsen.formulas.tree import Map, Solved, Tree, Variable
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.summary import Statistic
from hpc_coarsen.program.graph import Spectrum

OUTSIDE = 1e-4  # ψ far from the domain
WEIGHT = Solved("domain")  # ψ, as users name it
EDGE = "domain"  # its edge, as one more side

# The names of maps, in the model's units. No parameter can have them.
ROOT = "s of the domain"
BENDING = "∇²s / s of the domain"
SLOPES = tuple(f"∂s/∂{axis} / s of the domain" for axis in "xyz")
# And of two in the user's units.
AREA = "|∇ψ| / ψ of the domain"  # the edge's area per volume
CONTACT = "that area over the gap to a held value"
NAMES = (ROOT, BENDING, *SLOPES, AREA, CONTACT)

ROOT_MODES = Spectrum(ROOT)
VOLUME = Variable("⟨ψ⟩")  # the domain's share of the box
MOST_BENDING = Variable("the largest ∇²s / s")

MEAN = "the mean over the domain"  # the kind of a `Statistic` for each field
QUADRATIC = Statistic("the mean of φ Λ φ over the domain")


def domain_map(name: str, inverse_lengths: int, box: Box) -> Tree:
    """The tree of one of the maps, whose unit is some power of an inverse length. Estimates take it as 0, which all
    but s are away from the edge.
    """
    size = max(box.spacing) ** -inverse_lengths
    return (Map(name, np.zeros((1,) * box.dimension), box.lengths, (0.0, size)), *"xyz"[: box.dimension])
