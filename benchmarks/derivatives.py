"""Equations with derivatives, beside what is known of them from elsewhere.

    python benchmarks/derivatives.py [wulff] [active] [junction] [pfhub-7] [dendrite]

The tests call these functions too.
"""

import math
import sys
from pathlib import Path

import numpy as np
from scipy.fft import dct
from scipy.optimize import brentq

import hpc_coarsen as hc

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name, **overrides):
    return hc.read_case(EXAMPLES / f"{name}.toml", overrides)


def solved(case, time=None):
    with hc.Simulation(case) as simulation:
        state = simulation.advance_to(time or case.stop.time)
        return state.local_field(), state.step, simulation.warnings


def between_points(field, lengths):
    """A 2D field between walls as a function of x and y, from its cosine series."""
    modes = dct(dct(field, axis=0, norm="forward"), axis=1, norm="forward")
    modes[1:] *= 2
    modes[:, 1:] *= 2
    kx, ky = (np.pi * np.arange(n) / length for n, length in zip(field.shape, lengths, strict=True))
    return lambda x, y: np.cos(kx * x) @ modes @ np.cos(ky * y)


def wulff(strength=0.05, spacing=0.75):
    """How much further a crystal at rest reaches along an axis than along a diagonal, and Wulff's (1 + ε)/(1 − ε)."""
    energy = f"(phi^2 - 1)^2/4 + (1 + {strength}*cos(4*atan2(dy(phi), dx(phi))))^2 * dot(grad(phi), grad(phi))/2"
    case = hc.Case(
        model={"name": "allen-cahn", "energy": energy, "source": "mean(mu(phi))"},
        grid={"shape": [round(36 / spacing)] * 2, "spacing": spacing, "boundary": "no-flux"},
        initial={"expression": "tanh((20 - hypot(x, y))/sqrt(2))"},
    )
    phi = between_points(solved(case, 1500)[0], (36, 36))
    along, across = (brentq(lambda r: phi(r * math.cos(a), r * math.sin(a)), 10, 30) for a in (0, math.pi / 4))  # noqa: B023
    return along / across, (1 + strength) / (1 - strength)


def active_phases(lam=-1, zeta=-4):
    """The two phases beside a flat interface of active model B+."""
    changes = {"grid.shape": [192], "grid.spacing": 0.5, "initial.expression": "0.1 + tanh((24 - abs(x - 48))/3)"}
    case = example("active-model-b-plus", **changes, **{"model.parameters": {"lambda": lam, "zeta": zeta}})
    phi = solved(case, 30_000)[0]
    return phi[0], phi[96]


def junction_angles():
    """The angles in degrees at which three liquids of the ternary example meet, from a start like a T.

    Each interface is a straight line or an arc that meets its wall at a right angle. An arc is fitted to the part that
    is clear of the junction and of the wall, and followed to where the three meet.
    """
    a, b = "(y < 40)", "(y >= 40)*(x < 48)"
    starts = {
        "initial": {name: {"expression": f"0.06 + 0.82*{inside}"} for name, inside in zip("ab", (a, b), strict=True)}
    }
    fields = solved(example("ternary", **starts, **{"grid.shape": [96, 96], "grid.boundary": "no-flux"}), 2e5)[0]
    a, b = (between_points(fields[name], (96, 96)) for name in "ab")
    x = np.linspace(6, 36, 16)
    y = np.array([brentq(lambda y: a(each, y) - b(each, y), 10, 80) for each in x])  # noqa: B023
    cx, cy, _ = np.linalg.lstsq(np.column_stack([2 * x, 2 * y, 1 + 0 * x]), x**2 + y**2, rcond=None)[0]
    radius = np.hypot(x - cx, y - cy).mean()
    inside_a = 2 * math.degrees(math.acos((48 - cx) / radius))  # by symmetry the junction is at x = 48
    return inside_a, 180 - inside_a / 2


def pfhub_7_error(against=None, **overrides):
    """PFHub's L2 norm of the error at t = 8, against the exact solution or another field."""
    case = example("pfhub-7a", **overrides)
    x, y = case.grid.build().coordinates([slice(0, n) for n in case.grid.shape])
    height = 1 / 4 + 0.0075 * 8 * np.sin(8 * np.pi * x) + 0.03 * np.sin(22 * np.pi * x + 0.0625 * 8)
    exact = (1 - np.tanh((y - height) / math.sqrt(2 * 0.0004))) / 2
    return math.sqrt(np.mean((solved(case)[0] - (exact if against is None else against)) ** 2) / 2)


def tip(phi, spacing):
    """Where the first row of a dendrite's φ passes 0."""
    row = phi[:, 0]
    last = np.flatnonzero(row > 0).max()
    ends = np.arctanh(row[last : last + 2].clip(-0.999, 0.999))  # which is nearly linear across the interface
    return (last + 0.5 + ends[0] / (ends[0] - ends[1])) * spacing


def dendrite_tips(times=(300, 1000, 1500), **overrides):
    case = example("dendrite", **overrides)
    with hc.Simulation(case) as simulation:
        tips = [tip(simulation.advance_to(t).local_field("phi"), case.grid.spacing[0]) for t in times]
        return tips, simulation.state.step, simulation.warnings


def pfhub_7_by_step():
    """Against far smaller steps on the same grid, whose own error would hide that of any of these."""
    converged = solved(example("pfhub-7a", **{"scheme.dt": 0.001}))[0]
    return {dt: pfhub_7_error(converged, **{"scheme.dt": dt}) for dt in (0.032, 0.016, 0.008)}


def order(errors):
    """The slope of the errors against the steps, on logarithmic axes."""
    return np.polyfit(np.log(list(errors)), np.log(list(errors.values())), 1)[0]


def pfhub_7():
    grids = {n: {"scheme.dt": 0.008, "grid.shape": [2 * n, n], "grid.spacing": 0.5 / n} for n in (48, 64, 100, 128)}
    by_step = {
        "held walls": pfhub_7_by_step(),
        "held walls, large steps": {dt: pfhub_7_error(**{"scheme.dt": dt}) for dt in (0.08, 0.16)},
        "free walls": {
            dt: pfhub_7_error(**grids[128] | {"scheme.dt": dt, "model.value": False}) for dt in (0.25, 0.125, 0.0625)
        },
    }
    orders = {name: (errors, order(errors)) for name, errors in by_step.items()}
    return {**orders, "by points": {n: pfhub_7_error(**each) for n, each in grids.items()}, "shipped": pfhub_7_error()}


if __name__ == "__main__":
    cases = {
        "wulff": wulff,
        "active": active_phases,
        "junction": junction_angles,
        "pfhub-7": pfhub_7,
        "dendrite": dendrite_tips,
    }
    for name in sys.argv[1:] or cases:
        print(name, cases[name](), flush=True)
