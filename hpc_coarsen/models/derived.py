"""The scales that follow from a model's parameters, in the user's units."""

from __future__ import annotations

from typing import NamedTuple

from hpc_coarsen.models.landscape import Landscape
from hpc_coarsen.models.model import Model


class Derived(NamedTuple):
    length: float
    time: float
    tension: float | None

    def __str__(self) -> str:
        tension = "" if self.tension is None else f", tension {self.tension:.4g}"
        return f"length {self.length:.4g}, time {self.time:.4g}{tension}"


def derive(model: Model, landscape: Landscape | None) -> Derived | None:
    if landscape is None:
        return None
    units, scales = model.units, landscape.scales
    return Derived(scales.length * units.length, scales.time * units.time, user_tension(model))


def user_tension(model: Model) -> float | None:
    return model.tension and model.tension * model.units.energy * model.units.length
