"""Flow and elasticity at default settings, against theory and against converged solutions from other programs.

    python -m benchmarks.mechanics [NAME...]

Each check returns what it found, and what it should have. A rate is that of a wave's amplitude between two times.
"""

import math
import sys
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import hpc_coarsen as hc

EXAMPLES = Path(__file__).parents[1] / "examples"
TENSION = math.sqrt(8 / 9)
CUBIC = {"C11": 250, "C12": 150, "C44": 100}
QUENCH = (
    "0.1*(cos(q*(4*x + 2*y)) + cos(q*(5*y - 2*x) + 1) + cos(q*(5*x - y) + 2) + cos(q*(x + 3*y) + 3)"
    " + cos(q*(3*x - 4*y) + 4))"
).replace("q", "2*pi/48")


def simulation(model, lengths, start, spacing=0.5, boundary="periodic", **tables):
    grid = {"shape": [round(each / spacing) for each in lengths], "spacing": spacing, "boundary": boundary}
    grid["refine"] = False  # each result is for its spacing
    return hc.Simulation(hc.Case(model=model, grid=grid, initial={"expression": start}, **tables))


def step(distance):
    return f"tanh(({distance})/sqrt(2))"


def cubic(factor, values=CUBIC):
    return {key: f"{value}*({factor})" for key, value in values.items()}


def liquid_quench(flow, energies):
    with simulation({"flow": flow}, (48, 48), QUENCH) as run:
        return [run.advance_to(time).energy for time in (20, 50, 100)[: len(energies)]], energies


def slab(flow, bend):
    return simulation({"flow": flow}, (48, 96), f"{step(f'y - 24 - {bend}*cos(2*pi*x/48)')} - {step('y - 72')} - 1")


def height(run, time):
    return -96 * run.advance_to(time).average("phi*cos(2*pi*x/48)*(y < 48)")


def slab_rate(flow, bend, rate):
    with slab(flow, bend) as run:
        first = height(run, 20)
        return math.log(height(run, 60) / first) / 40, rate


def capillary_wave():
    """The times at which it is flat."""
    with slab({"density": 1, "viscosity": 0.1}, 0.5) as run:
        heights = np.array([height(run, time) for time in range(280)])
    zeros = np.flatnonzero(np.diff(np.sign(heights)))
    return zeros + heights[zeros] / (heights[zeros] - heights[zeros + 1]), [55.76, 165.36, 274.00]


def two_drops(model, spacing, **tables):
    """How far the mass has moved from one to the other by two times, and the steps that this took."""
    start = f"1.025 + {step('10 - hypot(x - 18, y - 18)')} + {step('9.5 - hypot(x - 54, y - 18)')}"
    with simulation(model, (72, 36), start, spacing, **tables) as run:
        first, *later = (run.advance_to(time).average("phi*sin(2*pi*x/72)") for time in (0, 1000, 2000))
        return np.array(later) - first, run.state.step


def ripening_drops():
    return two_drops({"flow": {}}, 0.75)[0], [0.025557 - 0.019355, 0.033850 - 0.019355]


def drop_at_rest():
    with simulation({"flow": {}}, (48, 48), f"0.02 + {step('12 - hypot(x - 24, y - 24)')}") as run:
        return run.advance_to(2000).average("mu(phi)"), 0.0392248


def sheared_drop(radius=20, gap=200, capillary=0.05):
    """Taylor's (L − B)/(L + B), which in two dimensions is the capillary number η γ̇ R/σ for any ratio of viscosities.
    Diffusion rounds a drop too, so the viscosity is high enough to make that slight.
    """
    viscosity = 30.0
    speed = capillary * TENSION / (viscosity * radius) * gap / 2
    flow = {"viscosity": viscosity, "wall_velocity": {"y_low": [-speed, 0], "y_high": [speed, 0]}}
    start = f"{TENSION / 4 / radius} + {step(f'{radius} - hypot(x - Lx/2, y - Ly/2)')}"
    with simulation({"flow": flow, "mobility": 0.01}, (gap, gap), start, 0.625, ["periodic", "no-flux"]) as run:
        state, inside = run.advance_to(10 * viscosity * radius / TENSION), "(1 + tanh(3*phi))*(phi > -0.9)"
        x, y = "(x - Lx/2)", "(y - Ly/2)"
        xx, xy, yy = (state.average(f"{inside}*{a}*{b}") for a, b in ((x, x), (x, y), (y, y)))
    short, long = np.sqrt(np.linalg.eigvalsh([[xx, xy], [xy, yy]]))
    return (long - short) / (long + short), capillary


def wave_rate(solid, mode, rate):
    points = {2: 32, 3: 16}[len(mode)]
    wave = f"cos(2*pi*({' + '.join(f'{n}*{axis}' for n, axis in zip(mode, 'xyz', strict=False))})/{points})"
    with simulation({"elasticity": solid}, [points] * len(mode), f"1e-5*{wave}", 1.0) as run:
        first, last = (run.advance_to(time).average(f"phi*{wave}") for time in (5, 25))
    return math.log(last / first) / 20, rate


def inclusion(contrast, energy):
    moduli = cubic(f"1 + {contrast - 1}*(1 - phi)/2", {"C11": 300, "C12": 100, "C44": 100})
    solid = {**moduli, "misfit": "0.01*(1 - phi)/2"}
    with simulation({"elasticity": solid}, (128, 128), step("hypot(x - 64, y - 64) - 16"), 1.0) as run:
        return run.state.average("elastic_energy") * 128**2, energy


def solid_quench(solid, energies):
    start = "0.1*(cos(q*(5*x + y)) + cos(q*(2*x - 6*y) + 1) + cos(q*(4*x + 3*y) + 2))".replace("q", "2*pi/64")
    with simulation({"elasticity": solid}, (64, 64), start, 1.0) as run:
        return [run.advance_to(time).energy * 64**2 for time in (20, 50, 200)], energies


def ripening_particles():
    """Against fixed steps that are so small that halving them changes the result by under 0.01%."""
    model = {"elasticity": {**cubic("1 + 0.1*phi"), "misfit": "0.003*(3*phi - phi^3)"}}
    return two_drops(model, 0.75)[0], two_drops(model, 0.75, scheme={"dt": 0.1})[0]


def pfhub_4(name, reference):
    """F, the elastic energy, and the precipitate's half-lengths along an axis and along a diagonal."""
    case = hc.read_case(EXAMPLES / f"pfhub-{name}.toml")
    with hc.Simulation(case) as run:
        state = run.advance_to(case.stop.time)
        energies, modes = (
            [state.energy, state.average("elastic_energy")],
            np.fft.fft2(state.local_field(), norm="forward"),
        )
    k = 2 * np.pi * np.fft.fftfreq(len(modes), case.grid.spacing[0])

    def above_half(r, angle):
        x, y = (np.exp(1j * k * (200 + r * each(angle))) for each in (np.cos, np.sin))
        return (x @ modes @ y).real - 0.5

    return [*(400**2 * each for each in energies), *(brentq(above_half, 5, 50, a) for a in (0, np.pi / 4))], reference


LOADED = {**cubic("1 + 0.2*phi"), "misfit": "0.05*phi", "stress": {"xx": 4}}
DARCY = {"viscosity": 0, "friction": 0.1}
# With the largest relative error that each may have.
CHECKS = {
    "stokes-quench": (partial(liquid_quench, {}, [0.165168, 0.117246, 0.081478]), 0.005),
    "darcy-quench": (partial(liquid_quench, DARCY, [0.138598, 0.124646, 0.124253]), 0.005),
    "inertial-quench": (
        partial(liquid_quench, {"density": 1, "viscosity": 0.1}, [0.160221, 0.123682, 0.094235]),
        0.005,
    ),
    "unequal-viscosities": (partial(liquid_quench, {"viscosity": "100^(phi/2)"}, [0.168521, 0.122661]), 0.005),
    "stokes-slab": (partial(slab_rate, {}, 0.5, -0.030688), 0.02),
    "darcy-slab": (partial(slab_rate, DARCY, 0.5, -0.009932), 0.02),
    "heavy-slab": (partial(slab_rate, {"force": [0, "-0.02*phi"]}, 0.01, 0.043851), 0.02),
    "capillary-wave": (capillary_wave, 0.02),
    "ripening-drops": (ripening_drops, 0.02),
    "drop-at-rest": (drop_at_rest, 1e-4),
    "soft-wave": (partial(wave_rate, {**CUBIC, "misfit": "0.05*phi"}, (2, 0), 0.0687460), 0.005),
    "hard-wave": (partial(wave_rate, {**CUBIC, "misfit": "0.05*phi"}, (2, 2), 0.0076823), 0.005),
    "soft-wave-3d": (partial(wave_rate, {**CUBIC, "misfit": "0.03*phi"}, (1, 0, 0), 0.0693629), 0.005),
    "hard-wave-3d": (partial(wave_rate, {**CUBIC, "misfit": "0.03*phi"}, (1, 1, 1), -0.0406663), 0.005),
    "wave-along-load": (partial(wave_rate, LOADED, (2, 0), 0.0617386), 0.005),
    "wave-across-load": (partial(wave_rate, LOADED, (0, 2), 0.0810830), 0.005),
    "inclusion-1": (partial(inclusion, 1, 9.31123), 0.001),
    "inclusion-2": (partial(inclusion, 2, 11.33875), 0.001),
    "inclusion-10": (partial(inclusion, 10, 16.5478), 0.001),
    "linear-misfit": (partial(solid_quench, {**CUBIC, "misfit": "0.03*phi"}, [854.423, 786.095, 767.471]), 0.001),
    "cubic-misfit": (
        partial(solid_quench, {**CUBIC, "misfit": "0.01*(3*phi - phi^3)"}, [815.312, 745.422, 711.951]),
        0.001,
    ),
    "unequal-moduli": (
        partial(solid_quench, {**cubic("1 + (3*phi - phi^3)/6"), "misfit": "0.03*phi"}, [848.923, 777.879, 757.531]),
        0.001,
    ),
}
SLOW_CHECKS = {
    "ripening-particles": (ripening_particles, 0.02),
    "sheared-drop": (sheared_drop, 0.05),
    "pfhub-4a": (partial(pfhub_4, "4a", [13.013, 4.392, 23.69, 24.37]), 0.01),  # the upload made with FEniCS
    "pfhub-4c": (partial(pfhub_4, "4c", [13.106, 4.502, 23.65, 24.39]), 0.01),
}


def errors(name):
    found, wanted = (CHECKS | SLOW_CHECKS)[name][0]()
    return np.atleast_1d(np.divide(found, wanted) - 1)


if __name__ == "__main__":
    for name in sys.argv[1:] or CHECKS | SLOW_CHECKS:
        print(f"| `{name}` | {', '.join(f'{each:+.3%}' for each in errors(name))} |", flush=True)
