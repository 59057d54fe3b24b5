"""Whether a flow or a strain is being solved as it was written."""

from __future__ import annotations

from collections.abc import Iterator

from hpc_coarsen.models.mechanics.linear_system import LEAST_STIFFNESS, SOFTNESS
from hpc_coarsen.monitors.check import Check, Observation


class Softness(Check):
    """It warns of a viscosity or a modulus that has been raised, as it was negative or all but 0."""

    def __call__(self, seen: Observation) -> Iterator[str]:
        for time, summary in ((0.0, self._stepper.origin), (seen.time, self._stepper.history.levels[0].summary)):
            for key, softness in summary.mechanics.items():
                if key.startswith(SOFTNESS) and -softness < LEAST_STIFFNESS:
                    yield (
                        f"{key.removeprefix(SOFTNESS)} is {'negative' if softness > 0 else 'all but 0'} in places: at "
                        f"t = {self._time(time)} it falls to {-softness + 0.0:.2g} of its typical size, and "
                        f"{self._equation.spans(summary)}. It is held near {LEAST_STIFFNESS:g} of that size there. "
                        "Write it so that it stays positive where a field overshoots, with exp or max"
                    )
