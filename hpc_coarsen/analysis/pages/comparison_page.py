"""The table and the plot of `compare`."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpc_coarsen.analysis.figures.canvas import legend, panels
from hpc_coarsen.analysis.figures.plots import names
from hpc_coarsen.analysis.fits.comparison import Errors, compare
from hpc_coarsen.analysis.pages.page import Page
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, number, with_unit


def write_comparison(directory: Path, reference: Path) -> str:
    """Write comparison.html in a run's directory, and return its text for a terminal."""
    runs = [RunReader(directory), RunReader(reference)]
    errors = compare(*runs)
    symbol = CLOCK_SYMBOL[runs[0].clock]
    page = Page(directory / "comparison.html", " against ".join(names(runs)))
    page.table(["Error", "Last", f"at {symbol}", "Largest", f"at {symbol}"], _rows(errors))
    for note in errors.notes:
        page.paragraph(f"Note: {note}.")

    figure, both = panels(2)
    for axes, matched in zip(both, ("time", "energy"), strict=True):
        for name, (readings, values) in errors.curves.items():
            shown = (readings > 0) & (values != 0) & np.isfinite(readings)
            if name.endswith(matched) and shown.any():
                axes.loglog(readings[shown], np.abs(values[shown]), ".-", label=name.partition(" at ")[0])
        axes.set(title=f"at equal {matched}", xlabel=with_unit(symbol, "time", runs), ylabel="size of the error")
        legend(axes)
    caption = "Energy, time and structure are relative errors. The field's is an rms difference, in the units of φ."
    page.figure("comparison", figure, caption)
    page.save()
    return f"{page.text()}\n\n{caption}\n{page.path}"


def _rows(errors: Errors) -> list[list[str]]:
    rows = []
    for name, (readings, values) in errors.curves.items():
        cells = [(number(values[i], 3), number(readings[i])) for i in (-1, int(np.abs(values).argmax()))]
        rows.append([name, *cells[0], *cells[1]])
    return rows
