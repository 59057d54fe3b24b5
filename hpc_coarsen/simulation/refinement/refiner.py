"""Holding a run's solver on its working grid, checking that grid, and going back to refine it."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from hpc_coarsen.backends.kind import BackendKind
from hpc_coarsen.errors import InputError, Spoilt
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness.scales import derive
from hpc_coarsen.planning.cautions import COARSEST_SPACING
from hpc_coarsen.planning.grids import MOST_REFINEMENT, Shape, ladder
from hpc_coarsen.planning.limits import finest_affordable
from hpc_coarsen.planning.table_ranges import check_waves
from hpc_coarsen.ranks.collective import on_root, ranks_on_node
from hpc_coarsen.ranks.process_grid import times
from hpc_coarsen.simulation.problem import Problem
from hpc_coarsen.simulation.refinement.disagreement import (
    SMOOTH,
    disagreement,
    distance_between,
    error_of_solved,
    texture_of,
)
from hpc_coarsen.simulation.refinement.shelf import Shelf
from hpc_coarsen.simulation.refinement.timing import CheckTiming
from hpc_coarsen.simulation.solver import Solver

REHEARSED = 6  # steps. The stiff waves settle in the first two
LONGEST_STEP = 0.05  # of the time so far, in a rehearsal. A field that the grid holds fast takes far longer ones
STEP_SHARES = (1, 1 / 4, 1 / 16)  # tried in turn. A run may take one step that is too long to be stable, but not six
SPEED_PER_TOLERANCE = 30.0  # the share by which two grids' speeds may differ, over the tolerance
LEAST_SHARE = 1e-3  # beside a wall the error falls only as the square of the spacing, so less would take huge grids
ROUGH = 0.03  # of the squared gradient in short waves. Both grids may then hold an interface fast, and so agree
SOLVED_SHARE = 0.25  # of that, by which a solved field may be off. Its error is in all that it drives
FURTHER = 1.1  # times as far as before, which a run that broke down must get for a finer grid to have helped


class Trusted(NamedTuple):
    """The last state that passed a check, to which the run may go back."""

    states: Shelf
    saved: dict[str, Any]  # what `Solver.save` gave
    caller: dict[str, Any]  # what the caller needs to go back with it


class Fault(NamedTuple):
    """What a check has found."""

    words: str  # empty if the grid will do
    is_unstable: bool = False  # the rehearsal's step may be to blame instead


class GridTooCoarse(Spoilt):
    """The grid is too coarse, or can't be checked, and no finer one can be had. The present state is worth keeping."""


class Refiner:
    """A problem on the grid that it needs. `solver` is replaced when the grid changes. Every call is collective.

    Call `step` and `check_if_due` in turn, and at last `may_end`. If any says no, call `refine`, and go on from the
    state that it goes back to. With grid.refine = false none ever does. Large copies of the states go to files in
    `folder`.
    """

    def __init__(
        self,
        problem: Problem,
        comm: MPI.Intracomm,
        process_grid: tuple[int, ...] | None,
        backend_kind: BackendKind,
        earlier: Mapping[str, Any] | None = None,
        folder: Path | None = None,
    ) -> None:
        self.solver = Solver(problem, comm, process_grid, backend_kind, earlier)
        self.is_on = problem.case.grid.refine
        self.folder = folder
        self._backend_kind = backend_kind
        self.trusted: Trusted | None = None
        self.grids: list[dict[str, Any]] = [{"shape": list(self.solver.shape), "time": 0.0}]
        """Each working grid so far, with the time from which it was used."""
        self._finer: Solver | None = None  # whose states are held only during a check
        self._timing = CheckTiming()
        self._reaches = [0.0] * len(problem.equation.fields)  # of each field, in the trusted state
        self._broke_at = 0.0  # the time of the last breakdown that was blamed on the grid
        self._limit = max(SPEED_PER_TOLERANCE * (problem.case.scheme.tolerance or 0.0), LEAST_SHARE)
        self._finding = ""  # why the last check failed

    def finest_grid(self) -> Shape:
        """The finest grid that the run's memory allows. It is bad input if that does not even allow a first check."""
        solver = self.solver
        neighbours = solver.comm.allreduce(ranks_on_node(solver.comm), MPI.MAX)
        given = solver.case, solver.stepper.evaluator.program, self._backend_kind, solver.pencils.process_grid
        if shape := on_root(solver.comm, lambda: finest_affordable(*given, neighbours)):
            return shape
        raise InputError(
            "the run fits in memory, but the checks of its grid do not; --dry-run says how much they need. Use more "
            "nodes, or hold the grid as it is with grid.refine = false"
        )

    def settle_start(self) -> None:
        """Trust the start that the solver has loaded. If the grid is known to be too coarse for it, refine at once."""
        if not self.is_on:
            return
        self.trust({})
        derived = derive(self.solver.equation, self.solver.stepper.estimate)
        if derived and derived.resolved:
            lengths = self.solver.grid.lengths
            for shape in ladder(self.solver.shape):
                if all(
                    n == 1 or side / n <= COARSEST_SPACING * derived.resolved
                    for side, n in zip(lengths, shape, strict=True)
                ):
                    break
            if shape != self.solver.shape:
                self._go_back(self._solver_on(shape), was_seen=False)
        self._timing.begin(self.solver)

    def trust(self, caller: Mapping[str, Any], states: Shelf | None = None) -> None:
        """Take the present state as the one to go back to. `states` are copies of the solver's, if there are any."""
        stepper = self.solver.stepper
        count = min(stepper.order, len(stepper.history.levels))
        states = states or Shelf.of(self.solver.backend, stepper.history.states[:count], self.folder)
        states.keep(count)
        self.trusted = Trusted(states, _frozen(self.solver.save()), _frozen(caller))

    def step(self) -> bool:
        """Take a step. If the run breaks down instead, return False if its grid is to blame, and otherwise raise."""
        try:
            self.solver.step()
        except Spoilt:
            if self.is_on and not self._is_blameless():
                return False
            raise
        return True

    def check_if_due(self, caller: Callable[[], Mapping[str, Any]]) -> bool:
        """Check the grid if it is time to, and say whether it will do. `caller` gives what is to be kept with a state
        that passes.
        """
        if not self.is_on:
            return True
        if self.solver.monitor.stop():
            return self._is_blameless()
        if not self._timing.is_due(self.solver):
            return True
        present = self._shelve()
        if not self._passes(present):
            return False
        self._timing.passed(self.solver)
        self._reaches = self._reaches_to(present, 0)
        self.trust(caller(), present)
        return True

    def may_end(self) -> bool:
        """Make a last check, if anything has happened since the one before. If it passes, nothing is changed."""
        return not (self.is_on and self._timing.has_moved_on(self.solver)) or self._passes(self._shelve())

    def may_pause(self, steps: int) -> bool:
        """As `may_end`, for a caller who has asked for so many steps and may go on. Short calls seldom get a check."""
        return not (self.is_on and self._timing.is_worth_a_look(self.solver, steps)) or self.may_end()

    def refine(self) -> tuple[dict[str, Any], str]:
        """Go back to the trusted state, on the next finer grid. Return what the caller gave with it, and a line that
        says what has happened.
        """
        assert self.trusted is not None
        units = self.solver.equation.units
        failed_at = self.solver.stepper.history.levels[0].time
        old = times(self.solver.shape)
        finer = self._finer_solver()
        try:
            check_waves(finer.equation, self.solver.case.grid.with_shape(finer.shape).build())
        except InputError as error:
            raise Spoilt(f"the run needs {times(finer.shape)} points, as {self._finding}, but {error}") from None
        self._go_back(finer)
        self._timing.failed(failed_at, finer)
        spacing = max(finer.pencils.grid.spacing[: finer.grid.dimension]) * units.length
        return self.trusted.caller, (
            f"at t = {failed_at * units.time:.4g}, {old} points are too few: {self._finding}. Going back to "
            f"t = {self.grids[-1]['time']:.4g}, with {times(finer.shape)} (spacing {spacing:.3g})"
        )

    def use_grid(self, shape: Sequence[int]) -> None:
        """Replace the solver by an empty one on another working grid, for a checkpoint to fill."""
        if tuple(shape) != self.solver.shape:
            self._replace_solver(self._solver_on(tuple(shape)))

    def save(self) -> dict[str, Any]:
        """What a checkpoint must hold, besides the solver and the trusted states."""
        saved: dict[str, Any] = {"grids": self.grids}
        if self.trusted:
            states, solver, caller = self.trusted
            saved["trusted"] = {"states": states.states, "solver": solver, "caller": caller}
            saved |= {"timing": self._timing.save(), "broke_at": self._broke_at, "reaches": self._reaches}
        return saved

    def restore(self, saved: Mapping[str, Any], trusted_states: Shelf | None, caller: Mapping[str, Any]) -> None:
        """Take up what `save` gave, once the solver has been restored. A run that was not checked is trusted as it is,
        with what the `caller` has now.
        """
        self.grids = saved.get("grids", self.grids)
        if self.is_on and trusted_states is not None:
            self.trusted = Trusted(trusted_states, saved["trusted"]["solver"], saved["trusted"]["caller"])
            self._timing.restore(saved["timing"])
            self._broke_at = saved["broke_at"]
            self._reaches = saved["reaches"]
        elif self.is_on:
            self._timing.begin(self.solver)
            self._reaches = [each.path for each in self.solver.stepper.meter.records]
            self.trust(caller)

    def close(self) -> None:
        """Free the solvers and the copies."""
        self.trusted = None
        for solver in (self.solver, self._finer):
            if solver:
                solver.close()

    def _shelve(self) -> Shelf:
        return Shelf.of(self.solver.backend, self.solver.stepper.history.states, self.folder)

    def _is_blameless(self) -> bool:
        """Whether a breakdown is no fault of the grid. It is none if the last finer grid got hardly any further."""
        time = self.solver.stepper.history.levels[0].time
        if time < FURTHER * self._broke_at or self._passes(self._shelve()):
            return True
        self._broke_at = time
        return False

    def _passes(self, present: Shelf) -> bool:
        """Whether the working grid is fine enough for the motion from the `present` states, which are put back."""
        solver = self.solver
        history = solver.stepper.history
        time, dt, _ = history.levels[0]
        dt = min(dt, LONGEST_STEP * time) or LONGEST_STEP * solver.stepper.estimate.scales.time
        self._timing.note_look(solver)
        for share in STEP_SHARES:
            try:
                coarse = self._rehearse(solver, share * dt)
                history.release()
                self._finding, is_unstable = self._fault(coarse, present, share * dt)
            finally:
                if self._finer:
                    self._finer.stepper.history.release()
                history.allocate(solver.backend)
                present.put_back(solver.backend, history.states)
            if not is_unstable:
                break
        return not self._finding

    def _rehearse(self, solver: Solver, dt: float) -> Shelf | None:
        """Take the next steps, which spoils a solver's states. It is None if they are not finite."""
        compared = _compared(solver.equation)
        shelf = Shelf(solver.backend, len(compared), self.folder)
        for count, state in enumerate(solver.stepper.rehearse(REHEARSED, dt), start=1):
            if count % 2 == 0:
                shelf.add(solver.backend, [state[solver.equation.arrays.index(name)] for name in compared])
        return shelf if shelf.states == REHEARSED // 2 else None

    def _fault(self, coarse: Shelf | None, present: Shelf, dt: float) -> Fault:
        """What is wrong with the working grid, if anything."""
        solver = self.solver
        names = solver.equation.names
        finer = self._finer_solver()
        for name, share in zip(names, solver.monitor.short_shares, strict=True):
            if share > ROUGH:
                return Fault(f"{share:.0%} of the squared gradient of {name} is in the shortest waves")
        if coarse is None:  # it is about to break down, and only a rough field points to the grid
            textures = [texture_of(present, 0, field) for field in range(len(names))]
            is_rough = any(each.short_share > SMOOTH for each in textures)
            return Fault("the shortest waves are growing" if is_rough else "")

        finer.take_over(solver, present.state, _frozen(solver.save()))
        before = finer.backend.transforms
        fine = self._rehearse(finer, dt)
        solver.stepper.count_transforms(finer.backend.transforms - before)
        finer.stepper.history.release()
        if fine is None:
            return Fault("the next steps fail on a finer grid", is_unstable=True)
        reaches = self._reaches_to(coarse, 2)
        span = 2 * dt / (solver.stepper.history.levels[0].time + REHEARSED * dt)
        (share, is_unstable), name = max(
            (disagreement(coarse, fine, field, span, reaches[field], solver.equation), name)
            for field, name in enumerate(names)
        )
        if share > self._limit:
            return Fault(f"the motion of {name} differs by {100 * min(share, 9.99):.3g}% on a finer grid", is_unstable)
        for array, name in list(enumerate(_compared(solver.equation)))[len(names) :]:
            if (share := error_of_solved(coarse, fine, array)) > SOLVED_SHARE * self._limit:
                return Fault(f"{name} is off by about {100 * min(share, 9.99):.2g}%")
        return Fault("")

    def _reaches_to(self, shelf: Shelf, state: int) -> list[float]:
        """How far each field has moved in the run, by the time of a state on a shelf.

        The straight distances from each trusted state to the next are added in squares. Unlike the length of its path,
        that hardly grows while a field goes to and fro.
        """
        assert self.trusted is not None
        return [
            math.hypot(reach, distance_between(self.trusted.states, shelf, state, field))
            for field, reach in enumerate(self._reaches)
        ]

    def _finer_solver(self) -> Solver:
        if self._finer is None:
            shapes = ladder(self.solver.grid.shape)
            finer = [shape for shape in shapes if math.prod(shape) > math.prod(self.solver.shape)]
            if not finer:
                raise GridTooCoarse(
                    f"no grid resolves this equation: at t = {self.solver.now.time:.4g} it still needs more than "
                    f"{times(self.solver.shape)} points, which is {MOST_REFINEMENT} times as fine as its first grid. "
                    "Its solution may be singular, or its units may not be those of the box. To go on as it is, set "
                    "grid.refine = false"
                )
            self._finer = self._solver_on(finer[0])
        return self._finer

    def _solver_on(self, shape: Shape) -> Solver:
        try:
            solver = self.solver.on_grid(shape)
        except InputError as error:
            raise GridTooCoarse(
                f"at t = {self.solver.now.time:.4g} the run needs a grid of {times(shape)} points, to check its own "
                f"or to go on, and can't have it: {error}. Resume it on more nodes, or without the check by setting "
                "grid.refine = false"
            ) from None
        return solver

    def _go_back(self, finer: Solver, was_seen: bool = True) -> None:
        """Put the trusted state on a finer grid, and work there."""
        assert self.trusted is not None
        states, saved, caller = self.trusted
        old = self.solver
        if saved["is_start"]:
            states.put_back(old.backend, old.stepper.history.states)
            finer.start_as(old, _frozen(saved), keeps_means=was_seen)
        else:
            old.stepper.history.release()
            finer.take_over(old, states.state, _frozen(saved))
            finer.narrow_edge()
        finer.stepper.count_transforms(old.stepper.transforms - finer.stepper.transforms)
        self._replace_solver(finer)
        time = finer.now.time
        self.grids = [*(each for each in self.grids if each["time"] < time), {"shape": list(finer.shape), "time": time}]
        self.trust(caller)

    def _replace_solver(self, solver: Solver) -> None:
        for old in (self.solver, self._finer):
            if old and old is not solver:
                old.close()
        self.solver = solver
        self._finer = None


def _compared(equation: Equation) -> list[str]:
    """The arrays that a check compares. A solved field that is found at each point is as good as its inputs."""
    return [
        *equation.names,
        *(name for block in equation.solved_blocks if not block.is_pointwise for name in block.names),
    ]


def _frozen(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A deep copy, as a checkpoint would give it back."""
    return json.loads(json.dumps(saved))
