"""The records of domains.h5, and what tracking must remember from one to the next."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from mpi4py.util import pkl5
from numpy.typing import NDArray

from hpc_coarsen.grid.regions import region_shape
from hpc_coarsen.measure.tracking import Earlier, follow, shared_points
from hpc_coarsen.monitors.check import Finding
from hpc_coarsen.ranks.collective import agree, on_root
from hpc_coarsen.simulation.interpolated_state import InterpolatedState
from hpc_coarsen.simulation.solver import Solver
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.arrays import ArrayFile, read_region, write_array
from hpc_coarsen.storage.files.hdf5 import checksum, read_hdf5
from hpc_coarsen.storage.formats.checkpoint import Damaged, read_header
from hpc_coarsen.storage.formats.domains import GRAINS, OF_A_QUANTITY, WELL_FOLLOWED, read_domains, read_records

NO_DOMAINS = Earlier(np.empty(0, np.int64), np.empty(0, np.int64), 0.0)


class DomainRecords:
    """With `track`, each rank keeps the labels of its points in the last record. They are saved with each checkpoint,
    under the number of records so far.
    """

    def __init__(self, solver: Solver, directory: RunDirectory) -> None:
        self._solver = solver
        self._directory = directory
        self._schedule = solver.case.output.domains
        self._is_tracking = bool(self._schedule and self._schedule.track)
        self._labels: NDArray | None = None
        self._earlier = NO_DOMAINS  # on rank 0
        self._ids_used = 0  # on rank 0
        self._saved = self._last_step = 0

    def measure(self, state: InterpolatedState) -> dict[str, Any]:
        """The grains of a counted field, or else the connected regions on one side of a threshold. By default that is
        midway between the phases.
        """
        schedule = self._schedule
        equation = self._solver.equation
        case = self._solver.case
        assert schedule is not None
        name = schedule.field or state.names[0]
        threshold = schedule.threshold
        below = bool(schedule.below)
        field = self._field()
        if members := case.model.counted.get(name):
            threshold = state.half_of_largest(members)
            found, labels = state.grains(members, threshold, self._is_tracking)
        else:
            if threshold is None:
                threshold = sum(equation.wells.phases) / 2 if equation.wells and field >= 0 else state.middle(name)
            found, labels = state.domains(name, threshold, below, self._is_tracking)
        followed = {} if labels is None else self._follow(state, found, labels)
        return {"field": field, "threshold": threshold, "below": int(below), **found, **followed}

    def save(self, count: int) -> None:
        """Write the labels for a checkpoint that counts so many records, and remove those that none can need."""
        if self._labels is None or count == self._saved:
            return
        solver = self._solver
        directory = self._directory
        on_root(solver.comm, partial(directory.tracking.mkdir, exist_ok=True))
        content = ArrayFile(["label"], solver.grid.shape, self._labels.dtype, checksummed=True)
        with write_array(directory.labels(count), solver.comm, content) as write:
            write(solver.case_grid.pencils.own, self._labels)
        self._saved = count
        on_root(solver.comm, self._prune)

    def resume(self, reading: float, count: int) -> tuple[list[Mapping[str, Any]], list[str]]:
        """Take up the last of so many records, once the log has been rewound to it. Return any warning."""
        comm = self._solver.comm
        path = self._directory.labels(count)
        if not on_root(comm, partial(self._rewind, count)) or not self._is_tracking:
            return [], []
        labels = np.empty(region_shape(self._solver.case_grid.pencils.own), np.int32)
        own = self._solver.case_grid.pencils.own
        try:
            with read_hdf5(path) as file:
                read_region(file["label"], own, labels)
                found = checksum(self._solver.grid.shape, own, labels)
                expected = file.attrs["checksum"]
        except (OSError, KeyError, RuntimeError, TypeError):
            found = 0
            expected = None
        if comm.allreduce(int(comm.allreduce(found) != expected)):
            self._earlier = NO_DOMAINS
            return [], [f"{path} is missing or damaged, so each domain gets a new id from here on"]
        self._labels = labels
        self._saved = count
        self._last_step = on_root(comm, lambda: self._last_step)
        return [], []

    def _prune(self) -> None:
        """Keep the labels that a checkpoint counts on, and the last two, for which none may have been written yet."""
        needed = set()
        for path in self._directory.saved_checkpoints().values():
            with suppress(Damaged):
                header = read_header(path)
                loops = header["loop"], header["refinement"].get("trusted", {}).get("caller", {})
                needed |= {loop["outputs"]["domains"][0] for loop in loops if "domains" in loop.get("outputs", ())}
        for count, path in list(self._directory.saved_labels().items())[:-2]:
            if count not in needed:
                path.unlink()

    def _rewind(self, count: int) -> bool:
        """Remove later labels, and say whether the last record had ids."""
        table = read_records(self._directory.domains) if count else {}
        if "ids_used" not in table and not self._is_tracking:
            return False
        for path in (path for each, path in self._directory.saved_labels().items() if each > count):
            path.unlink()
        if "ids_used" not in table or table["ids_used"][-1] < 0 or not self._finds_the_same(table):
            self._ids_used = int(np.max(table.get("ids_used", 0), initial=0))
            return False
        self._ids_used = int(table["ids_used"][-1])
        self._last_step = int(table["step"][-1])
        self._remember(read_domains(self._directory.domains, count - 1))
        return True

    def _finds_the_same(self, table: Mapping[str, NDArray]) -> bool:
        """Whether the last record's domains are of the field and the side that are wanted now."""
        if self._schedule is None:
            return True
        return bool(table["field"][-1] == self._field() and table["below"][-1] == bool(self._schedule.below))

    def _field(self) -> int:
        """The index of the field whose domains are wanted, or the code for grains or for a quantity."""
        assert self._schedule is not None
        names = self._solver.equation.names
        name = self._schedule.field or names[0]
        if name in self._solver.case.model.counted:
            return GRAINS
        return names.index(name) if name in names else OF_A_QUANTITY

    def _remember(self, domains: Mapping[str, NDArray]) -> None:
        self._earlier = Earlier(domains["id"], _members(domains), self._points(domains))

    def _points(self, domains: Mapping[str, NDArray]) -> float:
        return float(np.rint(domains["volume"].sum() / np.prod(self._solver.grid.spacing)))

    def _follow(self, state: InterpolatedState, found: dict[str, Any], labels: NDArray) -> dict[str, Any]:
        comm = self._solver.comm
        followed = {}
        with agree(comm):
            shared = np.empty((0, 3), np.int64) if self._labels is None else shared_points(self._labels, labels)
        self._labels = labels
        everyone = pkl5.Intracomm(comm).gather(shared)
        with agree(comm):
            if everyone is not None:
                followed = follow(
                    self._earlier, _members(found), self._points(found), np.concatenate(everyone), self._ids_used
                )
                self._remember(found | followed)
                self._ids_used = followed["ids_used"]
        # The specks of a start's noise are nothing to follow.
        if (share := comm.bcast(followed.get("followed"))) < WELL_FOLLOWED and self._last_step:
            detail = (
                f"at t = {state.time:.4g} only {share:.0%} could be matched with the record before, so ids and events "
                "may be wrong; record them more often"
            )
            self._solver.monitor.warn(Finding("the records of domains are too far apart to follow them", detail))
        self._last_step = state.step
        return followed


def _members(domains: Mapping[str, NDArray]) -> NDArray:
    """What a domain must share with an earlier one to be the same: a grain's member and sign."""
    members = domains.get("member", np.full(len(domains["volume"]), -1))
    return 2 * members.astype(int) + (domains.get("negative", 0) == 1)
