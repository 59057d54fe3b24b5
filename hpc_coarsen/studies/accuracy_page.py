"""What `study accuracy` found, and what to do next."""

from __future__ import annotations

import math
import shlex
from typing import NamedTuple

from hpc_coarsen.analysis.figures.canvas import legend, panels
from hpc_coarsen.analysis.fits.statistics import Estimate
from hpc_coarsen.analysis.pages.page import Page
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import number, typeset, with_unit
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import counted
from hpc_coarsen.runner.progress import describe_case, describe_scheme
from hpc_coarsen.studies.verdicts import Verdict

GRID_LABEL = "this grid, against half the spacing and the spectral Laplacian"


class Findings(NamedTuple):
    """What the study has measured. `doubt` is the error of its own reference."""

    case: Case
    target: float
    references: list[RunReader]
    doubt: float  # how far the references may be from the truth
    is_converged: bool
    is_cut_short: bool
    steps: list[Verdict]  # the user's first
    grid: Verdict


def fill(found: Findings, page: Page) -> None:
    """Put the findings and the advice on a page."""
    references = found.references
    target = found.target
    reached = min(reference.info["time"] for reference in references)
    page.paragraph(f"The case: {typeset(describe_case(found.case))}.")
    page.paragraph(
        f"Measured on {'x'.join(map(str, references[0].case.grid.shape))} up to t = {number(reached)}, from "
        f"{counted(len(references), 'start')}, against {describe_scheme(references[0].case)}. "
        f"That reference has {'' if found.is_converged else 'not '}converged: it is within "
        f"{number(100 * found.doubt, 2)} % of a run with three times its tolerance. "
        "The error of E is the rms over the starts, at its worst time; the others are at the end."
    )
    if found.is_cut_short:
        later = "the error of a fixed A goes on growing" if found.case.scheme.A else "nothing was measured"
        page.warning(f"the smaller box ends before the case does; {later} after that")
    if found.case.scheme.dt == math.inf:
        page.paragraph("With dt = inf there is no time, so both columns give the structure's error at equal energy.")

    verdicts = [*found.steps, found.grid]
    labels = [*map(_label, found.steps), GRID_LABEL]
    rows = [
        [label, f"{v.steps:,.0f}", percent(v.energy), percent(v.structure), percent(v.change)]
        for label, v in zip(labels, verdicts, strict=True)
    ]
    rows[0][0] += ", yours"
    header = ["Setting", "Steps", "Error of E", "Error of the structure", "Error of the field's change"]
    columns = len(header) - (not any(v.change for v in verdicts))
    page.table(header[:columns], [row[:columns] for row in rows])

    figure, (axes,) = panels(1, size=(7, 4))
    for label, verdict in zip(labels, verdicts, strict=True):
        if verdict.curve is not None and verdict.curve[1].any():
            axes.loglog(*verdict.curve, "k--" if verdict is found.grid else "-", label=label.partition(", against")[0])
    axes.axhline(target, color="0.6", lw=1)
    axes.set(xlabel=with_unit("t", "time", references), ylabel="relative error of E")
    legend(axes)
    page.figure("accuracy", figure, "The grey line is the target.")

    page.heading(f"To stay within {100 * target:g} %")
    cheapest = min((v for v in found.steps if v.error <= target), key=lambda v: v.steps, default=None)
    advice = f"The cheapest that meets it is {_label(cheapest)}." if cheapest else "None of those tried meets it."
    page.paragraph(f"Your step {'meets' if found.steps[0].error <= target else 'misses'} the target. {advice}")
    page.paragraph(f"Your grid {'meets' if found.grid.error <= target else 'misses'} the target.")
    page.heading("What to do next")
    for action in _actions(found, cheapest):
        page.paragraph(action)


def _actions(found: Findings, cheapest: Verdict | None) -> list[str]:
    case = found.case
    own = found.steps[0]
    actions = []
    if not found.is_converged:
        actions.append(
            "No tolerance gave a converged reference, so these errors are not to be trusted: the run amplifies small "
            "differences. Repeat the study with an earlier stop or a larger --target, and beyond that time compare "
            "ensembles, not single runs."
        )
    elif cheapest is None:
        single = case.grid.precision == "single"
        actions.append(f"Repeat the study with {'--set grid.precision=double' if single else 'a larger --target'}.")
    elif own.error > found.target:
        actions.append(f"Run the case with {_setting(cheapest)}")
    elif cheapest.steps < 0.8 * own.steps:
        actions.append(f"Keep your step, or save {1 - cheapest.steps / own.steps:.0%} with {_setting(cheapest)}")
    else:
        actions.append("Keep your step.")
    if found.grid.error <= found.target:
        return [*actions, "Keep your grid."]
    shape = ",".join(str(2 * n) for n in case.grid.shape)
    spacing = ",".join(f"{h / 2:g}" for h in case.grid.spacing)
    return [
        *actions,
        "The grid's error is that of one run; where it comes from a changed pattern, an ensemble's is smaller. Refine "
        f"the grid, and repeat the study: --set 'grid.shape=[{shape}]' --set 'grid.spacing=[{spacing}]' "
        "--set grid.laplacian=spectral",
    ]


def _setting(verdict: Verdict) -> str:
    keys = (f'{k}="{v}"' if isinstance(v, str) else f"{k}={v:g}" for k, v in verdict.case.scheme.given().items())
    return "--set " + shlex.quote(f"scheme={{{', '.join(keys)}}}")


def _label(verdict: Verdict) -> str:
    return describe_scheme(verdict.case) + (" (blew up)" if verdict.error == math.inf else "")


def percent(value: Estimate | None) -> str:
    """A relative error as a percentage with its uncertainty, or nothing if it is not known."""
    return f"{Estimate(100 * value.value, 100 * value.error)} %" if value and math.isfinite(value.value) else ""
