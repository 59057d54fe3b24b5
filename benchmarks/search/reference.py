"""An independent solver for the 1D problems: dense matrices and SciPy's implicit BDF. It imports nothing of ours.

It has the same grid and the same spectral derivatives as hpc_coarsen, and is of second order at walls in the same way.
So the two differ by the error in time alone. `finite_volumes.py` is the judge of walls.
"""

import re
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

TIMES = (0.25, 0.5, 0.75, 1.0)
FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "log", "sqrt", "abs", "pi")}
NUDGE = 3e-4  # of each field's speed
MOST_SHIFT = 0.005  # of a field's change: if the nudge moves the answer by more, the problem is too sensitive to judge
MOST_EVALUATIONS = 60_000


class Answer(NamedTuple):
    fields: np.ndarray  # [time, field, point]
    changes: np.ndarray  # for each field, the furthest that it gets from its start, as an rms
    shift: float  # the largest share of that by which a nudged solution differs

    @classmethod
    def of_failure(cls, problem):
        count = len(problem.fields)
        return cls(np.full((len(TIMES), count, np.prod(problem.shape)), np.nan), np.ones(count), np.inf)

    @property
    def is_too_sensitive(self):
        return not self.shift < MOST_SHIFT

    def errors(self, fields):
        """Of each field at its worst time, as a share of its change."""
        return rms(fields - self.fields).max(axis=0) / self.changes


def rms(values):
    return np.sqrt(np.mean(values**2, axis=-1))


def edges_of(problem, count):
    """The times that cut a run into so many equal spans, and those at which its pulses begin and end."""
    return np.union1d(np.arange(count + 1) / count, problem.moments)


def inside(span, t):
    """A time, moved off the ends of its span, at which a comparison might take the value of the next."""
    margin = 1e-7 * (span[1] - span[0]) + 1e-15
    return min(max(t, span[0] + margin), span[1] - margin)


class Dense:
    def __init__(self, problem):
        (n,), h = problem.shape, problem.spacing
        self._problem, self.evaluations = problem, 0
        self._place = {"x": (np.arange(n) + 0.5 * problem.has_walls) * h, "Lx": n * h}
        if problem.has_walls:
            k = np.pi * np.arange(n) / (n * h)
            modes = np.cos(np.outer(self._place["x"], k))
            slopes = -k * np.sin(np.outer(self._place["x"], k))
        else:
            k = 2 * np.pi * np.fft.fftfreq(n, h)
            modes = np.exp(1j * np.outer(self._place["x"], k))
            slopes = 1j * k * modes
        analysis = np.linalg.inv(modes)
        self._derivative = (slopes @ analysis).real
        self._laplacian = -(modes * k**2 @ analysis).real
        # The shortest periodic wave has no first derivative. It is damped with the largest mobility.
        self._remainder = -self._laplacian - self._derivative.T @ self._derivative
        symbols = [each.kappa * k**2 + self._value(each.linear, {"k2": k**2}) for each in problem.fields.values()]
        self._linears = [(modes * symbol @ analysis).real for symbol in symbols]
        self._beside = {"x_low": np.eye(n)[0] / h, "x_high": np.eye(n)[-1] / h}
        self._walls = {"x_low": 0.0, "x_high": n * h}
        self._is_sloped = any(each.flux or each.value for each in problem.fields.values())
        if self._is_sloped:
            self._prepare_for_slopes(n, h)
        # In the energy, each derivative of a field is a variable of its own.
        self._energy = re.sub(r"lap\((\w)\)", r"\1_xx", re.sub(r"grad\((\w)\)", r"\1_x", problem.energy))
        self.start = np.array([self._value(each.start, {}) for each in problem.fields.values()])

    def _prepare_for_slopes(self, n, h):
        """For each wall, from a parabola with the slope 1 there: the source that keeps it as it is, what the series
        misses of its derivative, and the gap at which that source sees it. Also the weights that extrapolate to a wall.
        """
        x = self._place["x"]
        parabola = x - x**2 / (2 * n * h)
        source = self._laplacian @ parabola
        source += (1 / h - source.sum()) / n
        self._gap = h * source @ x
        value, slope = (np.pad(np.linalg.inv(np.vander(x[:m], increasing=True))[m - 3], (0, n - m)) for m in (3, 4))
        missed = 1 - x / (n * h) - self._derivative @ parabola
        self._sources, self._values = ({"x_low": each, "x_high": each[::-1]} for each in (source, value))
        self._true_derivative = self._derivative + np.outer(missed, slope) - np.outer(missed, slope)[::-1, ::-1]

    def rate(self, t, u):
        """Of [copy, field, point], so that the Jacobian's columns are found together."""
        fields = self._problem.fields
        values = {"t": t, **{name: u[:, i] for i, name in enumerate(fields)}, **self._operators()}
        values |= {f"mu_{name}": mu for name, mu in zip(fields, self._chemical_potentials(values), strict=True)}
        for name, each in fields.items():  # one that uses another's rate comes after it
            row = {name: each.mobility, **each.cross_mobility}
            pairs = [(self._value(text, values), values[f"mu_{other}"]) for other, text in row.items()]
            pull = sum(mobility * mu for mobility, mu in pairs)
            if each.conserved:
                pull = sum(mobility * (mu @ self._derivative.T) for mobility, mu in pairs) @ self._derivative
                pull += pairs[0][0].max(axis=-1, keepdims=True) * (pairs[0][1] @ self._remainder.T)
            inflow = sum(
                self._sources[side] * (self._value(text, values) @ self._values[side])[..., None]
                for side, text in each.flux.items()
            )
            source = self._value(each.source, {**values, **self._in_sources(each.source)})
            values[f"rate_{name}"] = each.speed * (source + inflow - pull)
        return np.stack([values[f"rate_{name}"] for name in fields], axis=1)

    def _operators(self):
        """`div` is for a flux, which between walls is a sine series. The others are for cosine series."""
        return {
            **dict.fromkeys(("dx", "grad"), lambda a: a @ self._derivative.T),
            "div": lambda flux: -flux @ self._derivative,
            "lap": lambda a: a @ self._laplacian.T,
            "dot": np.multiply,
            "mean": lambda a: a.mean(axis=-1, keepdims=True),
        }

    def _in_sources(self, source):
        """A first derivative that is not a part of a flux must have the slope that the field has at a wall."""
        if not self._is_sloped:
            return {}
        return dict.fromkeys(["dx"] if "div(" in source else ["dx", "grad"], lambda a: a @ self._true_derivative.T)

    def _chemical_potentials(self, values):
        problem, matrices = self._problem, {"_x": self._derivative, "_xx": self._laplacian}
        used = {
            u + suffix: matrix
            for u in problem.fields
            for suffix, matrix in matrices.items()
            if u + suffix in self._energy
        }
        values = {**values, **{name: values[name[0]] @ matrix.T for name, matrix in used.items()}}

        def slope(text, name):  # a complex step gives the derivative to rounding
            return 1e100 * self._value(text, {**values, name: values[name] + 1e-100j}).imag

        for (u, each), linear in zip(problem.fields.items(), self._linears, strict=True):
            mu = (
                slope(self._energy, u)
                + values[u] @ linear.T
                + sum(self._beside.values()) * slope(problem.wall_energy, u)
            )
            mu += sum(slope(self._energy, name) @ matrix for name, matrix in used.items() if name[0] == u)
            for side, text in each.value.items():
                held = self._value(text, {**values, "x": self._walls[side]})
                near = problem.spacing * (values[u] @ self._sources[side])[:, None]
                mu += self._sources[side] * each.kappa * (near - held) / self._gap
            yield mu

    def solve(self, start, speeds, tolerance):
        """At many times, of which some are `TIMES`."""
        shape = start.shape

        def rate(t, flat):
            self.evaluations += 1
            if self.evaluations > MOST_EVALUATIONS:
                raise FloatingPointError
            return (speeds[:, None] * self.rate(inside(span, t), flat.reshape(-1, *shape))).reshape(flat.shape)

        def jacobian(t, flat):
            steps = np.repeat(1e-6 * np.abs(flat.reshape(shape)).max(axis=1) + 1e-30, shape[1])
            return (rate(t, flat + np.diag(steps)) - rate(t, flat - np.diag(steps))).T / (2 * steps)

        # A field that decays and grows back needs a relative error, so the absolute one follows each field's size.
        found, edges = [start], edges_of(self._problem, 40)
        for span in pairwise(edges):
            sizes = np.abs(found[-1]).max(axis=1)
            floor = np.repeat(tolerance * 1e-2 * np.where(sizes > 0, np.maximum(sizes, 1e-20), 1e-4), shape[1])
            longest = min(0.004, (span[1] - span[0]) / 4)
            options = {"method": "BDF", "jac": jacobian, "rtol": tolerance, "atol": floor, "max_step": longest}
            solution = solve_ivp(rate, span, found[-1].ravel(), **options)
            if not solution.success:
                raise FloatingPointError
            found.append(solution.y[:, -1].reshape(shape))
        return np.array(found)

    def _value(self, text, values):
        return eval(_compiled(text), {**FUNCTIONS, **self._place, **values}) + 0 * self._place["x"]


@cache
def _compiled(text):
    return compile(re.sub(r"\b(mu|rate)\((\w)\)", r"\1_\2", text), "<problem>", "eval")


def solve(problem):
    """The second solution has a looser tolerance, a little noise on its start, and each field's speed nudged."""
    dense, count = Dense(problem), len(problem.fields)
    noise = 1 + 1e-10 * np.random.default_rng(0).standard_normal(dense.start.shape)
    try:
        with np.errstate(all="ignore"):
            path = dense.solve(dense.start, np.ones(count), 1e-8)
            nudged = dense.solve(dense.start * noise, 1 + NUDGE * (-1) ** np.arange(count), 1e-7)
    except (FloatingPointError, ValueError):
        return Answer.of_failure(problem)
    wanted = np.searchsorted(edges_of(problem, 40), TIMES)
    answer = Answer(path[wanted], np.maximum(rms(path - path[0]).max(axis=0), 1e-300), 0.0)
    return answer._replace(shift=float(answer.errors(nudged[wanted]).max()))
