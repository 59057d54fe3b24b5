"""A `Model` as an `Equation`."""

from __future__ import annotations

from hpc_coarsen.models import double_well
from hpc_coarsen.models.equation import Equation, Field, Span, Summary
from hpc_coarsen.models.landscape import Landscape
from hpc_coarsen.models.model import Model

NAME = "phi"


def equation_of(model: Model, name: str = NAME) -> Equation:
    mobility, linear, potential, force = model.mobility, model.linear, model.potential, model.force

    def symbols(k2: float, kx: float, ky: float, kz: float) -> tuple[float, float]:
        return mobility(k2), linear(k2)

    def local(values: tuple, x: float, y: float, z: float, t: float) -> tuple[tuple, tuple, tuple]:
        phi = values[0]
        return (force(phi),), (potential(phi),), (-phi, phi)

    def terrain(start: Summary, k2: Span) -> Landscape:
        return Landscape(model, start.ranges[0][1:], k2)

    return Equation(
        fields=(Field(name, symbols, model.amplitude),),
        local=local,
        terrain=terrain,
        units=model.units,
        tension=model.tension,
        tau_power=model.tau_power,
        wells=double_well.wells(model.units) if potential is double_well.potential else None,
        model=model,
    )
