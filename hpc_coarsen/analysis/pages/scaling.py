"""The table and the plot of a strong-scaling test: one case, run on different numbers of ranks."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from hpc_coarsen.analysis.figures.canvas import legend, panels
from hpc_coarsen.analysis.pages.page import Page
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.errors import InputError, counted
from hpc_coarsen.ranks.process_grid import times

HEADER = [
    "Ranks",
    "Nodes",
    "Process grid",
    "ms per step",
    "Speed-up",
    "Core-hours per 10⁴ steps",
    "In exchanges",
    "Efficiency",
]


class Timing(NamedTuple):
    """The time of a step on some number of ranks."""

    ranks: int
    nodes: int | str
    process_grid: str
    seconds: float  # of a step
    exchange: float  # its share of that


def write_scaling(directory: Path) -> str:
    """Write scaling.html for the finished runs in a directory. Those that failed, as for lack of memory, are named and
    left out.
    """
    folders = sorted(path for path in directory.iterdir() if (path / "run.json").exists()) if directory.is_dir() else []
    runs = [RunReader(folder) for folder in folders]
    finished = [run for run in runs if run.status == "finished" and run.info["steps"]]
    if not finished:
        raise InputError(f"{directory} holds no finished runs; it should have one folder for each number of ranks")
    case = finished[0].case
    for run in finished:
        if any(getattr(run.case, table) != getattr(case, table) for table in ("model", "grid", "scheme")):
            raise InputError(f"{run.path} has another model, grid or scheme than {finished[0].path}")
        if "members" in run.info or run.info["jobs"] > 1:
            raise InputError(f"{run.path} is an ensemble or was resumed, so its time is not that of one set of ranks")
    timings = sorted(map(_timing, finished), key=lambda timing: timing.ranks)

    page = Page(directory / "scaling.html", "Strong scaling of hpc_coarsen")
    base = timings[0]
    page.paragraph(
        f"{case.model.name} on {times(tuple(case.grid.shape))} points, in {case.grid.precision} precision, with the "
        f"{case.scheme.name} scheme. Times are means over all steps, without start-up and output. Speed-up and "
        f"efficiency are against {counted(base.ranks, 'rank')}."
    )
    page.table(HEADER, [_row(timing, base) for timing in timings])
    for run in (run for run in runs if run not in finished):
        page.warning(f"{run.path} is left out: it is {run.status}, after {run.info['steps']} steps")
    page.figure("scaling", _figure(timings), "The time of a step against the ranks. Each point has its efficiency.")
    page.save()
    return f"{page.text()}\n\n{page.path}\n{directory / 'figures' / 'scaling.pdf'}"


def _timing(run: RunReader) -> Timing:
    info = run.info
    exchange = info["timings"]["exchange"]
    attempts = info["steps"] + info["rejected_steps"]
    total = max(exchange + info["timings"]["sweeps"], 1e-4)  # the last digit that is stored
    return Timing(
        info["ranks"], info.get("nodes", "?"), times(info["process_grid"]), total / attempts, exchange / total
    )


def _efficiency(timing: Timing, base: Timing) -> str:
    return f"{base.seconds * base.ranks / (timing.seconds * timing.ranks):.0%}"


def _row(timing: Timing, base: Timing) -> list[object]:
    figures = (1000 * timing.seconds, base.seconds / timing.seconds, 1e4 * timing.seconds * timing.ranks / 3600)
    return [
        *timing[:3],
        *(f"{float(f'{each:.3g}'):g}" for each in figures),
        f"{timing.exchange:.0%}",
        _efficiency(timing, base),
    ]


def _figure(timings: Sequence[Timing]) -> Figure:
    figure, (axes,) = panels(1, size=(6, 4.2))
    base = timings[0]
    ranks = [timing.ranks for timing in timings]
    axes.loglog(ranks, [1000 * timing.seconds for timing in timings], "o-", label="measured")
    axes.loglog(ranks, [1000 * base.seconds * base.ranks / n for n in ranks], "k--", lw=1, label="ideal")
    for timing in timings:
        point = (timing.ranks, 1000 * timing.seconds)
        axes.annotate(_efficiency(timing, base), point, xytext=(4, 5), textcoords="offset points", fontsize=8)
    axes.set(xlabel="MPI ranks", ylabel="time of a step  [ms]")
    axes.set_xticks(ranks, [str(n) for n in ranks])
    axes.margins(0.1)
    legend(axes)
    return figure
