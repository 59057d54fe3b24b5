"""`study accuracy`: the error of a case's step and of its grid, measured on a smaller box."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import resample

from hpc_coarsen.analysis.comparison import compare
from hpc_coarsen.analysis.figures import legend, panels
from hpc_coarsen.analysis.fits import Estimate, estimate
from hpc_coarsen.analysis.page import Page
from hpc_coarsen.analysis.run import Run
from hpc_coarsen.case.defaults import DEFAULT_TOLERANCE
from hpc_coarsen.case.file import override
from hpc_coarsen.case.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.loop.progress import describe_case, describe_scheme
from hpc_coarsen.models.model import Model
from hpc_coarsen.simulation import prepare
from hpc_coarsen.studies.study import Study, Task

DEFAULT_TARGET = 0.01
CONVERGED = 1e-5
TOLERANCES = (3e-3, 1e-3, 3e-4, 1e-4)
LARGEST_SIDE = {(2, False): 192, (2, True): 96, (3, False): 48, (3, True): 24}  # by dimension and --quick
MOST_FIXED_POINTS = 2**21  # of a start that can't be cut down
OUTPUT = {"structure": {"per_decade": 10}, "fields": {"at": []}, "picture": False}


class Verdict(NamedTuple):
    label: str
    steps: float
    error: Estimate  # the one that is held to the target
    structure: Estimate
    curve: tuple[NDArray, NDArray] | None  # of the energy's error


def run(study: Study, given: Case, target: float) -> None:
    if not 0 < target < 1:
        raise InputError(f"--target is a relative error, between 0 and 1, not {target:g}")
    case, model = prepare(given, None, None, study.comm)
    seeds = _smaller_cases(case, study.quick)

    def batch(title: str, changes: dict[str, Any], starts: list[Any] | None = None) -> list[Run]:
        tasks = {str(i): Task(override(each, changes), starts and starts[i]) for i, each in enumerate(seeds)}
        return list(study.each(title, tasks, may_blow_up=title != "reference").values())

    converged = {"scheme": {"tolerance": min(CONVERGED, max((case.scheme.tolerance or 1) / 30, 1e-10))}}
    references = batch("reference", {**converged, "grid.precision": "double", "stop": _reference_stop(seeds[0], model)})
    until = {"time": min(reference.info["time"] for reference in references)}
    if until["time"] == 0:
        raise InputError("this case stops at its start, or its domains already fill a fifth of the smaller box")

    trials = []
    for number, scheme in enumerate(_schemes(case, model)):
        timeless = scheme.get("dt") == math.inf
        stop = {"energy": max(reference.info["energy"] for reference in references)} if timeless else until
        trials.append(batch(f"step-{number}", {"scheme": scheme, "stop": stop}))

    # The two grids take the same kind of step, so that its error cancels.
    common = {"scheme": {"tolerance": DEFAULT_TOLERANCE}, "stop": until}
    grid = seeds[0].grid.build()
    finer = {"grid.shape": [2 * n for n in grid.shape], "grid.spacing": [h / 2 for h in grid.spacing]}
    starts = None if case.initial.expression else [_on_finer_grid(reference) for reference in references]
    grids = batch("grid", common), batch("finer-grid", {**common, **finer, "grid.laplacian": "spectral"}, starts)

    study.conclude("The accuracy of a case", partial(_fill, case, target, references, trials, grids))


def _smaller_cases(case: Case, quick: bool) -> list[Case]:
    case = override(case, {"output": OUTPUT, "ensemble.members": 1})
    if case.initial.seed is None:
        if math.prod(case.grid.shape) > MOST_FIXED_POINTS:
            raise InputError(
                f"a start from a file or an expression can't be cut down, and the study takes at most "
                f"{MOST_FIXED_POINTS:,} points; give it a smaller version of the case"
            )
        return [case]
    shape = [min(n, LARGEST_SIDE[len(case.grid.shape), quick]) for n in case.grid.shape]
    seeds = range(case.initial.seed, case.initial.seed + (2 if quick else 4))
    return [override(case, {"grid.shape": shape, "initial.seed": seed}) for seed in seeds]


def _reference_stop(case: Case, model: Model) -> dict[str, float]:
    """The user's own, or where the domains of a quench reach a fifth of the smaller box."""
    goals = case.stop.goals()
    if goals.get("steps") is not None and case.scheme.dt not in (None, math.inf):
        goals["time"] = min(goals.get("time", math.inf), goals["steps"] * (case.scheme.dt or 0))
    goals.pop("steps", None)
    if model.tension is not None and case.initial.seed is not None:
        fifth = max(min(case.grid.build().lengths) / model.units.length / 5, 8)
        goals["energy"] = max(goals.get("energy", 0), model.units.energy * model.tension / fifth)
    if not goals:
        raise InputError("the study needs stop.time, stop.tau or stop.energy: its runs take different steps")
    return goals


def _schemes(case: Case, model: Model) -> list[dict[str, Any]]:
    """The user's first, then with smaller steps, then error control."""
    own = case.scheme.given()
    key = next(key for key in ("dt", "A", "tolerance") if key in own)
    size = 2 * model.units.time if own[key] == math.inf else own[key]
    refined = [] if key == "tolerance" else [{**own, key: size / factor} for factor in (2, 4)]
    controlled = [{"name": "bdf2", "tolerance": tolerance} for tolerance in TOLERANCES]
    return [own, *refined, *(scheme for scheme in controlled if scheme != own)]


def _on_finer_grid(run: Run) -> NDArray:
    """The same sum of waves."""
    field = run._read_field(0)[0]
    for axis, n in enumerate(field.shape):
        field = resample(field, 2 * n, axis=axis)
    return field


def _judge(runs: list[Run], references: list[Run], label: str) -> Verdict:
    steps = float(np.mean([run.info["steps"] for run in runs]))
    if any(run.status == "failed" for run in runs):
        return Verdict(label + " (blew up)", steps, Estimate(math.inf, 0), Estimate(math.inf, 0), None)
    curves = [compare(run, reference).curves for run, reference in zip(runs, references, strict=True)]
    timeless = runs[0].clock == "tau"
    structure = estimate(
        [each[f"scaled structure at equal {'energy' if timeless else 'time'}"][1][-1] for each in curves]
    )
    if timeless:
        return Verdict(label, steps, structure, structure, None)
    # The start is left out: two grids give different energies to the same noise.
    shared = min(len(each["energy at equal time"][0]) for each in curves)
    time = curves[0]["energy at equal time"][0][1:shared]
    errors = np.array([each["energy at equal time"][1][1:shared] for each in curves])
    rms = np.sqrt(np.mean(errors**2, axis=0))
    worst = int(rms.argmax())
    return Verdict(label, steps, Estimate(rms[worst], estimate(np.abs(errors[:, worst])).error), structure, (time, rms))


def _percent(value: Estimate) -> str:
    return f"{Estimate(100 * value.value, 100 * value.error)} %" if math.isfinite(value.value) else ""


def _fill(
    case: Case,
    target: float,
    references: list[Run],
    trials: list[list[Run]],
    grids: tuple[list[Run], list[Run]],
    page: Page,
) -> None:
    steps = [_judge(runs, references, describe_scheme(runs[0].case)) for runs in trials]
    grid = _judge(*grids, "this grid, against half the spacing and the spectral Laplacian")
    reached = min(reference.info["time"] for reference in references)
    page.paragraph(f"The case: {describe_case(case)}.")
    page.paragraph(
        f"Measured on {'x'.join(map(str, references[0].case.grid.shape))} up to t = {reached:.4g}, from "
        f"{len(references)} start{'s' * (len(references) > 1)}, against {describe_scheme(references[0].case)}. "
        "The error of E is the rms over the starts, at its worst time; that of the scaled structure is at the end."
    )
    if references[0].info["reason"] == "stop.energy was reached" and references[0].case.stop.energy != case.stop.energy:
        page.warning("the smaller box ends before the case does; the error of a fixed A goes on growing after that")
    if case.scheme.dt == math.inf:
        page.paragraph("With dt = inf there is no time, so both columns give the structure's error at equal energy.")
    rows = [[v.label, f"{v.steps:,.0f}", _percent(v.error), _percent(v.structure)] for v in [*steps, grid]]
    rows[0][0] += ", yours"
    page.table(["Setting", "Steps", "Error of E", "Error of the structure"], rows)

    page.heading(f"To stay within {100 * target:g} %")
    verb = "meets" if steps[0].error.value <= target else "misses"
    cheapest = min((v for v in steps if v.error.value <= target), key=lambda v: v.steps, default=None)
    advice = f"The cheapest that meets it is {cheapest.label}." if cheapest else "None of those tried meets it."
    page.paragraph(f"Your step {verb} the target. {advice}")
    if grid.error.value <= target:
        page.paragraph("Your grid meets the target.")
    else:
        spacing = ", ".join(f"{h / 2:g}" for h in case.grid.spacing)
        page.paragraph(
            f'Your grid misses the target: try grid.spacing = {spacing} with laplacian = "spectral", and repeat the '
            "study. This is the error of one run; where it comes from a changed pattern, an ensemble's is smaller."
        )

    figure, (axes,) = panels(1, size=(7, 4))
    for verdict in [*steps, grid]:
        if verdict.curve is not None and verdict.curve[1].any():
            axes.loglog(
                *verdict.curve, "k--" if verdict is grid else "-", label=verdict.label.partition(", against")[0]
            )
    axes.axhline(target, color="0.6", lw=1)
    axes.set(xlabel="t", ylabel="relative error of E")
    legend(axes)
    page.figure("accuracy", figure, "The grey line is the target.")
