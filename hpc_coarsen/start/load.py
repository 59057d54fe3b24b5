"""Putting the start into a state, in the model's units."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hpc_coarsen.backends.interface import Backend, Source, StateModes
from hpc_coarsen.backends.natural_order import set_mean, truncate
from hpc_coarsen.grid.uniform_noise import uniform_noise
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.mechanics.vector_modes import length_unit
from hpc_coarsen.models.model import Units
from hpc_coarsen.ranks.collective import agree
from hpc_coarsen.start.doubts import Doubts
from hpc_coarsen.start.sources import CaseSources, Start, add_source, add_values, python_source
from hpc_coarsen.start.velocity import set_velocity

if TYPE_CHECKING:
    from hpc_coarsen.start.file_starts import FileStarts


def load_start(
    case_source: CaseSources,
    starts: Mapping[str, Start],
    equation: Equation,
    backend: Backend,
    state: StateModes,
    doubts: Doubts,
) -> None:
    """Fill a state with the start. Each field gets its values, noise with no mean of its own on top, and then the mean
    that the case asks for. Waves that the equation leaves out are taken away.
    """
    pencils = backend.pencils
    case = case_source.case
    grid = case.grid.build()
    units = equation.units
    files = None
    if any(initial.file is not None for initial in case.starts().values()):
        from hpc_coarsen.start.file_starts import FileStarts  # most runs need none of the readers

        files = FileStarts(case, equation, backend, doubts)

    for index, (name, initial) in enumerate(case.starts().items()):
        modes = state[index]
        if files and initial.file is not None:
            files.add_field(name, modes)
        elif initial.has_source:
            with agree(pencils.comm):
                is_given = name in starts
                source = python_source(starts[name], grid, pencils.own) if is_given else case_source(name)
            add_source(source, backend, modes, units)
        if initial.mean is not None:
            mean = (initial.mean - units.offset) / units.field
        elif pencils.holds_mean:
            mean = backend.mean(modes)
        if initial.amplitude:
            noise = partial(uniform_noise, initial.seed or 0, grid.shape, field=index)
            add_values(noise, backend, modes, Units(field=units.field / initial.amplitude))
        if pencils.holds_mean:
            with np.errstate(over="ignore"):
                set_mean(backend, modes, mean)

    if equation.flow and equation.flow.density and (sources := _velocity_sources(case_source, files)):
        unit = equation.flow.velocity_unit * length_unit(pencils.grid.spacing)
        set_velocity(sources, unit, backend, [state[equation.arrays.index(name)] for name in equation.flow.stored])
    with np.errstate(invalid="ignore"):
        for modes in state:
            truncate(backend, modes, equation.cutoffs)


def add_drawn_fields(
    sources: CaseSources, equation: Equation, backend: Backend, state: StateModes, sign: float, keeps_means: bool
) -> None:
    """Add to a state, or take from it, the part of the start that any grid can draw for itself: expressions, grains and
    droplets. Noise and arrays belong to the case's own grid. A mean that the case asks for is left as it is, and so
    are the others if it `keeps_means`.
    """
    case = sources.case
    units = equation.units
    for modes, (name, initial) in zip(state, case.starts().items(), strict=False):
        if initial.expression is None and not initial.is_generated:
            continue
        mean = backend.mean(modes) if backend.pencils.holds_mean else 0.0
        with agree(backend.pencils.comm):
            source = sources(name)
        add_source(source, backend, modes, Units(units.offset, sign * units.field))
        if (keeps_means or initial.mean is not None) and backend.pencils.holds_mean:
            set_mean(backend, modes, mean)
        truncate(backend, modes, equation.cutoffs)


def _velocity_sources(sources: CaseSources, files: FileStarts | None) -> list[Source]:
    """A source for each component of the velocity that the case gives, or else of that in its file, if any."""
    if sources.case.initial.velocity is not None:
        return sources.velocity()
    return files.velocity() if files else []
