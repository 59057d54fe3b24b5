"""Whether a field leaves the range that its equation is written for, or grows without bound."""

from __future__ import annotations

from collections.abc import Iterator

from hpc_coarsen.monitors.check import Check, Finding, Observation, Stop
from hpc_coarsen.monitors.resolution import shells_in_cells

MOST_OVERSHOOT = 0.05  # of the range
MOST_GROWTH = 100.0  # times the field's largest size while it was resolved
MOST_ROUGHENING = 0.2  # the rise in the share of its mean square that is in short waves


class OutOfRange(Check):
    """The check for a field that has left its range.

    A logarithm inside a `where` does not keep a field in its range, as a bare one does.
    """

    def __call__(self, seen: Observation) -> Iterator[Stop]:
        equation = self._equation
        summary = self._stepper.history.levels[0].summary
        for i, (least, most) in enumerate(equation.bounds):
            low, high = (equation.units.offset + equation.units.field * end for end in summary.ranges[i][1:])
            if max(least - low, high - most) > MOST_OVERSHOOT * min(most - least, max(high - low, abs(low), abs(high))):
                finding = Finding(
                    f"{equation.names[i]} has left the range {equation.needs}",
                    f"at t = {self._time(seen.time)} it spans "
                    f"{low:.3g} to {high:.3g}. A `where` has switched off the terms that held it there. Start inside "
                    "the range and leave the `where` out, or give its other branch an energy that rises",
                )
                yield Stop("range", finding, is_state_sound=False)


class Growth(Check):
    """The check for the grid's shortest waves growing without bound.

    A field that grows and stays resolved may well be right, however large it gets.
    """

    def begin_again(self) -> None:
        self.memory = {}

    def needs_spectra(self) -> bool:
        return self._applies and any(map(self._has_grown, range(len(self._equation.fields))))

    def __call__(self, seen: Observation) -> Iterator[Stop]:
        if seen.spectra is None or not self._applies:
            return
        grid = self._stepper.backend.pencils.grid
        k, short = shells_in_cells(grid, seen.spectra)
        for i, name in enumerate(self._equation.names):
            power = seen.spectra.state[i]
            size = self._stepper.history.levels[0].summary.ranges[i].size
            share = float(power[k > short].sum() / (power.sum() or 1.0))
            known = self.memory.setdefault(name, {"share": share, "size": 0.0})
            known["share"] = min(known["share"], share)
            if share < known["share"] + MOST_ROUGHENING:
                known["size"] = max(known["size"], size)
            elif self._has_grown(i):
                known["size"] = size  # for a run that goes on in spite of this
                finding = Finding(
                    f"{name} grows without bound",
                    f"by t = {self._time(seen.time)} it has reached "
                    f"{size * self._equation.units.field:.3g}, and {share:.0%} of its square is in the shortest waves "
                    "of the grid. Unless a finer grid helps, the equation itself blows up, or is ill-posed",
                )
                yield Stop("growth", finding, is_state_sound=False)

    @property
    def _applies(self) -> bool:
        """With noise or a stencil, the shortest waves are part of the model."""
        return not self._equation.temperature and self._stepper.backend.pencils.grid.laplacian == "spectral"

    def _has_grown(self, index: int) -> bool:
        field = self._equation.fields[index]
        stepper = self._stepper
        earlier = self.memory.get(field.name, {}).get("size", 0.0)
        usual = max(earlier, stepper.origin.ranges[index].size, field.amplitude or 0.0)
        return stepper.history.levels[0].summary.ranges[index].size > MOST_GROWTH * usual > 0
