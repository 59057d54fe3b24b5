"""Saving a run to a checkpoint, and finding the newest good one to continue from."""

from __future__ import annotations

import tomllib
from dataclasses import asdict
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.case.file import case_text
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.regions import Region
from hpc_coarsen.outputs.ageing import NEAR
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.runner.goal import shortfall
from hpc_coarsen.runner.job import FREE_ON_RESUME, Job, differences, output_changes
from hpc_coarsen.runner.upgrade import reads_start_otherwise
from hpc_coarsen.simulation.refinement.refiner import Refiner
from hpc_coarsen.simulation.refinement.shelf import Shelf
from hpc_coarsen.simulation.solver import Solver
from hpc_coarsen.storage.formats.checkpoint import Damaged, Stored, read_header, read_states, write_checkpoint
from hpc_coarsen.version import __version__


def save(job: Job, refiner: Refiner, loop: dict[str, Any], inside_step: bool) -> None:
    """Write a checkpoint, and remove those that are no longer needed. `loop` is the loop's own state. A run that ends
    inside a step keeps the state that interpolating needs.
    """
    solver = refiner.solver
    stepper = solver.stepper
    state = solver.now
    directory = job.directory
    header = {
        "step": state.step,
        "time": state.time,
        "case": case_text(job.case),
        "units": asdict(job.equation.units),
        "fields": job.equation.names,
        "stepper": stepper.save(),
        "monitor": solver.monitor.save(),
        "loop": loop,
        "refinement": refiner.save(),
    }
    states = stepper.history.states[: min(stepper.order + inside_step, len(stepper.history.levels))]
    by_field: dict[str, list[Stored]] = {}
    for i, name in enumerate(job.equation.arrays):
        by_field[name] = [state[i] for state in states]
        if refiner.trusted:
            shelf = refiner.trusted.states
            by_field[name] += [partial(shelf.get, index, i) for index in range(shelf.states)]
    on_root(job.comm, lambda: directory.checkpoints.mkdir(exist_ok=True))
    write_checkpoint(directory.checkpoint(state.step), header, solver.backend, by_field)
    on_root(job.comm, partial(directory.prune_checkpoints, state.step))


def restore(job: Job, refiner: Refiner) -> dict[str, Any] | None:
    """Load the newest good checkpoint and return the loop's state, or None if there is no checkpoint."""
    paths = on_root(job.comm, lambda: list(job.directory.saved_checkpoints().values()))
    damaged: dict[Path, Damaged] = {}
    for path in reversed(paths):
        try:
            header = on_root(job.comm, lambda: read_header(path))  # noqa: B023
            _check(job, path, header)
            refiner.use_grid(header["shape"])
            trusted = _read_states(job, refiner, path, header)
        except Damaged as error:
            damaged[path] = error
            continue
        refiner.solver.stepper.restore(header["stepper"])
        refiner.solver.monitor.restore(header.get("monitor", {}))
        refiner.restore(header["refinement"], trusted, header["loop"])
        for bad, cause in damaged.items():
            job.warn(f"{cause}; continuing from {path.name}")
            on_root(job.comm, lambda: bad.replace(bad.with_suffix(".damaged")))  # noqa: B023
        return header["loop"]
    if damaged:
        raise InputError(
            f"no checkpoint can be read ({damaged[paths[-1]]}); restore one, or remove {job.directory.checkpoints} "
            "to begin again"
        )
    return None


def _read_states(job: Job, refiner: Refiner, path: Path, header: dict[str, Any]) -> Shelf | None:
    """Fill the solver's states, and return those that the run may go back to, which follow them in the file."""
    backend = refiner.solver.backend
    history = refiner.solver.stepper.history

    def read(first: int, count: int) -> None:
        history.release()  # the file may hold fewer states than an earlier read has filled
        history.allocate(backend)
        for i, name in enumerate(job.equation.arrays):
            read_states(path, header, backend, name, [state[i] for state in history.states[:count]], first)

    trusted = header["refinement"].get("trusted", {}).get("states", 0)
    own = len(header["checksums"][job.equation.names[0]]) - trusted
    shelf = None
    if trusted and refiner.is_on:
        read(own, trusted)
        shelf = Shelf.of(backend, history.states[:trusted], refiner.folder)
    read(0, own)
    return shelf


def refuse_to_lose_records(job: Job, record: dict[str, Any], stored: Case | None, step: int | None) -> None:
    """Refuse to go back, to the checkpoint of a `step` or with none to the start, unless this job will make again the
    records that it drops. Those that a killed or failed job made after its last checkpoint were never final.
    """
    if stored is None or record.get("steps", 0) <= (step or 0):
        return
    if step is not None and record["status"] not in ("finished", "stopped"):
        return
    causes = [*_goals_behind(stored, job.case, record), *output_changes(stored, job.case)]
    if step is None and record.get("output_has_changed"):
        causes.append("an earlier resume changed [output]")
    if causes:
        raise InputError(
            f"{job.directory.path} has no checkpoint of its last step, and going back would delete records that this "
            f"job would not make again: {causes[0]}. Restore the checkpoint, or run the case into another directory"
        )


def start_can_change(job: Job, record: dict[str, Any]) -> bool:
    """Whether the same case could now mean another start, and that could be told."""
    if bool(record) and on_root(job.comm, lambda: reads_start_otherwise(record, job.case)):
        return bool(job.problem.starts)
    files = [Path(start.file) for start in job.case.starts().values() if start.file is not None]
    return bool(job.problem.starts) or (
        bool(files) and not job.options.resuming and on_root(job.comm, lambda: all(file.exists() for file in files))
    )


def begin(job: Job, solver: Solver, record: dict[str, Any], can_change: bool) -> dict[str, Any]:
    """Load the start, and return the record with what tells it from others. If the directory has a run from another
    start, that must be neither passed off as this nor lost.
    """
    solver.begin()
    rounding = 1e-10 if job.case.grid.precision == "double" else 1e-5
    origin = solver.stepper.origin._replace(statistics={}).flat()  # the statistics differ between versions
    found = _fingerprint(solver) if can_change else []
    first = 0 if record.get("begun_by") == __version__ else 1  # and so may the energy, which comes first
    stored = record.get("origin", origin)[first : len(origin)]
    is_same = np.allclose(stored, origin[first:], rtol=rounding, atol=rounding / 100)
    if not is_same or (found and not np.allclose(record.get("start_fingerprint") or found, found, 0, rounding)):
        raise InputError(f"{job.directory.path} holds a run from a different starting field; choose another directory")
    return {"origin": solver.stepper.origin.flat(), **record, **({"start_fingerprint": found} if found else {})}


def _fingerprint(solver: Solver) -> list[float]:
    """Each field's sum with irregular weights, over its size. Unlike E and the range, it changes if the field is moved,
    turned or mirrored.
    """
    weights = [np.cos(np.arange(n) ** 2 % 1009 * (axis + 2.0) ** 0.5) for axis, n in enumerate(solver.grid.shape)]
    state = solver.now
    sums = np.zeros(len(solver.equation.fields))

    def add(region: Region, fields: list[NDArray]) -> None:
        weight = reduce(np.multiply.outer, [each[part] for each, part in zip(weights, region, strict=True)])
        sums[:] += [np.vdot(weight, values) for values in fields]

    state.visit(add)
    sizes = [each.size or 1.0 for each in state.ranges()]
    return (solver.comm.allreduce(sums) / sizes / solver.grid.points**0.5).tolist()


def _check(job: Job, path: Path, header: dict[str, Any]) -> None:
    stored = Case(**tomllib.loads(header["case"]))
    if changed := differences(stored, job.case, FREE_ON_RESUME):
        raise InputError(f"{path} is from a different case: {changed[0]}")
    if behind := _goals_behind(stored, job.case, header["loop"]["reached"]):
        raise InputError(behind[0])
    before, now = (case.output.autocorrelation for case in (stored, job.case))
    for waiting in set(now.waiting if now else ()) - set(before.waiting if before else ()):
        reached = header["loop"]["reached"][job.case.output.clock or "time"]
        if waiting < reached * (1 - NEAR) and not on_root(job.comm, job.directory.waiting_state(waiting).exists):
            raise InputError(f"the waiting time {waiting:g} is behind the run, which has reached {reached:g}")


def _goals_behind(stored: Case, case: Case, reached: dict[str, Any]) -> list[str]:
    """A sentence for each new goal that the run has passed."""
    return [
        f"stop.{key} = {goal:g} is behind the run, which has reached {reached[key]:g}"
        for key, goal in case.stop.goals().items()
        if goal != getattr(stored.stop, key) and reached.get(key) is not None and shortfall(key, reached[key], goal) < 0
    ]
