"""What an equation supplies. A model knows nothing of steps or ranks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpc_coarsen.errors import InputError

Function = Callable[[float], float]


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
    """The gradient flow ∂φ/∂t = −M(k²) [L(k²) φ + f′(φ)] of the energy F = ∫ f(φ) + φ L φ / 2.

    The four functions take and return one number, and are compiled into the sweeps.
    """

    mobility: Function
    """M(k²) ≥ 0. The mean is conserved if M(0) = 0."""

    linear: Function
    """L(k²) ≥ 0. A negative constant belongs in the potential."""

    potential: Function
    """f(φ)."""

    force: Function
    """f′(φ)."""

    amplitude: float = 1.0
    """How far from zero φ will go. The stabiliser covers this range from the start, and more if the field does."""

    tension: float | None = None
    """σ, if the model has domains with walls between them. Domain lengths are then measured."""

    tau_power: int | None = None
    """p, if E ∼ t^(−1/p). The analytic time B/Eᵖ is then measured."""

    units: Units = field(default_factory=Units)


def sample(function: Function, points: ArrayLike) -> NDArray:
    """One of a model's functions at many points. They are written for one number, and may branch on it."""
    return np.vectorize(function, otypes=[float])(points)


def curvature(model: Model, low: float, high: float) -> float:
    """The largest f″ between two values of φ."""
    phi, h = np.linspace(low, high, 65), 1e-5 * max(1.0, abs(low), abs(high))
    with np.errstate(all="ignore"):
        return float(np.max(sample(model.force, phi + h) - sample(model.force, phi - h)) / (2 * h))


def signature(model: Model) -> list[float]:
    """The model's values at fixed points, which tell whether a resumed run still has the same equation."""
    k2, phi = [0.0, 0.013, 0.37, 1.3, 7.1], model.amplitude * np.array([-0.93, -0.31, 0.17, 0.79])
    parts = [sample(model.mobility, k2), sample(model.linear, k2), sample(model.potential, phi)]
    return np.concatenate([*parts, astuple(model.units)]).tolist()


def check_model(model: Model, largest_k2: float) -> None:
    """Refuse a model that would give wrong numbers without failing."""
    k2 = np.concatenate([[0.0], largest_k2 * np.geomspace(1e-8, 1, 200)])
    phi, h = model.amplitude * np.linspace(-0.95, 0.95, 20), 1e-5 * model.amplitude
    for name in ("mobility", "linear"):
        values = _checked_sample(model, name, k2)
        if values.min() < 0:
            hint = "; add a constant c to it and take c φ²/2 from the potential" if name == "linear" else ""
            raise InputError(f"the model's {name} is negative at k2 = {k2[values.argmin()]:.4g}{hint}")
    force = _checked_sample(model, "force", phi)
    slope = (_checked_sample(model, "potential", phi + h) - _checked_sample(model, "potential", phi - h)) / (2 * h)
    worst = np.abs(force - slope).argmax()
    if abs(force[worst] - slope[worst]) > 1e-5 * np.abs(force).max() + 1e-9:
        raise InputError(
            f"the model's force is not the derivative of its potential: at phi = {phi[worst]:.3g} the force is "
            f"{force[worst]:.6g} and the derivative {slope[worst]:.6g}"
        )


def _checked_sample(model: Model, name: str, points: NDArray) -> NDArray:
    function = getattr(model, name)
    values = np.empty(len(points))
    for i, point in enumerate(points.tolist()):
        try:
            with np.errstate(all="ignore"):
                values[i] = function(point)
        except Exception as error:
            raise InputError(f"the model's {name} fails at {point:.4g}: {type(error).__name__}: {error}") from error
        if not np.isfinite(values[i]):
            raise InputError(f"the model's {name} is not finite at {point:.4g}")
    return values
