"""The picture that ends a run: the field, E(t) and S(k)."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from hpc_coarsen.analysis.figures import pictures, plots
from hpc_coarsen.analysis.figures.canvas import panels, png, save_all
from hpc_coarsen.analysis.reader import RunReader


def draw_summary(directory: Path) -> None:
    """Write summary.png in a run directory."""
    run = RunReader(directory)
    save_all({run.directory.picture: png(summary_figure(run))})


def summary_figure(run: RunReader) -> Figure:
    """A figure of the last field, E(t) and S(k)."""
    figure, (left, middle, right) = panels(3, size=(4.3, 3.6))
    # Fixed margins: a solved layout would draw everything twice.
    figure.set_layout_engine(None)
    figure.subplots_adjust(left=0.06, right=0.99, bottom=0.14, top=0.91, wspace=0.38)
    pictured = [sample for sample in run.samples[:1] if sample.snapshot_paths]
    for sample in pictured:
        pictures.field(left, sample, -1)
    for axes, drawn in (
        (left, pictured),
        (middle, plots.energy(middle, [run])),
        (right, plots.structure(right, [run])),
    ):
        axes.set_visible(bool(drawn))
    return figure
