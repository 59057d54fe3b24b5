"""One job's work on a run directory: what it was asked, whether it may, and what it leaves in run.json."""

from __future__ import annotations

import platform
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

import h5py
import mpi4py
import mpi4py_fft
import numpy as np
from mpi4py import MPI

from hpc_coarsen.backends.kind import BackendKind
from hpc_coarsen.case.file import case_text, read_case
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import CoarsenError, InputError
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.model import Model, signature
from hpc_coarsen.models.stiffness.potential import PotentialStiffness
from hpc_coarsen.models.stiffness.scales import Derived, derive, user_tension
from hpc_coarsen.models.stiffness_estimate import StiffnessEstimate
from hpc_coarsen.outputs.measurement import Measurement
from hpc_coarsen.outputs.registry import refuse_foreign_files
from hpc_coarsen.planning.cautions import cautions, merged
from hpc_coarsen.planning.equation import FROM_PYTHON
from hpc_coarsen.ranks.collective import agree, count_nodes, on_root
from hpc_coarsen.runner.case_data import keep_data, refuse_foreign_data
from hpc_coarsen.runner.interrupts import Interrupts
from hpc_coarsen.runner.progress import Console
from hpc_coarsen.runner.upgrade import FIRST_VERSION, signature_points
from hpc_coarsen.simulation.problem import Problem
from hpc_coarsen.start.sources import Starts
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.storage.files.atomic import write_atomically
from hpc_coarsen.version import __version__

# What may differ between a job and the run that it continues. A model file is judged by what it computes.
ALWAYS_FREE = ("stop.wall_time", "stop.despite", "model.file")
FREE_ON_RESUME = (*ALWAYS_FREE, "stop", "output", "ensemble", "grid.refine")


@dataclass(frozen=True)
class Options:
    """What the caller may add to a case."""

    resuming: bool = False
    overwrite: bool = False
    start: Starts | None = None
    model: Model | None = None
    measurements: Sequence[Measurement] = ()
    process_grid: tuple[int, ...] | None = None
    backend: str | None = None  # its name; by default, as the environment says
    begun: float = 0.0  # on the watch


@dataclass(frozen=True)
class Job:
    """One launch of the program on a run directory. A run may take many."""

    problem: Problem
    directory: RunDirectory
    comm: MPI.Intracomm
    console: Console
    interrupts: Interrupts
    options: Options
    backend: BackendKind
    warnings: list[str] = field(default_factory=list)  # that it has given, other than the solver's

    @property
    def case(self) -> Case:
        """The case, with its defaults."""
        return self.problem.case

    @property
    def equation(self) -> Equation:
        """The case's equation."""
        return self.problem.equation

    def warn(self, warning: str) -> None:
        """Print a warning, and keep it for run.json. Call it on every rank."""
        self.console.warn(warning)
        self.warnings.append(warning)

    @contextmanager
    def claim(self) -> Iterator[tuple[dict[str, Any], Case | None]]:
        """Lock the directory, and yield its record and case so far. Mark a run that fails as failed."""
        with ExitStack() as held:
            with agree(self.comm):
                if self.comm.rank == 0:
                    held.enter_context(self.directory.claimed())
            found = on_root(self.comm, self._inspect)
            try:
                yield found
            except Exception as error:
                if self.comm.rank == 0 and (self.directory.find_record() or {}) != found[0]:  # this job had begun
                    mark_failed(self.directory, error)
                raise

    def lasting_facts(self, record: dict[str, Any], estimate: StiffnessEstimate | None) -> dict[str, Any]:
        """What every record of this job says, given the last record of the job before."""
        equation = self.equation
        derived = derive(self.equation, estimate)
        points = estimate.sample_points() if isinstance(estimate, PotentialStiffness) else {"k2": [], "phi": []}
        return {
            "jobs": record.get("jobs", 0) + 1,
            "backend": self.backend.name,
            "ranks": self.comm.size,
            "nodes": count_nodes(self.comm),
            "model": {
                "fields": equation.names,
                "conserved": equation.fields[0].is_conserved,
                "tension": user_tension(equation),
                "phases": equation.wells and equation.wells.phases,
                **({"flow": equation.flow.in_user_units(equation.units.length)} if equation.flow else {}),
                "even": [name for name, members in self.case.model.counted.items() if equation.is_even_in(members)],
                "tau_power": equation.tau_power,
                "units": asdict(equation.units),
                "scales": derived and {"length": derived.length, "time": derived.time, "resolved": derived.resolved},
                "least_mobility": derived and derived.least_mobility,
                "signature": equation.model and np.nan_to_num(signature(equation.model, **points)).tolist(),
                "signature_points": points,
            },
            "warnings": record.get("warnings", []),
            "optional_outputs": sorted({*record.get("optional_outputs", ()), *self.case.output.optional}),
            "meanings": {**record.get("meanings", {}), **_meanings(self.case)},
            "output_has_changed": record.get("output_has_changed", False),
            "start_fingerprint": record.get("start_fingerprint"),
            "versions": versions(),
            "begun_by": record.get("begun_by", FIRST_VERSION if "status" in record else __version__),
        }

    def write_record(self, status: str, reason: str, **facts: Any) -> dict[str, Any]:
        """Write run.json, and return what it holds. Collective."""
        updated = datetime.now(UTC).isoformat(timespec="seconds")
        record = {"status": status, "reason": reason, "updated": updated, **facts}
        record["warnings"] = merged([*self.warnings, *facts["warnings"]])
        on_root(self.comm, lambda: self.directory.write_record(record))
        return record

    def announce(self, derived: Derived | None) -> None:
        """Print the equation's scales, and the warnings that are known before the first step."""
        if derived is not None:
            self.console.say(f"derived scales: {derived}")
        for caution in cautions(self.case, derived):
            self.warn(caution)

    def write_case(self) -> None:
        """Write case.toml, and before it the copy of its data. They must come after run.json, which marks the directory
        as a run's.
        """
        keep_data(self.problem, self.directory, self.comm)
        on_root(self.comm, lambda: write_atomically(self.directory.case, case_text(self.case)))

    def _inspect(self) -> tuple[dict[str, Any], Case | None]:
        record = self.directory.find_record() or {}
        stored = read_case(self.directory.case) if record and self.directory.case.exists() else None
        if stored is not None:
            self._refuse_changes(stored)
        refuse_foreign_data(self.case, self.directory)
        ours = record.get("optional_outputs", ())
        for name in sorted(set(self.case.output.optional) - set(ours)):
            refuse_foreign_files(self.directory, name)
        for key, meaning in _meanings(self.case).items():
            if (before := record.get("meanings", {}).get(key, meaning)) != meaning:
                advice = "give the new one another name" if "quantities" in key else "it can't change"
                raise InputError(f"{self.directory.path} has records for which {key} is {before}; {advice}")
        has_waited = "autocorrelation" in ours and self.directory.waiting.exists()
        if stored is not None and stored.output.clock != self.case.output.clock and has_waited:
            raise InputError(f"{self.directory.path} has waiting times by its clock, so output.clock can't change")
        if stored is not None and (model := self._own_model()):
            values = np.nan_to_num(signature(model, **signature_points(record["model"], model)))
            if not np.allclose(record["model"]["signature"], values, rtol=1e-10, atol=1e-300):
                raise InputError(f"the model's equation is not the one that {self.directory.path} was run with")
        if self.directory.stop_file.exists() and not self.is_done(record, stored):
            raise InputError(f"{self.directory.stop_file} asks this run to stay stopped; remove it to go on")
        return record, stored

    def _own_model(self) -> Model | None:
        """The model if it is code, so that the case does not say what it computes."""
        return self.equation.model if self.case.model.file is not None or self.case.model.name == FROM_PYTHON else None

    def is_done(self, record: dict[str, Any], stored: Case | None) -> bool:
        """Whether the directory holds a finished run of this very case."""
        return record.get("status") == "finished" and stored is not None and not differences(stored, self.case)

    def _refuse_changes(self, stored: Case) -> None:
        path = self.directory.path
        if fixed := differences(stored, self.case, FREE_ON_RESUME):
            advice = "choose another directory, or from Python replace the run with overwrite=True"
            if self.options.resuming:
                advice = "resume may change only [stop], [output] and grid.refine"
            raise InputError(f"{path} holds a different case: {fixed[0]}; {advice}")
        if (changed := differences(stored, self.case)) and not self.options.resuming:
            raise InputError(f"{path} holds a different case: {changed[0]}; to change that, use resume --set")
        before = stored.ensemble.members
        now = self.case.ensemble.members
        if now < before or before == 1 < now:
            raise InputError(
                f"{path} holds {f'{before} members' if before > 1 else 'a single run'}, and can't have {now}"
            )


def _meanings(case: Case) -> dict[str, str]:
    """The keys of [output] that say what a column means, and so must stay as they are once it has records."""
    output = case.output
    found = {f"output.quantities.{name}": "".join(text.split()) for name, text in (output.quantities or {}).items()}
    for name, key in (("profiles", "along"), ("spectrum", "size"), ("spectrum", "largest_k")):
        if schedule := getattr(output, name):
            found[f"output.{name}.{key}"] = str(getattr(schedule, key) or "unset")
    return found


def differences(stored: Case, case: Case, free: Sequence[str] = ALWAYS_FREE) -> list[str]:
    """A sentence for each key in which two cases differ, other than the `free` keys and tables."""
    theirs, ours = (_flat(each) for each in (stored, case))
    return [
        f"{key} is {theirs.get(key, 'unset')} there and {ours.get(key, 'unset')} here"
        for key in {**theirs, **ours}
        if theirs.get(key) != ours.get(key) and key not in free and key.partition(".")[0] not in free
    ]


def output_changes(stored: Case, case: Case) -> list[str]:
    """The `differences` in what is recorded."""
    free = [key for key in FREE_ON_RESUME if key != "output"]
    return differences(stored, case, (*free, "output.checkpoint", "output.picture"))


def _flat(case: Case) -> dict[str, Any]:
    flat = {f"{name}.{key}": value for name, table in case.given().items() for key, value in table.items()}
    grid = case.grid.build()
    boundary = ["no-flux" if axis in grid.walls else "periodic" for axis in range(grid.dimension)]
    flat.setdefault("grid.refine", False)  # which a run of an earlier release lacks
    return {**flat, "grid.spacing": grid.spacing, "grid.boundary": boundary, "the order of fields": case.model.names}


def mark_failed(directory: RunDirectory, error: BaseException) -> None:
    """Say in run.json that the run has failed, if that can be done: the disk may be the trouble."""
    with suppress(OSError, CoarsenError):
        record = directory.find_record()
        if record is not None and record["status"] == "running":
            directory.write_record({**record, "status": "failed", "reason": str(error) or type(error).__name__})


def versions() -> dict[str, str]:
    """The versions of this program and of the libraries that its results depend on."""
    return {
        "hpc_coarsen": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "mpi4py": mpi4py.__version__,
        "mpi4py_fft": mpi4py_fft.__version__,
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0").split()),
        "h5py": h5py.__version__,
        "hdf5": h5py.version.hdf5_version + (" (parallel)" if h5py.get_config().mpi else " (serial)"),
    }
