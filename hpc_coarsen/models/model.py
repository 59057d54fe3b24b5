"""What an equation supplies. A model knows nothing of steps or ranks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import Formula, Opaque

Function = Callable[[float], float]
# The usual mobilities and linear operator, as functions of k².
ONE = Formula(("k2",), 1.0)
K2 = Formula(("k2",), "k2")


@dataclass(frozen=True)
class Units:
    """The user's units in terms of the model's: the user's field is `offset + field × φ`, and so on."""

    offset: float = 0.0
    field: float = 1.0
    length: float = 1.0
    time: float = 1.0
    energy: float = 1.0  # of the energy density


@dataclass(frozen=True, kw_only=True)
class Model:
    """The relaxation ∂φ/∂t = −M(k²) [Λ(k²) φ + f′(φ)] of the energy F = ∫ f(φ) + φ Λ φ / 2.

    The four functions take and return one number, and are compiled into the sweeps.
    """

    mobility: Function
    """M(k²) ≥ 0. The mean is conserved if M(0) = 0."""

    linear: Function
    """Λ(k²) ≥ 0. A negative constant belongs in the potential."""

    potential: Function
    """f(φ)."""

    force: Function
    """f′(φ)."""

    amplitude: float = 1.0
    """The size of φ, to within a factor of ten or so. It sets how finely f is explored."""

    tension: float | None = None
    """σ, if the model has domains with interfaces between them. Domain lengths are then measured."""

    tau_power: int | None = None
    """p, if E ∼ t^(−1/p). The analytic time B/Eᵖ is then measured."""

    units: Units = field(default_factory=Units)


@dataclass(frozen=True, kw_only=True)
class ScaledModel(Model):
    """A model whose length and time are 1, and whose field goes to ±amplitude."""

    energies: tuple[float, float] = (0.0, 0.0)
    """f in its two phases."""


def values_of(function: Function, points: ArrayLike) -> NDArray:
    """One of a model's functions at some points, with NaN where it fails."""
    points = np.asarray(points, float)
    if isinstance(function, Formula):
        return np.broadcast_to(function(points), points.shape)
    return Opaque(function)(points)


def signature(model: Model, k2: Sequence[float], phi: Sequence[float]) -> NDArray:
    """The model's values at some points, which tell whether a resumed run still has the same equation."""
    parts = [values_of(model.mobility, k2), values_of(model.linear, k2), values_of(model.potential, phi)]
    return np.concatenate([*parts, astuple(model.units)])


def check_model(model: Model, largest_k2: float) -> None:
    """Refuse a model that would give wrong numbers without failing. `PotentialStiffness` checks f, where the field
    goes.
    """
    for name in ("amplitude", "tension", "tau_power"):
        value = getattr(model, name)
        if (value is not None or name == "amplitude") and not (np.isscalar(value) and 0 < value < math.inf):  # type: ignore[operator]
            raise InputError(f"the model's {name} should be a positive number, not {value!r}")
    k2 = np.concatenate([[0.0], largest_k2 * np.geomspace(1e-8, 1, 200)])
    for name in ("mobility", "linear"):
        values = checked_sample(model, name, k2)
        if values.min() < 0:
            hint = "; add a constant c to it and take c φ²/2 from the potential" if name == "linear" else ""
            raise InputError(f"the model's {name} is negative at k2 = {k2[values.argmin()]:.4g}{hint}")


def checked_sample(model: Model, name: str, points: NDArray) -> NDArray:
    """One of a model's functions at some points. It is an error if it fails at any."""
    function = getattr(model, name)
    values = values_of(function, points)
    for point in points[~np.isfinite(values)].tolist():
        try:
            with np.errstate(all="ignore"):
                float(function(point))
        except Exception as error:
            raise InputError(f"the model's {name} fails at {point:.4g}: {type(error).__name__}: {error}") from error
        raise InputError(f"the model's {name} is not finite at {point:.4g}")
    return values
