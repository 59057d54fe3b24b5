"""One case for several values of a key, and a report that compares the runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hpc_coarsen.analysis.figures.sweeps import folder_name
from hpc_coarsen.analysis.pages.report import report_on
from hpc_coarsen.case.file import parse_settings, read_case
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.case.tables.values import canonical
from hpc_coarsen.errors import CoarsenError, InputError, RunError, about
from hpc_coarsen.planning.defaults import complete
from hpc_coarsen.planning.preflight import checked
from hpc_coarsen.ranks.collective import on_root
from hpc_coarsen.runner.job import Options
from hpc_coarsen.runner.launch import launch
from hpc_coarsen.runner.progress import Console
from hpc_coarsen.storage.directory import RunDirectory
from hpc_coarsen.studies.study import Study
from hpc_coarsen.summary_plot import draw_if_finished

LONGEST_NAME = 255  # bytes, on most file systems


def read_cases(path: str, settings: Sequence[str], key: str, values: Sequence[str]) -> dict[str, Case]:
    """The case for each value, by the name of its directory. All are checked before any is run."""
    fixed = parse_settings(settings)
    cases = {}
    if "=" in key:
        raise InputError(f"a sweep takes a key and then its values, as in initial.mean 0 0.2 0.4, not {key!r}")
    if canonical(key) in map(canonical, fixed):
        raise InputError(f"{key} is swept, and given by --set as well")
    for value in values:
        name = folder_name(key, value)
        if name in cases:
            raise InputError(f"two values would share the directory {name}")
        if len(name.encode(errors="replace")) > LONGEST_NAME:
            raise InputError(f"{name[:60]}… is too long for the name of a directory")
        with about(f"{key}={value}"):
            cases[name] = read_case(path, {**fixed, **parse_settings([f"{key}={value}"])})
            checked(cases[name])
    return cases


def run(study: Study, cases: dict[str, Case]) -> None:
    """Run each case of a sweep, and write the report. A value whose run fails does not hold up the others."""
    if on_root(study.comm, RunDirectory(study.directory).record.exists):
        raise InputError(f"{study.directory} is a run, and a sweep needs a folder for its runs; choose another with -o")
    failures = []
    waiting = dict(cases)
    sizes = {name: (complete(case)[0].grid, case.ensemble) for name, case in cases.items()}
    while waiting:  # those of one size together
        first = sizes[next(iter(waiting))]
        alike = [name for name in waiting if sizes[name] == first]
        failures += _side_by_side(study, {name: waiting.pop(name) for name in alike})
    on_root(study.comm, lambda: _report(study.directory, study.console))
    if failures:
        kind = InputError if all(isinstance(each, InputError) for each in failures) else RunError
        raise kind(f"{len(failures)} of {len(cases)} runs failed: " + "; ".join(map(str, failures)))


def _side_by_side(study: Study, cases: dict[str, Case]) -> list[CoarsenError]:
    failures = []
    reason = None
    with study.groups(next(iter(cases.values())), list(cases)) as (comm, names):
        for name in names:
            console = Console(comm.rank == 0, prefix=f"{name}: ")
            directory = study.directory / name
            own = replace(console, quiet=len(names) < len(cases))  # progress from several at once would be a jumble
            try:
                record = launch(cases[name], directory, comm, study.watch, own, Options(begun=study.watch.elapsed()))
            except CoarsenError as error:
                console.say(f"failed: {error}")
                if console.is_root:
                    failures.append(type(error)(f"{name}: {error}"))
                continue
            draw_if_finished(cases[name], directory, record, own)
            if own.quiet:
                console.say(f"{record['status']} after {record['steps']} steps")
            if record["status"] != "finished":
                reason = record["reason"]
                break
    study.stop_if(reason)
    return [failure for each in study.comm.allgather(failures) for failure in each]


def _report(directory: Path, console: Console) -> None:
    """The runs are safe, so trouble here is only a warning."""
    try:
        path, findings = report_on([directory])
    except (CoarsenError, OSError) as error:
        console.warn(f"no report was written: {error}")
    else:
        console.say("\n".join([*findings, str(path)]))
