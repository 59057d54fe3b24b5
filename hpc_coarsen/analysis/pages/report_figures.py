"""Which figures a report has, and their captions. A figure for which a run has no data is left out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from hpc_coarsen.analysis.figures import (
    direction_plots,
    domain_plots,
    flow_plots,
    pictures,
    plots,
    strain_plots,
    track_plots,
)
from hpc_coarsen.analysis.figures.canvas import panels
from hpc_coarsen.analysis.pages.page import Page
from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.analysis.wording import listed, named, symbol
from hpc_coarsen.errors import InputError
from hpc_coarsen.models.domain.arrays import WEIGHT

Plot = Callable[[Axes, Sequence[RunReader]], bool]
PICTURES = 3  # times at which the fields are shown
FEW_FIELDS = 3  # up to so many, each has figures of its own
MOST_MEMBERS = 12  # of a counted field, that are shown one by one
SHEET_COLUMNS = 4
WIDE = 0.4  # a box whose height over its width is less

# In a caption, {fields} are all of them, {field} is the main one, and {domains} is that whose domains are recorded.
PLOTS: dict[str, tuple[Plot, str]] = {
    "energy": (plots.energy, "The energy density of {fields}. An ensemble's band is one standard error."),
    "ranges": (plots.ranges, "The mean of {fields}, with the least and the largest value."),
    "length": (
        plots.length,
        "Domain lengths of {fields}. The fit is to the first line, and is drawn a little above it.",
    ),
    "exponent": (
        plots.exponent,
        "The local growth exponent of L of {field}, across half a decade, with an ensemble's standard error.",
    ),
    "flow-growth": (
        flow_plots.growth,
        "The period L = 2π/⟨k⟩ of {field}, in the fluid's own units. Viscous growth has the slope 1 here, and inertial "
        "growth 2/3. With no inertia there are no such units, and the time is given as the length σt/η.",
    ),
    "kinetic-energy": (flow_plots.kinetic_energy, "The kinetic energy density of the flow that carries {fields}."),
    "reynolds": (flow_plots.reynolds_number, "The Reynolds number ρUL/η, from the rms speed U and the L of {field}."),
    "strain-energy": (strain_plots.energies, "The elastic energy of {fields}, and the one that it competes with."),
    "alignment": (
        strain_plots.alignment,
        "How the interfaces of {field} line up. θ is their normal's angle from x. ⟨cos 4θ⟩ is 1 if they lie along the "
        "axes and −1 along the diagonals. ⟨cos 2θ⟩ is 1 for layers across x, and −1 for layers across y.",
    ),
    "structure": (plots.structure, "The structure factor of {field}."),
    "collapse": (
        plots.collapse,
        "The structure factor of {field}, scaled by L = σ/E. Porod's line has no fitted factor.",
    ),
    "correlation": (plots.correlation, "The correlation function of {field}, scaled by L = σ/E."),
    "domain-count": (domain_plots.count, "The number of {droplets} of {domains}, with any that span the box."),
    "grain-size": (track_plots.mean_grain_size, "The grains of {domains}. The line is fitted to the later half."),
    "droplet-sizes": (
        domain_plots.sizes,
        "The radii of the {droplets} of {domains} that do not span the box, each taken as a ball. The bars are "
        "counting errors.",
    ),
    "sides": (track_plots.sides, "How many neighbours the grains of {domains} have. The bars are counting errors."),
    "von-neumann-mullins": (
        track_plots.von_neumann_mullins,
        "How fast the grains of {domains} with n sides grow. A dashed line is von Neumann and Mullins' law, with no "
        "fitted factor.",
    ),
    "tracks": (track_plots.radii, "The radii of some {droplets} of {domains}. A line ends with a death or a merge."),
    "ripening": (
        track_plots.ripening,
        "How fast the droplets of {domains} grow. R_c is the radius that would neither grow nor shrink. A dashed "
        "line is Lifshitz and Slyozov's law, with its factor K fitted.",
    ),
    "genus": (
        domain_plots.genus,
        "The genus of {domains}, from the Euler characteristic χ and the interface A in the volume V. It is positive "
        "for a network, and negative for droplets.",
    ),
    "autocorrelation": (domain_plots.autocorrelation, "How much of {first} at the waiting time t_w is left at t."),
    "ageing": (
        domain_plots.ageing,
        "The same for {first} against the growth since t_w. The dashed line is the fit's limit.",
    ),
    "step-size": (plots.step_size, "The time step of {fields} at each recorded moment."),
}


def add_plots(page: Page, runs: Sequence[RunReader]) -> None:
    """Add the plots of what some runs have measured."""

    def in_any(word: Callable[[RunReader], str]) -> str:
        return " or ".join(dict.fromkeys(map(word, runs)))

    words = {
        "fields": in_any(listed),
        "field": in_any(lambda run: symbol(run.main_field)),
        "first": in_any(lambda run: symbol(run.fields[0])),
        "domains": in_any(lambda run: named(run, run.domain_field)),
        "droplets": domain_plots.kind(runs, "droplets"),
    }
    fixed = [(name, [draw], caption.format(**words)) for name, (draw, caption) in PLOTS.items()]
    for name, row, caption in (*fixed, *_plots_by_name(runs)):
        figure, all_axes = panels(len(row), PICTURES, size=(3.9, 3.3))
        drawn = [draw(axes, runs) for axes, draw in zip(all_axes, row, strict=True)]
        if any(drawn):
            if not all(drawn):
                figure, all_axes = panels(sum(drawn), PICTURES, size=(3.9, 3.3))
                for axes, place in zip(all_axes, np.flatnonzero(drawn), strict=True):
                    row[place](axes, runs)
            page.figure(name, figure, caption)


def _plots_by_name(runs: Sequence[RunReader]) -> Iterator[tuple[str, list[Plot], str]]:
    """The name, the panels and the caption of each figure of a particular field or quantity."""
    run = runs[0]
    texts = {name: text for each in runs for name, text in (each.case.output.quantities or {}).items()}
    meanings = "; ".join(f"{name} = {text}" for name, text in texts.items())
    if texts:
        yield "quantities", [partial(plots.quantity, name=name) for name in texts], f"The means of {meanings}."
    are_alike = len({each.fields for each in runs}) == 1
    each_alone = (run.fields if len(run.fields) <= FEW_FIELDS else [run.main_field]) if are_alike else []
    for name in (name for name in each_alone if name != run.main_field):
        yield f"structure-{name}", [partial(plots.structure, name=name)], f"The structure factor of {symbol(name)}."
    if len(runs) == 1 and len(run.fields) > FEW_FIELDS:
        yield "structures", [plots.every_structure], f"The last structure factors of {listed(run)}."
        yield "profiles", [direction_plots.last_profiles], f"The last profiles of {listed(run)}."
    for name in (name for name in (*each_alone, *texts) if any(name in each.profiles for each in runs)):
        row: list[Plot] = [
            partial(draw, name=name) for draw in (direction_plots.profile, direction_plots.profile_history)
        ]
        yield f"profile-{name}", row, f"The mean of {symbol(name)} over the other axes, against depth and time."
    planes = ["".join(pair) for pair in combinations("xyz"[: run.grid.dimension], 2)]
    tables = list(dict.fromkeys(map(run.case.model.table_name, (run.main_field, *run.fields))))
    if are_alike and any(each.spectrum for each in runs):
        for name in tables[:FEW_FIELDS]:
            row = [partial(direction_plots.spectrum, name=name, plane=plane) for plane in planes]
            first = symbol(run.counted.get(name, [name])[0])
            caption = f"S of {named(run, name)} against the wavevector, and the length of {first} along each axis."
            yield f"spectrum-{name}", [*row, partial(direction_plots.lengths_by_axis, name=name)], caption


def add_pictures(page: Page, run: RunReader, stem: str, title: str, note: str) -> list[str]:
    """Add pictures of some snapshots, and return a message for each that could not be read."""
    problems = []
    for suffix, row, caption in _pictures(run):
        figure, all_axes = panels(len(row), *_layout(run, len(row), is_sheet=suffix == "-all"))
        for axes, draw in zip(all_axes, row, strict=True):
            try:
                draw(axes)
            except InputError as error:
                axes.set_visible(False)
                problems.append(str(error))
        if title:
            figure.suptitle(title)
        page.figure(stem + suffix, figure, f"{caption} {note}".rstrip())
    return list(dict.fromkeys(problems))


def _layout(run: RunReader, count: int, is_sheet: bool) -> tuple[int, tuple[float, float]]:
    """The columns, and the size of a panel. Pictures of a wide box go under one another."""
    if run.grid.dimension > 1 and (aspect := run.grid.lengths[1] / run.grid.lengths[0]) < WIDE:
        return (2, (5.0, 0.9 + 3.6 * aspect)) if is_sheet else (1, (8.0, 0.9 + 6.4 * aspect))
    return (-(-count // -(-count // SHEET_COLUMNS)), (3.0, 2.6)) if is_sheet else (PICTURES, (4.0, 3.5))


def _pictures(run: RunReader) -> Iterator[tuple[str, list[Callable[[Axes], None]], str]]:
    """The end of the name, the panels and the caption of each figure of the snapshots."""
    count = len(run.snapshot_paths)
    shown = min(count, PICTURES)
    indices = np.linspace(min(count // 2, count - shown), count - 1, shown).round().astype(int).tolist()

    def row(name: str | None) -> list[Callable[[Axes], None]]:
        held = (i for i in indices if name is None or name in (*run.counted, *run.in_snapshot(i)))
        return [partial(pictures.field, run=run, index=index, name=name) for index in held]

    drawn = {*run.case.velocity_names, *[WEIGHT.name] * run.grid.has_domain}  # by the arrows, and by what is blank
    unasked = drawn - set(run.case.output.also("fields"))
    quantities = [name for name in run.in_snapshot(-1)[len(run.fields) :] if name not in unasked]
    if run.grid.dimension == 1:
        yield "", row(None), f"{listed(run)} along the line."
        if count > 2:
            names = run.fields[:MOST_MEMBERS]
            caption = f"{', '.join(map(symbol, names))} against place and time."
            yield "-space-time", [partial(pictures.space_time, run=run, name=name) for name in names], caption
        own_rows = quantities
    else:
        are_few = len(run.fields) <= FEW_FIELDS
        own_rows = list(dict.fromkeys([*run.counted, *(run.fields if are_few else [run.main_field]), *quantities]))
        if not are_few and run.case.model.table_name(run.main_field) in run.counted:
            own_rows.remove(run.main_field)
    for place, name in enumerate(own_rows):
        caption = f"Snapshots of {symbol(name)}."
        if name in run.counted:
            caption = f"Which of {named(run, name)} is the largest. The colour fades where that is small."
        yield f"-{name}" if place or run.grid.dimension == 1 else "", row(name), caption
    hidden = {member for members in run.counted.values() if len(members) > MOST_MEMBERS for member in members}
    rest = [name for name in run.fields if name not in hidden]
    if run.grid.dimension > 1 and set(rest) - set(own_rows):
        sheet: list[Callable[[Axes], None]] = [
            partial(pictures.field, run=run, index=-1, name=name, most=256) for name in rest
        ]
        yield "-all", sheet, f"The last snapshot of {', '.join(map(symbol, rest))}."
