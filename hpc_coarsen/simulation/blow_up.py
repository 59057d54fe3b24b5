"""Why a run has blown up, as far as that can be told, and what to do about it."""

from __future__ import annotations

from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.models.equation import Equation
from hpc_coarsen.models.stiffness.potential import PotentialStiffness
from hpc_coarsen.monitors.monitor import Monitor
from hpc_coarsen.monitors.rounding import amplified_in
from hpc_coarsen.planning.initial_estimates import stability_limit
from hpc_coarsen.stepping.stepper import Stepper

RUNAWAY = 1e6  # times a field's size at the start


def likely_cause(case: Case, equation: Equation, stepper: Stepper, monitor: Monitor) -> str:
    """A sentence or two for the message of a run whose next step can't be taken."""
    scheme = case.scheme
    units = equation.units
    grid = stepper.backend.pencils.grid
    estimate = stepper.estimate
    summary = stepper.history.levels[0].summary
    advice = 'Use a smaller step, or let scheme.name = "bdf2" choose it.'
    if equation.temperature:
        advice = (
            "Use a smaller step. On a fine grid each point's noise is large, and a lower temperature may be needed."
        )
    sources = ", and that no source runs away" if equation.is_driven else ""
    unbounded = f"Check that the model's energy is bounded below{sources}."

    if stepper.evaluator.failure:
        return "Its coefficients may differ too much from place to place, or may not be positive."
    if any(monitor.has_warned(amplified_in(name)) for name in equation.names):
        return "Rounding errors had been growing, as the warning said, and are the likely cause."
    if equation.can_alias and not case.grid.refine and not equation.needs:
        smaller = "" if scheme.tolerance else ", and use a smaller step"
        return (
            f"Products of derivatives can make the shortest waves grow by aliasing, so halve grid.spacing{smaller}. If "
            "that does not help, the equation itself may blow up."
        )
    if scheme.tolerance:
        for name, start, now in zip(equation.names, stepper.origin.ranges, summary.ranges, strict=True):
            size = max(abs(units.offset + units.field * end) for end in (now.low, now.high))
            if size > RUNAWAY * (abs(units.offset) + units.field * start.size) > 0:
                return f"{name} has reached {size:.3g}. {unbounded}"
    if equation.needs:
        if scheme.tolerance:
            advice = "Use a finer grid, or a shallower quench, and see that no source drives a field out of range."
        return f"The equation needs {equation.needs}, and {equation.spans(summary)}. {advice}"
    if scheme.name == "euler":
        limit = stability_limit(equation, grid, estimate.stiffnesses(), estimate.scales.time) * units.time
        return f"Euler needs scheme.dt below {limit:.3g} on this grid, and less for a field beyond the wells."
    if scheme.tolerance is not None:
        return unbounded
    if scheme.a1 is not None and (scheme.a1 <= 2 or (scheme.a2 or 0) >= 0.5):
        return "Large steps are stable only for a1 > 2 and a2 < 0.5; use such values, or a smaller step."
    if isinstance(estimate, PotentialStiffness) and estimate.starts_beyond_phases:
        start = stepper.origin.ranges[0]
        low, high = (units.offset + units.field * end for end in (start.low, start.high))
        return f"The start spans {low:.3g} to {high:.3g}, beyond the wells, where this step is unstable. {advice}"
    return f"The step is too large for this field. {advice}"
