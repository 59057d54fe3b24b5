"""The commands that never start MPI."""

from __future__ import annotations

import argparse
import os
import shlex
import sys
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from hpc_coarsen.backends.choice import choose_backend
from hpc_coarsen.case.file import parse_settings, read_case
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.case.tables.values import canonical
from hpc_coarsen.cli import example
from hpc_coarsen.errors import FINISHED, counted
from hpc_coarsen.models.stiffness.scales import derive
from hpc_coarsen.planning import limits
from hpc_coarsen.planning.cautions import cautions, unused_keys
from hpc_coarsen.planning.devices import describe_need
from hpc_coarsen.planning.explanation import explanation
from hpc_coarsen.planning.initial_estimates import expected_stiffness
from hpc_coarsen.planning.preflight import checked
from hpc_coarsen.planning.program import program_of
from hpc_coarsen.ranks.launcher import launcher_size
from hpc_coarsen.ranks.process_grid import choose_process_grid, times
from hpc_coarsen.runner.progress import Console, describe_case, describe_timings
from hpc_coarsen.storage.directory import RunDirectory


def default_directory(options: argparse.Namespace, case: Case) -> Path:
    """Where a run goes: the directory that was asked for, or runs/ and the name of the case file or model."""
    name = Path(options.case).stem if options.case else canonical(case.model.name).replace("_", "-")
    return Path(options.output or Path("runs", name))


def _dry_run(options: argparse.Namespace) -> int:
    backend = choose_backend(options.backend)
    given = read_case(options.case, parse_settings(options.set))
    case, equation = checked(given)
    derived = derive(equation, expected_stiffness(case, equation))
    program = program_of(case, equation)
    members = case.ensemble.members
    ranks = options.ranks or launcher_size()
    cores = os.cpu_count() or 1  # nodes are taken to be like this one
    if members > 1:
        ranks = limits.ranks_per_member(case, program, backend, members, ranks, min(ranks, cores), options.process_grid)
    backend.check_ranks(ranks)
    if backend.device:
        backend.device.check_case(case.grid.shape, program.stages)
    shape = tuple(case.grid.shape)
    process_grid = choose_process_grid(shape, ranks, options.process_grid, cores)
    memory = limits.memory_with_check(case, program, backend, process_grid, sharing=cores)
    held = limits.memory_per_rank(case, program, backend, process_grid, sharing=cores)
    without = f" ({limits.size(held)} with grid.refine = false)" if case.grid.refine else ""
    snapshot, checkpoint = limits.disk_bytes(case, program)
    count = limits.expected_records(case, case.output.fields) if case.output.fields else 0
    kept = 3 * checkpoint + limits.waiting_times(case) * snapshot
    total = "" if count is None else f"; at most {limits.size(members * (count * snapshot + kept))} in all"
    if total and (case.output.domains or case.output.frames):
        total += ", besides domains and frames"
    block = [-(-n // p) for n, p in zip(shape, (*process_grid, 1), strict=False)]

    print(describe_case(case))
    _print_rows(
        **explanation(case, equation),
        directory=str(default_directory(options, case)),
        scales=str(derived or "they depend on the starting field, and are found when the run begins"),
        stages="\n".join(program.description()),
        decomposition=f"{counted(ranks, 'rank')}{' per member' if members > 1 else ''}, process grid "
        f"{times(process_grid)}, at most {times(tuple(block))} points each",
        memory=f"{limits.size(memory)} per rank{without}, and about {limits.size(limits.INTERPRETER_BYTES)} for Python",
        **({"GPU": describe_need(case, program, backend.device, process_grid)} if backend.device else {}),
        disk=f"{limits.size(snapshot)} per snapshot, up to {limits.size(checkpoint)} per checkpoint{total}",
    )
    for caution in [*unused_keys(given), *cautions(case, derived)]:
        Console(is_root=True).warn(caution)
    if (memory + limits.INTERPRETER_BYTES) * ranks > limits.node_memory():
        Console(is_root=True).warn(f"that is more than this node's {limits.size(limits.node_memory())} of memory")
    return FINISHED


def _status(options: argparse.Namespace) -> int:
    directory = RunDirectory(options.directory)
    record = directory.read_record()
    rows = {"status": record["status"] + (f": {record['reason']}" if record["reason"] else "")}
    if not directory.case.exists():  # its first job has not got that far
        if record["status"] != "running":
            rows["to continue"] = "repeat the command that began the run"
        _print_rows(**rows)
        return FINISHED
    rows["case"] = describe_case(read_case(directory.case))
    if "members" in record:
        found = [directory.member(index).find_record() for index in range(record["members"])]
        counts = Counter(member["status"] if member else "not begun" for member in found)
        rows["members"] = ", ".join(f"{count} {status}" for status, count in counts.items())
        rows["progress"] = f"about {sum(member['progress'] for member in found if member) / len(found):.0%}"
    else:
        readings = ", ".join(f"{key} = {record[key]:.6g}" for key in ("time", "tau", "energy") if record.get(key))
        rows["progress"] = f"about {record['progress']:.0%}: step {record['steps']}, {readings}"
        rows["checkpoint"] = "none"
        for step, path in list(directory.saved_checkpoints().items())[-1:]:
            written = datetime.fromtimestamp(path.stat().st_mtime, UTC).isoformat(timespec="seconds")
            rows["checkpoint"] = f"step {step}, written {written}"
    if record.get("warnings"):
        rows["warnings"] = "\n".join(record["warnings"])
    rows["time used"] = f"{describe_timings(record)} in {counted(record['jobs'], 'job')}"
    rows["updated"] = record["updated"]
    if record["status"] in ("stopped", "killed"):
        rows["to continue"] = f"hpc-coarsen resume {shlex.quote(options.directory)}"
    _print_rows(**rows)
    return FINISHED


def _report(options: argparse.Namespace) -> int:
    from hpc_coarsen.analysis.pages.report import report_on

    path, findings = report_on([Path(directory) for directory in options.directories])
    print(*findings, path, sep="\n")
    return FINISHED


def _plot(options: argparse.Namespace) -> int:
    from hpc_coarsen.analysis.figures.chosen import PlotOptions, write_plot

    choice = PlotOptions(*(getattr(options, name) for name in PlotOptions._fields))
    print(write_plot([Path(directory) for directory in options.directories], choice))
    return FINISHED


def _movie(options: argparse.Namespace) -> int:
    from hpc_coarsen.analysis.pages.movie import write_movie

    line, warnings = write_movie(Path(options.directory), options.output, options.fps, options.field)
    for warning in warnings:
        Console(is_root=True).warn(warning)
    print(line)
    return FINISHED


def _export(options: argparse.Namespace) -> int:
    from hpc_coarsen.storage.formats.export import export_snapshots

    print(export_snapshots(RunDirectory(options.directory)))
    return FINISHED


def _example(options: argparse.Namespace) -> int:
    text = example.listing() if options.name is None else example.text_of(options.name)
    sys.stdout.buffer.write(text.encode(errors="surrogateescape"))  # TOML is UTF-8, whatever the terminal is
    return FINISHED


def _compare(options: argparse.Namespace) -> int:
    from hpc_coarsen.analysis.pages.comparison_page import write_comparison

    print(write_comparison(Path(options.directory), Path(options.reference)))
    return FINISHED


def _scaling(options: argparse.Namespace) -> int:
    from hpc_coarsen.analysis.pages.scaling import write_scaling

    print(write_scaling(Path(options.directory)))
    return FINISHED


def _print_rows(**rows: str) -> None:
    indent = 1 + max(14, *map(len, rows))
    for name, text in rows.items():
        print(f"{name:<{indent}}" + text.replace("\n", "\n" + " " * indent))


COMMANDS: dict[str, Callable[[argparse.Namespace], int]] = {
    "run": _dry_run,
    "status": _status,
    "report": _report,
    "plot": _plot,
    "movie": _movie,
    "export": _export,
    "example": _example,
    "compare": _compare,
    "scaling": _scaling,
}
