"""`study accuracy` for a run with noise. No two steps give the same path, so it compares the means of ensembles."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.analysis.figures.canvas import error_band, legend, panels
from hpc_coarsen.analysis.fits.statistics import Estimate
from hpc_coarsen.analysis.pages.page import Page
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import number, symbol, typeset, with_unit
from hpc_coarsen.case.tables.output_table import OPTIONAL_OUTPUTS
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.runner.progress import describe_case, describe_scheme
from hpc_coarsen.storage.formats.means import mean_and_error
from hpc_coarsen.studies.accuracy_page import percent
from hpc_coarsen.studies.refinement import finer_grid, start_on_finer_grid
from hpc_coarsen.studies.study import Study

DIVISORS = (1, 2, 8)  # of the user's step; the last is the reference
MOST_STEPS = 4000
MOST_QUICK_STEPS = 400
RECORDS = 80
CONFIDENCE = 3.0  # standard errors; there are several statistics, and few members


class Sample(NamedTuple):
    """The statistics of an ensemble, averaged over the second half of its time. Each array has a row for each
    member.
    """

    case: Case
    statistics: dict[str, NDArray]
    sizes: dict[str, float]  # what a difference is a share of, for those that are worth judging
    spectra: NDArray  # of the first field


def run(study: Study, case: Case, seeds: list[Case], target: float) -> None:
    """Run ensembles with smaller steps and on a finer grid, compare their statistics, and write the page."""
    dt = case.scheme.dt
    assert dt is not None
    steps = min(MOST_QUICK_STEPS if study.quick else MOST_STEPS, case.stop.steps or math.inf)
    end = min(steps * dt, math.inf if case.stop.time is None else case.stop.time)
    if end < 2 * dt:
        raise InputError("this case stops within two steps, which is too soon for statistics; give it a later stop")
    schedule = {"every": dt * max(1, round(end / dt / RECORDS))}
    common: dict[str, Any] = {"stop": {"time": end}, "output.series": schedule, "output.structure": schedule}
    common |= {f"output.{name}": False for name in OPTIONAL_OUTPUTS}

    def ensemble(title: str, changes: dict[str, Any], starts: list[Any] | None = None) -> list[RunReader]:
        return study.seeds(title, seeds, {**common, **changes}, starts, may_blow_up=title != "reference")

    reference = ensemble("reference", {"scheme.dt": dt / DIVISORS[-1], "grid.precision": "double"})
    trials = [ensemble(f"step-{dt / divisor:g}", {"scheme.dt": dt / divisor}) for divisor in DIVISORS[:-1]]
    halved = {**finer_grid(seeds[0]), "scheme.dt": dt / DIVISORS[-2]}
    finer = ensemble("grid-halved", halved, [start_on_finer_grid(member) for member in reference])
    study.conclude("The accuracy of a case with noise", partial(_fill, case, target, reference, trials, finer))


def _sample(runs: list[RunReader]) -> Sample | None:
    """The statistics of some runs, or None if one blew up."""
    if any(member.status == "failed" for member in runs):
        return None
    first = runs[0]

    def late_mean(table: str, column: str) -> NDArray:
        columns = [getattr(member, table) for member in runs]
        return np.array([each[column][each["time"] > each["time"][-1] / 2].mean(axis=0) for each in columns])

    def travel(column: str) -> float:
        """The start is left out, as its own noise may have any energy."""
        return float(np.mean([np.ptp(member.series[column][1:]) for member in runs]))

    statistics = {"E": late_mean("series", "energy")}
    heat = first.case.highest_temperature / math.prod(first.grid.spacing) / 2  # the energy has no zero of its own
    sizes = {"E": max(travel("energy"), heat * len(first.fields))}
    for name in first.fields:
        of = f" of {symbol(name)}" if len(first.fields) > 1 else ""
        variance = late_mean("structure", first.column_name("S", name)) @ first.structure["modes"]
        variance /= math.prod(first.grid.lengths)
        length = late_mean("structure", first.column_name("length_half", name))
        for label, values in ((f"Variance{of}", variance), (f"Length{of}", length)):
            statistics[label] = values
            sizes[label] = float(values.mean())
        statistics[f"Mean{of}"] = late_mean("series", first.column_name("mean", name))
        if (moved := travel(first.column_name("mean", name))) > math.sqrt(variance.mean()) / 2:
            sizes[f"Mean{of}"] = moved
    return Sample(first.case, statistics, sizes, late_mean("structure", first.column_name("S")))


def _difference(ours: NDArray, theirs: NDArray) -> tuple[NDArray, NDArray]:
    """Member by member, as those of one seed have the same start."""
    return mean_and_error(ours - theirs)


def _errors(sample: Sample | None, reference: Sample, sizes: dict[str, float]) -> dict[str, Estimate]:
    if sample is None:
        return dict.fromkeys(sizes, Estimate(math.inf, 0))
    errors = {}
    for name, size in sizes.items():
        difference = _difference(sample.statistics[name], reference.statistics[name])
        errors[name] = Estimate(*(round(float(each) / (size or 1.0), 9) for each in difference))
    return errors


def _bounds(errors: dict[str, Estimate]) -> tuple[float, float]:
    """A lower and an upper bound on the largest of some errors."""
    low, high = (max(abs(value) + sign * CONFIDENCE * error for value, error in errors.values()) for sign in (-1, 1))
    return low, high


def _fill(
    case: Case, target: float, runs: list[RunReader], trials: list[list[RunReader]], finer: list[RunReader], page: Page
) -> None:
    reference = _sample(runs)
    samples = [_sample(each) for each in trials]
    assert reference is not None
    steps = [_errors(sample, reference, reference.sizes) for sample in samples]
    grid = _errors(_sample(finer), samples[-1] or reference, reference.sizes)
    del grid["E"]  # which is mostly the heat of the added modes
    page.paragraph(f"The case: {typeset(describe_case(case))}.")
    page.paragraph(
        f"Measured on {'x'.join(map(str, runs[0].case.grid.shape))}, with {len(runs)} seeds, against "
        f"{describe_scheme(runs[0].case)}. Each statistic is a mean from t = {number(runs[0].info['time'] / 2)} to "
        f"{number(runs[0].info['time'])}, and ± is its standard error."
    )
    labels = [describe_scheme(each[0].case) for each in trials]
    rows = zip([f"{labels[0]}, yours", *labels[1:], "half the spacing"], [*steps, grid], strict=True)
    names = list(reference.sizes)
    page.table(["Setting", *names], [[label, *(_cell(each.get(name)) for name in names)] for label, each in rows])

    figure, (axes,) = panels(1, size=(7, 4))
    k = runs[0].structure["k"]
    size = reference.spectra.mean(axis=0)
    for label, sample in zip(labels, samples, strict=True):
        if sample:
            value, error = (
                each / np.where(size > 0, size, 1) for each in _difference(sample.spectra, reference.spectra)
            )
            error_band(axes, k, value, error, axes.plot(k, value, label=label)[0])
    axes.axhline(0, color="0.6", lw=1)
    axes.set(xlabel=with_unit("k", "wavenumber", runs), ylabel="relative error of S(k)")
    legend(axes)
    page.figure("accuracy", figure, "The bands are standard errors.")

    page.heading(f"To stay within {100 * target:g} %")
    verdicts = [_verdict(each, target) for each in (steps[0], grid)]
    page.paragraph(f"Your step {verdicts[0]}. Your grid {verdicts[1]}.")
    page.heading("What to do next")
    page.paragraph(_step_advice(steps, samples, target))
    page.paragraph(_grid_advice(grid, target, len(case.grid.shape)))


def _verdict(errors: dict[str, Estimate], target: float) -> str:
    low, high = _bounds(errors)
    if low <= target < high:
        return f"is undecided: the error is under {number(100 * high, 3)} %, and chance hides the rest"
    return "meets the target" if high <= target else "misses the target"


def _step_advice(steps: list[dict[str, Estimate]], samples: list[Sample | None], target: float) -> str:
    low, high = _bounds(steps[0])
    if high <= target:
        return "Keep your step."
    if low <= target:
        return "No error of your step stands out from chance. To bound it, compare larger ensembles at two steps."
    half = samples[1]
    if half and _bounds(steps[1])[0] <= target:
        return f"Run the case with --set scheme.dt={half.case.scheme.dt:g}"
    return "Repeat the study with a quarter of your scheme.dt."


def _grid_advice(errors: dict[str, Estimate], target: float, dimension: int) -> str:
    if _bounds(errors)[0] <= target:
        return "Keep your grid."
    if dimension == 1:
        return "Halve the spacing, and repeat the study."
    return (
        "With noise in 2D and 3D, no spacing is converged: each finer one adds waves whose heat shifts the phases. "
        "Treat the spacing as part of the model, and report it with the temperature."
    )


def _cell(error: Estimate | None) -> str:
    return "blew up" if error and not math.isfinite(error.value) else percent(error)
