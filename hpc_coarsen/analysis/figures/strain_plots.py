"""The plots of a run with a strain. Each draws one or more runs on the axes it is given, and says whether it could."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes

from hpc_coarsen.analysis.figures import plots
from hpc_coarsen.analysis.figures.canvas import legend
from hpc_coarsen.analysis.fits import strain
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import with_unit
from hpc_coarsen.models.summary import ELASTIC_ENERGY


def energies(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the elastic energy density and the one that it competes with."""
    for colour, (run, label) in enumerate(zip(runs, plots.labels(runs), strict=True)):
        if run.case.model.elasticity and run.series and (shown := run.series["time"] > 0).sum() > 1:
            curves = {"-": ("elastic", run.series[ELASTIC_ENERGY]), "--": strain.other_energy(run)}
            for style, (name, values) in curves.items():
                time = run.series["time"][shown]
                axes.semilogx(time, values[shown], f"C{colour % 10}{style}", label=_of(label, name))
    return _finished(axes, runs, with_unit("energy density", "energy", runs))


def alignment(axes: Axes, runs: Sequence[RunReader]) -> bool:
    """Plot the interfaces' alignment against time."""
    for colour, (run, label) in enumerate(zip(runs, plots.labels(runs), strict=True)):
        if run.case.model.elasticity and run.spectrum and (shown := run.spectrum["time"] > 0).sum() > 1:
            for fold, style in ((4, ".-"), (2, ".--")):
                time = run.spectrum["time"][shown]
                values = strain.alignment(run, fold)[shown]
                axes.semilogx(time, values, f"C{colour % 10}{style}", label=_of(label, f"⟨cos {fold}θ⟩"))
    axes.set_ylim(-1, 1)
    return _finished(axes, runs, "alignment")


def _of(run: str | None, name: str) -> str:
    return f"{run}: {name}" if run else name


def _finished(axes: Axes, runs: Sequence[RunReader], label: str) -> bool:
    axes.set(xlabel=with_unit("t", "time", runs), ylabel=label)
    legend(axes)
    return bool(axes.lines)
