"""A run as a notebook shows it. Nothing is written."""

from __future__ import annotations

from hpc_coarsen.analysis.figures.canvas import png
from hpc_coarsen.analysis.figures.summary import summary_figure
from hpc_coarsen.analysis.pages.page import Page
from hpc_coarsen.analysis.pages.report import add_movie, add_table
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.errors import InputError


def as_html(run: RunReader) -> str:
    """The HTML of a run's table, its summary figure, and its movie if it has frames."""
    page = Page(run.path / "report.html", str(run.path))
    try:
        add_table(page, [str(run.path)], [run])
        page.picture("summary", png(summary_figure(run)), "")
        if any(sample.frame_paths for sample in run.samples[:1]):
            add_movie(page, run)
    except InputError as error:
        page.warning(str(error))
    return page.body()
