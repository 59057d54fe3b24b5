"""What a completed case will need, and the limits beyond which it is refused."""

from __future__ import annotations

import bisect
import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from hpc_coarsen.backends.kind import BackendKind, Card, DeviceKind
from hpc_coarsen.backends.needs import ArrayNeeds
from hpc_coarsen.builders.step import StepProgram
from hpc_coarsen.case.tables.data_tables import MapTable
from hpc_coarsen.case.tables.output_table import OUTPUTS, Schedule
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.planning.equation import FROM_PYTHON, build_equation
from hpc_coarsen.planning.grids import Shape, finer_shape, ladder
from hpc_coarsen.planning.program import quantity_programs, scheme_of
from hpc_coarsen.program.graph import GridValues, Noise, Spectrum, WallSums
from hpc_coarsen.program.stages import arrays_in_transit
from hpc_coarsen.ranks.process_grid import (
    candidates,
    choose_process_grid,
    half_spectrum,
    largest_share,
    step_cost,
)

DOMAIN_BYTES, GRAIN_BYTES = 5, 22  # for each point, while they are measured
SHAPE_ARRAYS = 7  # s of grid.domain, as values and as modes, and those with which a start is continued outside it
LABEL_BYTES = 4  # and from one record to the next, if they are tracked
SLAB_POINTS = 2**20  # of a file that is resampled, which are read at a time
SLAB_BYTES = 64 * SLAB_POINTS  # with their copies
INTERPRETER_BYTES = 150 * 10**6  # Python and its libraries take 120 MB, and more on the few ranks that compile


def bytes_per_number(case: Case) -> int:
    """The size of a real number in the run's precision."""
    return 8 if case.grid.precision == "double" else 4


def states_kept(case: Case) -> int:
    """How many copies of the fields a run holds: those that a step starts from, and one for its result."""
    return scheme_of(case.scheme).order + 1


def array_needs(case: Case, program: StepProgram) -> ArrayNeeds:
    """The arrays that a run will ask its back end to hold."""
    copies = waiting_times(case)
    if case.output.spectrum is not None:  # which copies the fields while it is measured
        copies += 1
    kept = len(program.variables(Spectrum)) + len(program.variables(WallSums)) + program.work_arrays
    return ArrayNeeds(
        shape=tuple(case.grid.shape),
        itemsize=bytes_per_number(case),
        on_modes=states_kept(case) * program.arrays + copies * len(program.names) + kept,
        on_grid=len(program.variables(GridValues)),
        in_transit=(program.arrays_in_transit, *_arrays_of_quantities(case)),
        noises_on_modes=len(program.variables(Noise, slice(1, None, 2))),
    )


def memory_per_rank(
    case: Case, program: StepProgram, backend: BackendKind, process_grid: tuple[int, ...], sharing: int = 1
) -> int:
    """Bytes on the busiest rank, above the interpreter's own, if it shares memory with `sharing` − 1 others."""
    shape = tuple(case.grid.shape)
    total = backend.memory(array_needs(case, program), process_grid, sharing)
    total += _domain_bytes(case) * 2 * largest_share(shape, process_grid)  # there are two points for each mode
    maps = [each for each in case.data_tables().values() if isinstance(each, MapTable)]
    total += len(maps) * 16 * largest_share(shape, process_grid)  # as they were read, for finer grids
    if case.grid.domain is not None:
        total += SHAPE_ARRAYS * 2 * bytes_per_number(case) * largest_share(shape, process_grid)
    if any(each.resample for each in case.starts().values()) or any(each.resample for each in maps):
        total += SLAB_BYTES
    return total


def bytes_of_states(case: Case, program: StepProgram, process_grid: tuple[int, ...]) -> int:
    """The part of the busiest rank's memory that is put aside while a finer grid is tried."""
    array = 2 * bytes_per_number(case) * largest_share(tuple(case.grid.shape), process_grid)
    return states_kept(case) * program.arrays * array


def memory_with_check(
    case: Case, program: StepProgram, backend: BackendKind, process_grid: tuple[int, ...], sharing: int = 1
) -> int:
    """`memory_per_rank` at its peak, which for a run that refines is during a check of its grid."""
    own = memory_per_rank(case, program, backend, process_grid, sharing)
    if not case.grid.refine:
        return own
    finer = case.with_grid(case.grid.with_shape(finer_shape(case.grid.shape)))
    idle = own if backend.device else own - bytes_of_states(case, program, process_grid)
    return idle + backend.memory(array_needs(finer, program), process_grid, sharing)


def finest_affordable(
    case: Case, program: StepProgram, backend: BackendKind, process_grid: tuple[int, ...], ranks_on_node: int
) -> Shape | None:
    """The finest grid of a case's ladder on which a node like this one can work and make checks, if there is any."""
    room = node_memory() / ranks_on_node - INTERPRETER_BYTES
    card = backend.device.find_card() if backend.device else None

    def fits(shape: Shape) -> bool:
        rung = case.with_grid(case.grid.with_shape(shape))
        if (
            backend.device
            and card
            and device_memory_with_check(rung, program, backend.device, process_grid, card) > card.memory
        ):
            return False
        return memory_with_check(rung, program, backend, process_grid, ranks_on_node) <= room

    shapes = ladder(case.grid.shape)[:-1] or [tuple(case.grid.shape)]
    count = bisect.bisect_left(shapes, True, key=lambda shape: not fits(shape))
    return shapes[count - 1] if count else None


def device_memory_with_check(
    case: Case, program: StepProgram, device: DeviceKind, process_grid: tuple[int, ...], card: Card | None
) -> int:
    """The peak of the bytes on the busiest rank's GPU."""
    own = device.memory(array_needs(case, program), process_grid, card)
    if not case.grid.refine:
        return own
    finer = case.with_grid(case.grid.with_shape(finer_shape(case.grid.shape)))
    return (
        own
        - bytes_of_states(case, program, process_grid)
        + device.memory(array_needs(finer, program), process_grid, card)
    )


def _domain_bytes(case: Case) -> int:
    if (schedule := case.output.domains) is None:
        return 0
    measuring = GRAIN_BYTES if schedule.field in case.model.counted else DOMAIN_BYTES
    return measuring + LABEL_BYTES if schedule.track else measuring


def _arrays_of_quantities(case: Case) -> list[int]:
    """How many arrays the program of each quantity has in transit."""
    if not case.output.quantities or case.model.name == FROM_PYTHON:
        return []
    return [arrays_in_transit(each) for each in quantity_programs(case, build_equation(case, None)[1]).values()]


def waiting_times(case: Case) -> int:
    """How many states the autocorrelation keeps."""
    return len(case.output.autocorrelation.waiting) if case.output.autocorrelation else 0


def disk_bytes(case: Case, program: StepProgram) -> tuple[int, int]:
    """The sizes of one snapshot and of the largest checkpoint."""
    grid = case.grid.build()
    number = bytes_per_number(case)
    arrays = len(case.model.names) + len(case.also("fields"))
    modes = math.prod(half_spectrum(grid.shape))
    states = states_kept(case) + (states_kept(case) - 1 if case.grid.refine else 0)  # with those to go back to
    return number * arrays * grid.points, 2 * number * program.arrays * modes * states


def expected_records(case: Case, schedule: Schedule) -> float | None:
    """How many records a schedule will make, if the stop says."""
    end = getattr(case.stop, case.output.clock or "time")
    steps = case.stop.steps
    if case.scheme.dt is not None and case.scheme.dt < math.inf:
        by_time = math.inf if case.stop.time is None else case.stop.time / case.scheme.dt
        steps = min(by_time, math.inf if steps is None else steps)  # type: ignore[assignment]
        if case.output.clock == "time":
            end = steps * case.scheme.dt  # type: ignore[operator]
    if end is None and (schedule.every or schedule.per_decade):
        return None
    if schedule.wall_time or (schedule.steps and steps is None):
        return None
    records = 2.0 + len(schedule.at or ())
    if schedule.every:
        records += end / schedule.every
    if schedule.per_decade and schedule.start:
        records += schedule.per_decade * math.log10(max(end / schedule.start, 1))
    if schedule.steps and steps:
        records += steps / schedule.steps
    return records if math.isfinite(records) or case.stop.time is not None else None


def check_records(case: Case) -> None:
    """Refuse a schedule that would make too many records."""
    for name in OUTPUTS:
        schedule = getattr(case.output, name)
        records = schedule and expected_records(case, schedule.model_copy(update={"wall_time": None}))
        if records and records > (most := schedule.most_records):
            raise InputError(f"output.{name} would make {records:.3g} records, and the limit is {most:,}")


def check_memory(
    case: Case,
    program: StepProgram,
    backend: BackendKind,
    process_grid: tuple[int, ...],
    ranks_on_node: int,
    can_share: Callable[[int], bool],
    in_use: int = 0,
) -> int:
    """Refuse a run that needs more memory than a node allows, and otherwise return the bytes of a rank's arrays.

    `can_share` says if its ranks may share some bytes. Each has `in_use` for other arrays.
    """
    in_transit = (
        2 * bytes_per_number(case) * program.arrays_in_transit * largest_share(tuple(case.grid.shape), process_grid)
    )
    sharing = ranks_on_node if can_share(in_transit * ranks_on_node) else 1
    arrays = memory_per_rank(case, program, backend, process_grid, sharing)
    needed = (arrays + in_use + INTERPRETER_BYTES) * ranks_on_node
    available = node_memory()
    if needed > available:
        raise InputError(
            f"the run needs {size(needed)} of memory on a node that allows {size(available)}, of which "
            f"{size(INTERPRETER_BYTES * ranks_on_node)} is for Python itself; use more nodes, a smaller grid.shape or "
            "single precision"
        )
    return arrays


def ranks_per_member(
    case: Case,
    program: StepProgram,
    backend: BackendKind,
    members: int,
    ranks: int,
    ranks_on_node: int,
    requested: tuple[int, ...] | None,
) -> int:
    """The size of group that finishes an ensemble soonest, among those that fit in memory."""
    shape = tuple(case.grid.shape)
    if requested is not None:
        choose_process_grid(shape, min(math.prod(requested), ranks), requested)
        return math.prod(requested)
    if not backend.is_distributed:
        return 1
    sizes = [size for size in range(1, ranks + 1) if candidates(shape, size)]
    grids = {size: choose_process_grid(shape, size, None, ranks_on_node) for size in sizes}
    if backend.device:
        return _fewest_devices(case, program, backend.device, grids)
    memory = node_memory() / ranks_on_node - INTERPRETER_BYTES
    fitting = [size for size, grid in grids.items() if memory_with_check(case, program, backend, grid) <= memory]

    def duration(size: int) -> float:
        return -(-members // (ranks // size)) * step_cost(shape, grids[size], ranks_on_node)

    return min(fitting, key=duration, default=max(grids))


def _fewest_devices(case: Case, program: StepProgram, device: DeviceKind, grids: dict[int, tuple[int, ...]]) -> int:
    """The fewest ranks whose GPUs hold a run. More would spend their time on exchanges, which go through the host."""
    try:
        card = device.find_card()
    except InputError:  # a login node plans for one, and a run is refused when it begins
        return 1
    fitting = [
        size for size, grid in grids.items() if device_memory_with_check(case, program, device, grid, card) <= card.free
    ]
    return min(fitting, default=max(grids))


def node_memory() -> int:
    """The node's memory, or less where a control group limits it, as batch systems and containers do."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            if name is None:
                continue
            for parent in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{controller}{parent}/{name}").read_text()))
    return min(limits)


def size(count: float) -> str:
    """A number of bytes in words, such as "1.5 GB"."""
    power = min(int(math.log10(max(count, 1))) // 3, 6)
    return f"{count / 1000**power:.3g} {['bytes', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB'][power]}"
