"""The two-time correlation: the fields are kept at each waiting time, and compared with those at later times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial

import numpy as np

from hpc_coarsen.backends.interface import StateModes
from hpc_coarsen.case.file import case_text
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.simulation.interpolated_state import InterpolatedState
from hpc_coarsen.simulation.solver import SAME, Solver
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.formats.checkpoint import Damaged, read_header, read_states, write_checkpoint
from hpc_coarsen.storage.formats.rows import read_rows
from hpc_coarsen.storage.names import of_field

NEAR = 4 * SAME  # a schedule may serve a mark at a reading that is this close to it


class Ageing:
    """The measurement of C(t, t_w), which keeps the state of each waiting time t_w.

    A kept state is written once, before its first row. So the rows that a checkpoint counts say which are valid.
    """

    def __init__(self, solver: Solver, directory: RunDirectory) -> None:
        schedule = solver.case.output.autocorrelation
        self._solver = solver
        self._directory = directory
        self._clock = solver.case.output.clock or "time"
        self._coming = list(schedule.waiting) if schedule else []
        self._kept: dict[float, StateModes] = {}
        self._latest: dict[float, float] = {}  # by waiting time, the reading of its last row

    def resume(self, reading: float, count: int) -> tuple[list[Mapping[str, float]], list[str]]:
        """Load the kept states, once the log has been rewound to this clock reading. Return the rows of a waiting time
        that is this very reading, and any warnings.
        """
        self._latest = on_root(self._solver.comm, self._recorded)
        warnings = []
        for waiting in [each for each in self._coming if each in self._latest or each < reading * (1 - NEAR)]:
            self._coming.remove(waiting)
            try:
                if waiting not in self._latest:
                    raise Damaged(f"the run is at {reading:g} already")
                self._kept[waiting] = self._load(waiting)
            except Damaged as error:
                warnings.append(f"the autocorrelation goes on without the waiting time {waiting:g}: {error}")
        if not self._is_due(reading):
            return [], warnings
        return self.rows(self._solver.state_at(self._clock, reading), only_new=True), warnings

    def rows(self, state: InterpolatedState, only_new: bool = False) -> list[Mapping[str, float]]:
        """A row of C for each waiting time that has passed. The state is kept if it is at a waiting time itself."""
        reading = getattr(state, self._clock)
        names = state.names
        while self._is_due(reading):
            waiting = self._coming.pop(0)
            self._kept[waiting] = state.modes()
            self._save(waiting, state)
        due = [each for each in sorted(self._kept) if each not in self._latest or not only_new]
        due = [each for each in due if reading > self._latest.get(each, -np.inf)]
        self._latest.update(dict.fromkeys(due, reading))
        values = state.covariances([self._kept[each] for each in due]) if due else ()
        return [
            {
                "time": state.time,
                "waiting": waiting,
                **{of_field("C", name, names): value for name, value in zip(names, row, strict=True)},
                **{self._clock: reading},
            }
            for waiting, row in zip(due, values, strict=True)
        ]

    def _is_due(self, reading: float) -> bool:
        return bool(self._coming) and self._coming[0] <= reading * (1 + NEAR)

    def _recorded(self) -> dict[float, float]:
        path = self._directory.autocorrelation
        table = read_rows(path) if path.exists() else {}
        return dict(zip(*(table.get(name, np.empty(0)).tolist() for name in ("waiting", self._clock)), strict=True))

    def _save(self, waiting: float, state: InterpolatedState) -> None:
        solver = self._solver
        header = {"step": state.step, "time": state.time, "case": case_text(solver.case)}
        states = {name: [modes] for name, modes in zip(state.names, self._kept[waiting], strict=True)}
        on_root(solver.comm, partial(self._directory.waiting.mkdir, exist_ok=True))
        path = self._directory.waiting_state(waiting)
        write_checkpoint(path, {**header, "units": asdict(solver.equation.units)}, solver.case_grid.backend, states)

    def _load(self, waiting: float) -> StateModes:
        solver = self._solver
        path = self._directory.waiting_state(waiting)
        if not on_root(solver.comm, path.exists):
            raise Damaged(f"{path} has been removed")
        header = on_root(solver.comm, partial(read_header, path))
        modes = solver.case_grid.backend.zeros(len(solver.equation.names))
        for name, spectrum in zip(solver.equation.names, modes, strict=True):
            read_states(path, header, solver.case_grid.backend, name, [spectrum])
        return modes
