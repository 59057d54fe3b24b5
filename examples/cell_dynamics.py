"""The cell dynamical system of Oono and Puri (1987), for a conserved field:

    I = A tanh φ − φ + D (⟨⟨φ⟩⟩ − φ),    φ ← φ + I − ⟨⟨I⟩⟩

⟨⟨·⟩⟩ averages the neighbours. With the isotropic stencil's weights, 1/5 for the nearest and 1/20 for the diagonal ones,
⟨⟨φ⟩⟩ − φ = 0.3 ∇²φ, and the map is an Euler step of 1. (Oono and Puri's own weights are 1/6 and 1/12.)
"""

import math

from hpc_coarsen import Model


def cell_dynamics(A=1.3, D=0.5):
    return Model(
        mobility=lambda k2: 0.3 * k2,
        linear=lambda k2: 0.3 * D * k2,
        potential=lambda phi: phi**2 / 2 - A * math.log(math.cosh(phi)),
        force=lambda phi: phi - A * math.tanh(phi),
    )
