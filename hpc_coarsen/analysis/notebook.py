"""A run as a notebook shows it. Nothing is written."""

from __future__ import annotations

from hpc_coarsen.analysis.figures import png
from hpc_coarsen.analysis.page import Page
from hpc_coarsen.analysis.report import add_movie, add_table
from hpc_coarsen.analysis.run import Run
from hpc_coarsen.analysis.summary import summary_figure
from hpc_coarsen.errors import InputError


def as_html(run: Run) -> str:
    page = Page(run.path / "report.html", str(run.path))
    try:
        add_table(page, [str(run.path)], [run])
        page.picture("summary", png(summary_figure(run)), "")
        if any(sample._frame_paths for sample in run._samples[:1]):
            add_movie(page, run)
    except InputError as error:
        page.warning(str(error))
    return page.body()
