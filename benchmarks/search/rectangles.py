"""Random problems in a rectangle that is drawn inside a larger box, against the same problems between true walls.

    python -m benchmarks.search.rectangles [--first SEED] [--count N] [--fineness N]

The drawn one runs at default settings. That between walls runs at
a tenth of the default tolerance. The error is the worst field's, as a share of how far it has moved, at points that
are at least two spacings from the edge. A problem is too sensitive if a shift of its walls by 0.01 spacings matters.
"""

import argparse
import contextlib
import io
import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import hpc_coarsen as hc
from benchmarks.search.judge import Verdict, table

MARGIN = 8  # cells of the outside, on each side
WELL = "(c^2 - 1)^2/4"
MOST_SENSITIVE = 0.005


def wave(dice, size, mean, amplitude):
    terms = []
    for _ in range(4):
        counts = [dice.integers(1, side / 5) for side in size]
        factors = [f"cos({int(n)}*pi*{name}/{side})" for n, name, side in zip(counts, "XY", size, strict=False)]
        terms.append("*".join([repr(amplitude / 2 * dice.uniform(-1, 1)), *factors]))
    return f"{mean!r} + {' + '.join(terms)}"


def quench(dice, size):
    field = {"conserved": bool(dice.random() < 0.7), "mobility": str(dice.choice(["1", "1 + c^2", "1.2 - c^2"]))}
    start = wave(dice, size, dice.uniform(-0.2, 0.2), 0.6)
    return WELL, {"c": {**field, "kappa": dice.uniform(1.5, 3)}}, {"c": start}, 60 if field["conserved"] else 6


def solution(dice, size):
    energy = f"c*log(c) + (1 - c)*log(1 - c) + {dice.uniform(1, 2.5)!r}*c*(1 - c)"
    return energy, {"c": {"kappa": 2, "mobility": "4*c*(1 - c)"}}, {"c": wave(dice, size, 0.5, 0.2)}, 60


def ripening(dice, size):
    """Drops of different sizes in two corners, which exchange matter slowly."""
    radii = sorted(dice.uniform(0.25, 0.42, 2) * min(size))
    far = [f"{name} - {side}" for name, side in zip("XY", size, strict=False)]
    distances = [f"sqrt({' + '.join(f'({each})^2' for each in axes)})" for axes in ("XY"[: len(size)], far)]
    drops = " + ".join(f"tanh(({float(r)!r} - {d})/2)" for r, d in zip(radii, distances, strict=True))
    return WELL, {"c": {"kappa": 2}}, {"c": f"1 + {drops}"}, 1500


def wetting(dice, size):
    energy, fields, starts, duration = quench(dice, size)
    return energy, fields, starts, duration, {"wall_energy": f"{dice.uniform(-0.1, 0.1)!r}*(3*c - c^3)"}


def fed(dice, size):
    source = str(dice.choice(["lap(c)", "div((1 + c^2)*grad(c))", "lap(c) + 0.05*c*(1 - c)"]))
    edge = {"value": dice.uniform(0, 1)} if dice.random() < 0.5 else {"flux": f"0.05*({dice.uniform(0, 1)!r} - c)"}
    return "0", {"c": {"kappa": 0, "mobility": 0, "source": source, **edge}}, {"c": wave(dice, size, 0.5, 0.4)}, 60


def coupled(dice, size):
    fields = {"c": {"kappa": 2}, "e": {"kappa": 2, "conserved": False, "source": f"{dice.uniform(0, 0.5)!r}*rate(c)"}}
    energy = f"{WELL} + e^2/4 + {dice.uniform(-0.3, 0.3)!r}*c*e"
    return energy, fields, {"c": wave(dice, size, 0.0, 0.6), "e": wave(dice, size, 0.0, 0.4)}, 40


def charged(dice, size):
    energy, fields, starts, duration = quench(dice, size)
    unknown = {"solve": "mu(V)", **({"value": dice.uniform(-1, 1)} if dice.random() < 0.5 else {})}
    energy += f" + {dice.uniform(0.03, 0.15)!r}*(c - mean(c))*V - exp(c/2)*dot(grad(V), grad(V))/2"
    return energy, {**fields, "V": unknown}, starts, duration / 2


def stirred(dice, size):
    """A channel, which is periodic along x."""
    start = wave(dice, [size[0] / 2, size[1]], dice.uniform(-0.2, 0.2), 0.6)
    flow = {"viscosity": dice.uniform(0.5, 3), "force": [dice.uniform(0, 2e-3), 0]}
    return WELL, {"c": {"kappa": dice.uniform(1.5, 3)}}, {"c": start}, 30, {"flow": flow}


class Problem:
    def __init__(self, seed):
        dice = np.random.default_rng([seed, 35])
        self.kind = dice.choice([quench, quench, solution, ripening, wetting, fed, coupled, charged, stirred])
        is_plane = self.kind in (ripening, stirred) or dice.random() < 0.6
        self.size = [int(each) for each in dice.integers(28, 44, 1 + is_plane)]
        self.energy, self.fields, self.starts, duration, *more = self.kind(dice, self.size)
        self.duration = duration * dice.uniform(0.5, 1)
        self.more = more[0] if more else {}
        self.along_x = "drawn"  # or else the box's own boundary, in both runs
        if self.kind is stirred:
            self.along_x = "periodic"
        elif is_plane and dice.random() < 0.3:
            self.along_x = "no-flux"

    def run(self, is_drawn, stretch=0.0, fineness=1):
        """The fields at the start and the end, by [time, field, ...], and the last step and the warnings."""
        shift = MARGIN - 0.5 if is_drawn else 0.0  # between walls the points are in the middles of their cells
        margins = [MARGIN * is_drawn] * len(self.size)
        parameters = {"X": f"x - {shift}", "Y": f"y - {shift}"}
        boundary = ["periodic" if is_drawn else "no-flux"] * len(self.size)
        if self.along_x != "drawn":
            margins[0] = 0
            parameters["X"] = "x"
            boundary[0] = self.along_x
        if is_drawn:
            inside = [f"{side / 2} - abs({name} - {side / 2})" for name, side in zip("XY", self.size, strict=False)]
            inside = inside if margins[0] else inside[1:]
            shape = [fineness * (n + 2 * margin) for n, margin in zip(self.size, margins, strict=True)]
            grid = {"shape": shape, "spacing": 1 / fineness, "domain": f"min({inside[0]}, {inside[-1]})"}
        else:
            grid = {"shape": self.size, "size": [n + stretch for n in self.size]}
        case = hc.Case(
            model={"energy": self.energy, "fields": self.fields, "parameters": parameters, **self.more},
            grid=grid | {"boundary": boundary},
            initial={name: {"expression": text} for name, text in self.starts.items()},
            scheme={} if is_drawn else {"tolerance": 3e-5},
        )
        firsts = [fineness * (2 + margin) for margin in margins]
        if self.along_x == "no-flux":  # an odd fineness has a point in the middle of each cell
            firsts[0] += fineness // 2
        inner = tuple(slice(first, -first, fineness) for first in firsts)
        found = []
        with contextlib.redirect_stderr(io.StringIO()), hc.Simulation(case) as simulation:
            for time in (0, self.duration):
                state = simulation.advance_to(time)
                found.append([state.local_field(name)[inner] for name in self.starts])
            return np.array(found), state.step, simulation.warnings


def error_of(found, wanted):
    axes = tuple(range(1, wanted.ndim - 1))
    return float(np.sqrt(((found - wanted)[1] ** 2).mean(axes) / ((wanted[1] - wanted[0]) ** 2).mean(axes)).max())


def judge(seed, fineness=1):
    problem = Problem(seed)
    wanted = problem.run(False)[0]
    stretched = problem.run(False, stretch=0.01)[0]
    if error_of(stretched - stretched[0] + wanted[0], wanted) > MOST_SENSITIVE:
        return Verdict(seed, "double", math.nan, 0, [])
    try:
        found, steps, warnings = problem.run(True, fineness=fineness)
    except (hc.RunError, hc.InputError) as failure:
        return Verdict(seed, "double", math.inf, 0, [str(failure)])
    return Verdict(seed, "double", error_of(found, wanted), steps, warnings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument(
        "--fineness", type=int, choices=[1, 3, 5], default=1, help="points in a unit of length, for the drawn one"
    )
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    verdicts = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for verdict in pool.map(
            partial(judge, fineness=options.fineness), range(options.first, options.first + options.count)
        ):
            verdicts.append(verdict)
            problem = Problem(verdict.seed)
            print(f"{len(problem.size)}D", problem.kind.__name__, verdict, sep=", ", flush=True)
    print(table(verdicts))
    raise SystemExit(any(each.is_wrong or each.has_stopped for each in verdicts))
