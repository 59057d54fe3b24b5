"""Diblock copolymers (Ohta and Kawasaki, 1986): ∂φ/∂t = ∇²(φ³ − φ − ∇²φ) − α (φ − mean φ).

The bond between the blocks costs α / k², which stops coarsening at a finite period.
"""

from hpc_coarsen import Model


def ohta_kawasaki(alpha=0.02):
    return Model(
        mobility=lambda k2: k2,
        linear=lambda k2: k2 + alpha / k2 if k2 > 0 else 0.0,
        potential=lambda phi: (phi**2 - 1) ** 2 / 4,
        force=lambda phi: phi**3 - phi,
    )
