"""report.html and report.json: a run, an ensemble or several of them overlaid."""

from __future__ import annotations

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_coarsen.analysis.figures import plots
from hpc_coarsen.analysis.figures.canvas import MARK
from hpc_coarsen.analysis.figures.frame_sequence import FrameSequence
from hpc_coarsen.analysis.figures.stills import Stills
from hpc_coarsen.analysis.figures.sweeps import against_the_key, runs_in
from hpc_coarsen.analysis.fits.ageing import ageing_law, why_no_ageing_fit
from hpc_coarsen.analysis.fits.droplets import domain_warnings
from hpc_coarsen.analysis.fits.flow import flow_findings
from hpc_coarsen.analysis.fits.growth import calibrate_b, growth_law, why_no_fit
from hpc_coarsen.analysis.fits.strain import strain_findings
from hpc_coarsen.analysis.fits.tracks import event_counts
from hpc_coarsen.analysis.pages.movie import pace
from hpc_coarsen.analysis.pages.page import Page
from hpc_coarsen.analysis.pages.report_figures import add_pictures, add_plots
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import CLOCK_SYMBOL, listed, literal, named, number, typeset
from hpc_coarsen.case.file import case_text
from hpc_coarsen.planning.cautions import resolution_caution
from hpc_coarsen.runner.progress import describe_case, describe_timings

FRAMES_IN_A_PAGE = 120  # of about 100 kB each


def write_report(directories: Sequence[Path]) -> Path:
    """Write the report of some runs in the first one's directory, and return its path."""
    return report_on(directories)[0]


def report_on(directories: Sequence[Path]) -> tuple[Path, list[str]]:
    """Write the report of some runs. Return its path, and its findings for a terminal."""
    runs = [RunReader(path) for directory in directories for path in runs_in(directory)]
    names = plots.names(runs)
    page = Page(
        directories[0] / "report.html",
        ", ".join(names) if len(runs) == len(directories) else directories[0].resolve().name,
    )
    add_table(page, names, runs)
    findings = []
    for name, run in zip(names, runs, strict=True):
        findings.append(f"{name}: growth exponent {_exponent(run)}")
        for sentence in (*flow_findings(run), *strain_findings(run)):
            page.paragraph(f"{name}: {sentence}.")
            findings.append(f"{name}: {sentence}")
        if run.has_output("autocorrelation"):
            findings.append(f"{name}: ageing exponent {_ageing_exponent(run)}")
        for warning in warnings(run):
            page.warning(f"{name}: {warning}.")
            findings.append(f"{name}: warning: {warning}")
    results = [_results(name, run) for name, run in zip(names, runs, strict=True)]
    page.attach("report.json", json.dumps({"comment": MARK, **results[0], "runs": results}, indent=2).encode() + b"\n")

    if figure := against_the_key(runs):
        page.heading("Sweep")
        page.figure("sweep", figure, "Bars are the errors of the fits, and an ensemble's standard errors.")

    filmed = [(name, run) for name, run in zip(names, runs, strict=True) if _is_filmed(run, alone=len(runs) == 1)]
    if filmed:
        page.heading("Movie")
    for name, run in filmed:
        shows = [None, *(run.case.output.also("frames") if len(runs) == 1 else ())]
        for show in shows:
            most = max(3 * FRAMES_IN_A_PAGE // len(filmed) // len(shows) ** 2, 10)
            problems = add_movie(page, run, f"{name}. " if len(runs) > 1 else "", most, show)
            findings += [f"{name}: warning: {problem}" for problem in problems]

    pictured = [(name, run.samples[0]) for name, run in zip(names, runs, strict=True) if run.samples]
    pictured = [(name, run) for name, run in pictured if run.snapshot_paths]
    if pictured:
        page.heading("Field")
    for place, (name, run) in enumerate(pictured):
        title = literal(name) if len(runs) > 1 else ""
        caption = "The first member." if run not in runs else ""
        for problem in add_pictures(page, run, f"field-{place}", title, caption):
            if (finding := f"{name}: warning: {problem}") not in findings:
                page.warning(f"{problem}.")
                findings.append(finding)

    page.heading("Measurements")
    for name, run in zip(names, runs, strict=True):
        if "ids_used" in run.domains:
            counts = event_counts(run)
            events = ", ".join(f"{count:,} {kind}{'s' if count != 1 else ''}" for kind, count in counts.items())
            page.paragraph(f"{name}: the tracked domains of {named(run, run.domain_field)} have had {events}.")
    add_plots(page, runs)

    page.heading("Settings")
    for name, run in zip(names, runs, strict=True):
        page.paragraph(f"{name}: {run.info['transforms']:,} transforms in {describe_timings(run.info)}.")
        tension = run.info["model"]["tension"]
        scales = f"length ℓ = {number(run.scales['length'])}, time t₀ = {number(run.scales['time'])}"
        page.paragraph(f"Its model has the {scales}" + (f" and tension σ = {number(tension)}." if tension else "."))
        page.listing("case.toml", case_text(run.case))
    page.save()
    return page.path, findings


def add_table(page: Page, names: Sequence[str], runs: Sequence[RunReader]) -> None:
    """Add a row for each run: its case, how far it has got, and its fits."""
    header = ["Run", "Case", "Status", "Reached", "Steps", "Growth exponent", "B = t Eᵖ"]
    rows = list(map(_row, names, runs))
    if any(run.has_output("autocorrelation") for run in runs):
        header.append("Ageing exponent λ")
        rows = [[*row, _ageing_exponent(run)] for row, run in zip(rows, runs, strict=True)]
    page.table(header, rows)


def add_movie(
    page: Page, run: RunReader, title: str = "", most: int = FRAMES_IN_A_PAGE, show: str | None = None
) -> list[str]:
    """Add a run's movie to a page, and return a message for each frame that could not be read."""
    sequence = FrameSequence(run, min(most, FRAMES_IN_A_PAGE // (2 if run.grid.dimension == 3 else 1)), show)
    jpegs = []
    for problem in sequence.problems:
        page.warning(f"{problem}.")
    if len(sequence):
        for still in Stills(sequence):
            still.save(content := io.BytesIO(), "JPEG", quality=80)
            jpegs.append(content.getvalue())
    if jpegs:
        planes = " The planes pass through the middle of the box." if run.grid.dimension == 3 else ""
        page.player(jpegs, pace(len(sequence)), f"{title}{show or listed(run)}, in {sequence}.{planes}")
    return sequence.problems


def _is_filmed(run: RunReader, alone: bool) -> bool:
    """Whether a run gets a movie. Among other runs, it does only if it has frames."""
    return any(sample.frame_paths or (alone and sample.snapshot_paths) for sample in run.samples[:1])


def warnings(run: RunReader) -> list[str]:
    """All that a reader of this run's results should be warned of."""
    found = []
    model = run.info["model"]
    series = run.lengths
    if "length" in series:
        box = min(run.grid.lengths)
        if (felt := np.flatnonzero(series["length"] > box / 5)).size and series["length"][-1] > series["length"][0]:
            found.append(
                f"L passes a fifth of the box ({number(box)}) at {CLOCK_SYMBOL[run.clock]} = "
                f"{number(series[run.clock][felt[0]], 3)}; what follows feels the box, and is left out of the fits"
            )
    resolved = run.scales.get("resolved", model["tension"] and run.scales["length"])
    shares = [facts.get("least_mobility") for facts in (model, *(sample.info for sample in run.samples))]
    least = min((share for share in shares if share is not None), default=1.0)
    found += map(typeset, resolution_caution(run.case, resolved, run.scales["length"], least))
    found += map(typeset, run.info.get("warnings", ()))
    found += domain_warnings(run)
    if rises := sum(sample.info["energy_rises"] for sample in run.samples):
        found.append(f"the energy rose in {rises} steps, so the step is too large")
    if run.status == "failed":
        found.append(f"the run failed: {run.info['reason']}")
    return list(dict.fromkeys(found))


def _row(name: str, run: RunReader) -> list[str]:
    readings = run.series.get(run.clock, np.empty(0))
    members = f", {len(run.members)} members" if "members" in run.info else ""
    # t is the true time only in a run that controls its error.
    prefactor = calibrate_b(run) if run.case.scheme.tolerance else None
    return [
        name,
        typeset(describe_case(run.case)) + members,
        run.status,
        f"{CLOCK_SYMBOL[run.clock]} = {number(readings[-1])}" if len(readings) else "",
        f"{run.info['steps']:,}",
        _exponent(run),
        str(prefactor or ""),
    ]


def _exponent(run: RunReader) -> str:
    if (law := growth_law(run)) is None:
        return f"not fitted: {why_no_fit(run)}"
    return f"{law.exponent} (t = {number(law.begin, 3)} to {number(law.end, 3)})"


def _ageing_exponent(run: RunReader) -> str:
    if (law := ageing_law(run)) is None:
        return f"not fitted: {why_no_ageing_fit(run)}" if run.has_output("autocorrelation") else ""
    return f"{law.exponent} (t_w = {', '.join(number(decay.waiting, 3) for decay in law.fitted)})"


def _results(name: str, run: RunReader) -> dict[str, Any]:
    growth = growth_law(run)
    ageing = ageing_law(run)
    return {
        "run": name,
        "exponent": growth and growth.exponent.value,
        "exponent_error": growth and growth.exponent.error,
        "fit_range": growth and (growth.begin, growth.end),
        "no_fit_reason": None if growth else why_no_fit(run),
        "ageing_exponent": ageing and ageing.exponent.value,
        "ageing_exponent_error": ageing and ageing.exponent.error,
        "warnings": warnings(run),
    }
