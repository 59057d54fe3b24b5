"""Random problems with maps, tables, kernels and solved fields, run at default settings with a grid that refines.

    python -m benchmarks.search.materials [--first SEED] [--count N] [--precision double]

Each part of a problem is stated twice: as text and files for hpc_coarsen, in random units, and as NumPy for the solver
in implicit_volumes.py, with μ worked out by hand. That solver has the functions themselves, and no map or table.
"""

import argparse
import contextlib
import io
import math
import multiprocessing
import os
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import hpc_coarsen as hc
from benchmarks.search import implicit_volumes
from benchmarks.search.implicit_volumes import Mesh
from benchmarks.search.judge import PRECISIONS, Verdict, table

STEPS = 120  # of the coarser reference. Tables of the time have their corners at multiples of six of these
COMPARED = (40, 80, 120)
MOST_GAP = 0.06  # between the two references, beyond which their extrapolation is not trusted
DECADES = 6


class Problem:
    """∂c/∂t = ∇·(M ∇μ) or −M μ, with random parts. NumPy's parts are functions of a namespace of the mesh `m`, the time
    `t`, each unknown by its name, and `far`, which is c for whatever reaches beyond a cell's neighbours.
    """

    def __init__(self, seed, folder):
        self.dice = dice = np.random.default_rng([seed, 34])
        self.folder = Path(folder)
        self.size = [dice.uniform(24, 32)] if self.chance(0.75) else [dice.uniform(13, 16), dice.uniform(7, 8)]
        self.has_walls = self.chance(0.5)
        self.is_conserved = self.chance(0.6)
        shape = [2 * round(side / dice.uniform(0.45, 0.7) / 2) for side in self.size]
        self.mesh = Mesh(shape, self.size, self.has_walls)
        self.duration = dice.uniform(4, 15) * (1 if self.is_conserved else 0.3)
        self.length, self.time, self.energy_unit = 10 ** dice.uniform(-DECADES, DECADES, 3)
        self.units = {"c": 1.0}
        self.parameters, self.solved, self.constraints, self.guesses = {}, {}, {}, {}
        self.energies, self.forces, self.tags = [], [], []
        self.mobility = "1", lambda s: 1.0
        self.kappa = dice.uniform(0.8, 1.5)

        self.start_text, self.start = self.wave(dice.uniform(-0.2, 0.2), dice.uniform(0.2, 0.5))
        if self.chance(0.2):
            self.start_text, self.start = self.map("first", dice.uniform(-0.2, 0.2), 0.4)
        self.add(dice.choice([double_well, tabulated_well, annealed_well]))
        for kind, chance in ((varying_mobility, 0.5), (mapped_bias, 0.3), (kernel, 0.3)):
            if self.chance(chance):
                self.add(kind)
        if self.chance(0.85) or not self.parameters:
            self.add(dice.choice([potential, potential, potential, screened, coupled_pair, cubic, two_phases]))

    def chance(self, share):
        return self.dice.random() < share

    def add(self, kind):
        self.tags.append(kind.__name__)
        kind(self)

    def wave(self, mean, amplitude):
        """A smooth function of the place that fits the box: its text, and the function of a mesh."""
        terms = []
        for _ in range(3):
            factors = []
            for axis, (name, side) in enumerate(zip("xy", self.size, strict=False)):
                is_walled = self.has_walls and axis == 0
                count = self.dice.integers(axis == 0, side / (3.5 if is_walled else 7) + 1)
                phase = 0.0 if is_walled else self.dice.uniform(0, 6)
                factors.append(f"cos({float((1 if is_walled else 2) * math.pi * count / side)!r}*{name} + {phase!r})")
            terms.append("*".join([repr(amplitude / 3 * self.dice.uniform(0.5, 1)), *factors]))
        text = f"({mean!r} + {' + '.join(terms)})"
        code = compile(text, "wave", "eval")
        return text, lambda m: eval(code, {"cos": np.cos, "x": m.x, "y": m.y})

    def map(self, name, mean, amplitude):
        _, values = self.wave(mean, amplitude)
        unit = 10 ** self.dice.uniform(-DECADES, DECADES)
        np.save(self.folder / f"{name}.npy", unit * values(self.mesh))
        self.parameters[name] = {"file": str(self.folder / f"{name}.npy")}
        self.tags.append("map")
        return f"({name}/{unit!r})", values

    def table(self, name, of, arguments, values):
        np.savetxt(self.folder / f"{name}.csv", np.column_stack([arguments, values]), delimiter=",", header="a,b")
        self.parameters[name] = {"table": str(self.folder / f"{name}.csv"), "of": of}
        self.tags.append(f"table of {of}")
        return name

    def history(self, name, low, high):
        inner = self.dice.choice(np.arange(6, STEPS, 6), self.dice.integers(1, 6), replace=False)
        times = np.sort([0, *inner, STEPS]) * self.duration / STEPS
        values = self.dice.uniform(low, high, len(times))
        return self.table(name, "t", times * self.time, values), lambda t: np.interp(t, times, values)

    def term(self, energy, force):
        self.energies.append(energy)
        self.forces.append(force)

    def unknown(self, name, solve, constraint, guess=0.0, unit=None, **keys):
        self.units[name] = unit or float(10 ** self.dice.uniform(-DECADES, DECADES))
        self.solved[name] = {"solve": solve, **keys}
        self.constraints[name] = constraint
        self.guesses[name] = guess

    def held_walls(self):
        """A solved field's values by side as text, and a function that gives the pair. Any may be left closed."""
        texts, functions = {}, {}
        for side in self.dice.permutation(["x_low", "x_high"])[: self.dice.integers(3) * self.has_walls].tolist():
            level, k = self.dice.uniform(-1.5, 1.5), 2 * math.pi / self.size[-1] * (len(self.size) - 1)
            texts[side] = f"{level!r}*cos({k!r}*y)" if k else repr(level)
            functions[side] = lambda s, level=level, k=k: level * np.cos(k * s.m.y)
            if self.chance(0.25):
                texts[side], course = self.history(f"voltage_{side}", -1.5, 1.5)
                functions[side] = lambda s, course=course: course(s.t)
        self.tags.append(f"{len(texts)} held")
        return texts, lambda s: [functions[side](s) if side in texts else None for side in ("x_low", "x_high")]

    def in_units(self, text, unit=1.0):
        length = float(self.length)
        words = {name: f"({name}/{size!r})" for name, size in {**self.units, "x": length, "y": length}.items()}
        words |= {"grad": f"{length!r}*grad", "div": f"{length!r}*div", "lap": f"{length**2!r}*lap"}
        words |= {"k2": f"(k2*{length**2!r})"}
        if text.startswith("mu("):
            return text
        return f"{float(unit)!r}*(" + re.sub(r"(?<![\w.])[A-Za-z]\w*", lambda m: words.get(m[0], m[0]), text) + ")"

    def case(self, precision):
        mobility = self.length ** (2 * self.is_conserved) / self.energy_unit / self.time
        fields = {
            "c": {
                "conserved": bool(self.is_conserved),
                "kappa": self.kappa * self.energy_unit * self.length**2,
                "mobility": self.in_units(self.mobility[0], mobility),
            }
        }
        for name, keys in self.solved.items():
            fields[name] = {"solve": self.in_units(keys["solve"])}
            if keys.get("value"):
                fields[name]["value"] = {s: self.in_units(each, self.units[name]) for s, each in keys["value"].items()}
        energy = self.in_units(" + ".join(self.energies), self.energy_unit)
        boundary = ["no-flux" if self.has_walls else "periodic", "periodic"][: len(self.size)]
        size = [side * self.length for side in self.size]
        return hc.Case(
            model={"energy": energy, "fields": fields, "parameters": self.parameters},
            grid={"shape": self.mesh.shape, "size": size, "boundary": boundary, "precision": precision},
            initial={"expression": self.in_units(self.start_text)},
            stop={"time": self.duration * self.time},
        )

    def reference(self, fineness):
        """c and the solved fields at the case's points, by [time, field, ...], at the start and the COMPARED steps."""
        mesh = Mesh([fineness * n for n in ([96] if len(self.size) == 1 else [32, 16])], self.size, self.has_walls)
        start = self.start(mesh) + 0 * mesh.x

        def equations(u, far, t):
            s = SimpleNamespace(m=mesh, t=t, c=u[0], far=far[0], mean=start.mean())
            vars(s).update(zip(self.constraints, u[2:], strict=True))
            mobility = self.mobility[1](s)
            rate = mesh.diffusion(u[1], mobility) if self.is_conserved else -mobility * u[1]
            mu = sum(force(s) for force in self.forces) - self.kappa * mesh.diffusion(s.c)
            return [rate, mu - u[1], *(constraint(s) for constraint in self.constraints.values())]

        unknowns = [start, 0 * start, *(guess + 0 * start for guess in self.guesses.values())]
        states = implicit_volumes.solve(mesh, equations, unknowns, 1, self.duration, fineness * STEPS)
        states = np.delete(states[fineness * np.array([0, *COMPARED])], 1, axis=1)
        return np.array([[mesh.at_points_of(self.mesh, each) for each in state] for state in states])


def double_well(p):
    p.term("(c^2 - 1)^2/4", lambda s: s.c**3 - s.c)


def tabulated_well(p):
    a = p.dice.uniform(1.5, 2.2)
    c = np.sort([-3, 3, *np.linspace(-2.9, 2.9, 70) + p.dice.uniform(-0.02, 0.02, 70)])
    name = p.table("g", "c", c, c**2 - a * np.log(np.cosh(1.5 * c)) / 1.5)
    p.term(name, lambda s: 2 * s.c - a * np.tanh(1.5 * s.c))


def annealed_well(p):
    name, depth = p.history("depth", -0.3, 1.3)
    p.term(f"c^4/4 - {name}*c^2/2", lambda s: s.c**3 - depth(s.t) * s.c)


def varying_mobility(p):
    if p.chance(0.5):
        text, values = p.map("M", 1.0, 0.9)
        p.mobility = text, lambda s: values(s.m)
    else:
        c = np.linspace(-3, 3, 49)
        p.mobility = p.table("M", "c", c, 1 + 0.6 * np.sin(c)), lambda s: 1 + 0.6 * np.sin(s.c)


def mapped_bias(p):
    text, values = p.map("bias", 0.0, p.dice.uniform(0.1, 0.5))
    p.term(f"{text}*c", lambda s: values(s.m))


def kernel(p):
    strength, width = p.dice.uniform(-0.2, 0.3), p.dice.uniform(0.5, 3)
    text = f"exp(-{width!r}*k2)"
    if p.chance(0.5):
        k2 = np.concatenate([np.linspace(0, 30, 300), np.linspace(31, 3000, 300)])
        text = p.table("K", "k2", k2 / p.length**2, np.exp(-width * k2))

    def smoothed(s, u):
        return s.m.convolved(lambda k2: np.exp(-width * k2), u)

    if p.chance(0.5):
        p.term(f"{strength!r}*c*convolve({text}, c)/2", lambda s: strength * smoothed(s, s.far))
    else:
        energy = f"{strength!r}*c*convolve({text}, c^2)"
        p.term(energy, lambda s: strength * (smoothed(s, s.far**2) + 2 * s.c * smoothed(s, s.far)))


def potential(p):
    """Electrostatics, with a permittivity that is constant, mapped or a function of c."""
    values, held = p.held_walls()
    q = p.dice.uniform(0.1, 0.5)
    slope = p.dice.uniform(-1, 1) * p.chance(0.4)
    text, level = p.map("eps", 2.0, 1.8) if p.chance(0.3) else ("2", lambda m: 2.0)
    permittivity = f"{text}*exp({slope!r}*c)" if slope else text
    # With nothing to hold it, a changing charge is screened. The reference fixes a free mean by a trace of that.
    screening = 0.0 if values or p.is_conserved else 0.1
    is_free = not (values or screening)
    charge = f"{q!r}*(c - mean(c))" if is_free else f"{q!r}*c"

    def epsilon(s):
        return level(s.m) * np.exp(slope * s.c)

    def gauss(s):
        source = q * (s.c - is_free * s.mean) - (screening + is_free * 1e-5) * s.V
        return s.m.diffusion(s.V, epsilon(s), held(s)) + source

    if p.chance(0.5):
        energy = f"{charge}*V - {permittivity}*dot(grad(V), grad(V))/2 - {screening!r}*V^2/2"
        p.term(energy, lambda s: q * s.V - slope * epsilon(s) * s.m.squared_gradient(s.V, held(s)) / 2)
        p.unknown("V", "mu(V)", gauss, value=values)
        p.tags.append("variational")
    else:
        p.term(f"{q!r}*c*V", lambda s: q * s.V)
        p.unknown("V", f"div({permittivity}*grad(V)) + {charge} - {screening!r}*V", gauss, value=values)


def screened(p):
    """Poisson and Boltzmann's equation."""
    values, held = p.held_walls()
    q, a = p.dice.uniform(0.1, 0.5), p.dice.uniform(0.05, 1)
    p.term(f"{q!r}*c*V", lambda s: q * s.V)
    solve = f"lap(V) - {a!r}*sinh(2*V) + c"
    p.unknown("V", solve, lambda s: s.m.diffusion(s.V, 1.0, held(s)) - a * np.sinh(2 * s.V) + s.c, value=values)


def coupled_pair(p):
    """Two solved fields that are coupled unequally. The second may have no derivative, and may be nonlinear."""
    values, held = p.held_walls()
    a, b, q = p.dice.uniform(0.1, 0.6, 3).tolist()
    spread, cubed = p.dice.uniform(0.5, 2) * p.chance(0.6), float(p.chance(0.5))
    p.term(f"{q!r}*c*(V + W)/2", lambda s: q * (s.V + s.W) / 2)
    solve = f"lap(V) - V + {a!r}*W + c"
    p.unknown("V", solve, lambda s: s.m.diffusion(s.V, 1.0, held(s)) - s.V + a * s.W + s.c, value=values)
    solve = f"{spread!r}*lap(W) - W - {cubed!r}*W^3 - {b!r}*V + c^2"
    p.unknown("W", solve, lambda s: spread * s.m.diffusion(s.W) - s.W - cubed * s.W**3 - b * s.V + s.c**2)


def cubic(p):
    a, q = p.dice.uniform(0.1, 2), p.dice.uniform(0.2, 0.8)
    p.term(f"V^4/4 + {a!r}*V^2/2 + {q!r}*c*V", lambda s: q * s.V)
    p.unknown("V", "mu(V)", lambda s: s.V**3 + a * s.V + q * s.c)


def two_phases(p):
    """Kim, Kim and Suzuki's rule for a composition that a map gives, with c as the order parameter."""
    text, total = p.map("solute", 0.4, 0.3)
    shift = p.dice.uniform(-2, 2)
    share = "((1 + tanh(2*c))/2)"

    def mixing(u):
        return u * np.log(u) + (1 - u) * np.log(1 - u)

    def h(s):
        return (1 + np.tanh(2 * s.c)) / 2

    a, b = (f"({u}*log({u}) + (1 - {u})*log(1 - {u}))" for u in "AB")
    p.term(
        f"0.3*((1 - {share})*{a} + {share}*({b} + {shift!r}*B) + L*({text} - (1 - {share})*A - {share}*B))",
        lambda s: 0.3 / np.cosh(2 * s.c) ** 2 * (mixing(s.B) + shift * s.B - mixing(s.A) - s.L * (s.B - s.A)),
    )
    p.unknown("A", "mu(A)", lambda s: np.log(s.A / (1 - s.A)) - s.L, 0.4)
    p.unknown("B", "mu(B)", lambda s: np.log(s.B / (1 - s.B)) + shift - s.L, 0.4)
    p.unknown("L", "mu(L)", lambda s: total(s.m) - (1 - h(s)) * s.A - h(s) * s.B)


def errors(found, wanted):
    """Of each field, at its worst time: over c's change since the start, and over a solved field's own variation."""
    axes = tuple(range(2, wanted.ndim))
    sizes = wanted[1:].std(axis=axes).max(axis=0)
    sizes[0] = np.sqrt(np.mean((wanted - wanted[0]) ** 2, axis=axes))[:, 0].max()
    return np.sqrt(np.mean((found - wanted[1:]) ** 2, axis=axes)).max(axis=0) / sizes


def run(problem, precision):
    """The fields without units by [time, field, ...], and the last state's step and the warnings."""
    found = []
    with contextlib.redirect_stderr(io.StringIO()), hc.Simulation(problem.case(precision)) as simulation:
        for step in COMPARED:
            state = simulation.advance_to(step / STEPS * problem.duration * problem.time)
            found.append([np.array(state.quantity(name), float) / unit for name, unit in problem.units.items()])
        return np.array(found), state.step, simulation.warnings


def judge(seed, precisions=("double",)):
    """A verdict for each precision. The message of a run that stops is given as its warning."""
    verdicts = []
    with tempfile.TemporaryDirectory() as folder:
        problem = Problem(seed, folder)
        coarse, fine = problem.reference(1), problem.reference(2)
        wanted = (4 * fine - coarse) / 3
        is_trusted = errors(coarse[1:], fine).max() < MOST_GAP
        for precision in precisions:
            try:
                fields, steps, warnings = run(problem, precision)
                error = float(errors(fields, wanted).max()) if is_trusted else math.nan
            except (hc.RunError, hc.InputError) as failure:
                error, steps, warnings = math.inf, 0, [str(failure)]
            verdicts.append(Verdict(seed, precision, error, steps, warnings))
    return verdicts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--precision", nargs="+", choices=PRECISIONS, default=["double"])
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    seeds = range(options.first, options.first + options.count)
    verdicts = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for verdict in (
            each for some in pool.map(partial(judge, precisions=options.precision), seeds) for each in some
        ):
            verdicts.append(verdict)
            with tempfile.TemporaryDirectory() as folder:
                problem = Problem(verdict.seed, folder)
            print(f"{len(problem.size)}D", *problem.tags, verdict, sep=", ", flush=True)
    print(table(verdicts))
    raise SystemExit(any(each.is_wrong or each.has_stopped for each in verdicts))
