"""The arrays and the numbers through which a program knows a domain.

Space is weighted by ψ, which is 1 inside and next to 0 outside. A state holds v = s φ, where s = √(ψ / ⟨ψ⟩).
"""

from __future__ import annotations

import numpy as np

from hpc_coarsen.formulas.tree import WAVE, Map, Solved, Tree, Variable, apply
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.summary import Statistic
from hpc_coarsen.program.graph import WAVEVECTOR, Spectrum

OUTSIDE = 1e-4  # ψ far from the domain
WEIGHT = Solved("domain")  # ψ, as users name it
EDGE = "domain"  # its edge, as one more side
STENCIL = "double"  # changes no value, and marks a function of the wave as a stencil at a wall of the box

# The names of maps, in the model's units. No parameter can have them.
ROOT = "s of the domain"
SMOOTH_ROOT = "that s after `smoothing`"
BENDING = "∇²s / s of the domain"
SLOPES = tuple(f"∂s/∂{axis} / s of the domain" for axis in "xyz")
SOLID = "the friction of the solid around the domain, over the viscosity"
# And of two in the user's units.
AREA = "|∇ψ| / ψ of the domain"  # the edge's area per volume
CONTACT = "that area over the gap to a held value"
NAMES = (ROOT, SMOOTH_ROOT, BENDING, *SLOPES, SOLID, AREA, CONTACT)

ROOT_MODES = Spectrum(ROOT)
VOLUME = Variable("⟨ψ⟩")  # the domain's share of the box
MOST_BENDING = Variable("the largest ∇²s / s")
AREA_PER_VOLUME = Variable("the domain's area of edge per volume")
# What the wave and the bending are to a uniform field.
UNIFORM_WAVE: dict[Variable, Tree] = dict.fromkeys([*WAVEVECTOR, MOST_BENDING], 0.0)

MEAN = "the mean over the domain"  # the kind of a `Statistic` for each field
QUADRATIC = Statistic("the mean of φ Λ φ over the domain")


def domain_map(name: str, inverse_lengths: int, box: Box) -> Tree:
    """The tree of one of the maps, whose unit is some power of an inverse length. Estimates take it as 0, which all
    but s are away from the edge.
    """
    size = max(box.spacing) ** -inverse_lengths
    return (Map(name, np.zeros((1,) * box.dimension), box.lengths, (0.0, size)), *"xyz"[: box.dimension])


def smoothing(box: Box) -> Tree:
    """The multiplier of the stencil (1, 2, 1) / 4 along each axis, which takes away the shortest waves."""
    cosines = (apply("cos", apply("*", h / 2, k)) for h, k in zip(box.spacing, WAVE[1:], strict=False))
    return apply("^", apply("*", 1.0, *cosines), 2.0)
