"""An independent solver for the 1D problems: dense matrices and SciPy's implicit BDF. It imports nothing of ours.

It has the same grid and the same spectral derivatives as hpc_coarsen, so the two differ by the error in time alone.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

TIMES = (0.25, 0.5, 0.75, 1.0)
FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "log", "sqrt", "pi")}
NUDGE = 3e-4  # of each field's speed
MOST_SHIFT = 0.005  # of a field's change: if the nudge moves the answer by more, the problem is too sensitive to judge
MOST_EVALUATIONS = 60_000


class Answer(NamedTuple):
    fields: np.ndarray  # [time, field, point]
    changes: np.ndarray  # for each field, the furthest that it gets from its start, as an rms
    shift: float  # the largest share of that by which a nudged solution differs

    @property
    def is_too_sensitive(self):
        return not self.shift < MOST_SHIFT

    def errors(self, fields):
        """Of each field at its worst time, as a share of its change."""
        return rms(fields - self.fields).max(axis=0) / self.changes


def rms(values):
    return np.sqrt(np.mean(values**2, axis=-1))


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
        # The shortest periodic wave has no first derivative. It is damped with the largest mobility.
        self._remainder = (modes * k**2 @ analysis).real - self._derivative.T @ self._derivative
        symbols = [each.kappa * k**2 + self._value(each.linear, {"k2": k**2}) for each in problem.fields.values()]
        self._linears = [(modes * symbol @ analysis).real for symbol in symbols]
        self._beside_wall = np.isin(np.arange(n), (0, n - 1)) / h
        self.start = np.array([self._value(each.start, {}) for each in problem.fields.values()])

    def rate(self, t, u):
        """Of [copy, field, point], so that the Jacobian's columns are found together."""
        problem = self._problem
        values = {"t": t, **{name: u[:, i] for i, name in enumerate(problem.fields)}}
        rates = np.empty_like(u)
        for i, (name, each) in enumerate(problem.fields.items()):
            stepped = {**values, name: u[:, i] + 1e-100j}  # a complex step gives the derivative to rounding
            density = self._value(problem.energy, stepped) + self._beside_wall * self._value(
                problem.wall_energy, stepped
            )
            mu, mobility = 1e100 * density.imag + u[:, i] @ self._linears[i].T, self._value(each.mobility, values)
            pull = mobility * mu
            if each.conserved:
                pull = (mobility * (mu @ self._derivative.T)) @ self._derivative
                pull += mobility.max(axis=-1, keepdims=True) * (mu @ self._remainder.T)
            rates[:, i] = each.speed * (self._value(each.source, values) - pull)
        return rates

    def solve(self, start, speeds, tolerance):
        """At many times, of which some are `TIMES`."""
        shape = start.shape

        def rate(t, flat):
            self.evaluations += 1
            if self.evaluations > MOST_EVALUATIONS:
                raise FloatingPointError
            return (speeds[:, None] * self.rate(t, flat.reshape(-1, *shape))).reshape(flat.shape)

        def jacobian(t, flat):
            steps = np.repeat(1e-6 * np.abs(flat.reshape(shape)).max(axis=1) + 1e-30, shape[1])
            return (rate(t, flat + np.diag(steps)) - rate(t, flat - np.diag(steps))).T / (2 * steps)

        # A field that decays and grows back needs a relative error, so the absolute one follows each field's size.
        found, edges = [start], np.linspace(0, 1, 41)
        for span in pairwise(edges):
            sizes = np.abs(found[-1]).max(axis=1)
            floor = np.repeat(tolerance * 1e-2 * np.where(sizes > 0, np.maximum(sizes, 1e-20), 1e-4), shape[1])
            options = {"method": "BDF", "jac": jacobian, "rtol": tolerance, "atol": floor, "max_step": 0.004}
            solution = solve_ivp(rate, span, found[-1].ravel(), **options)
            if not solution.success:
                raise FloatingPointError
            found.append(solution.y[:, -1].reshape(shape))
        return np.array(found)

    def _value(self, text, values):
        return eval(_compiled(text), {**FUNCTIONS, **self._place, **values}) + 0 * self._place["x"]


@cache
def _compiled(text):
    return compile(text, "<problem>", "eval")


def solve(problem):
    """The second solution has a looser tolerance, a little noise on its start, and each field's speed nudged."""
    dense, count = Dense(problem), len(problem.fields)
    noise = 1 + 1e-10 * np.random.default_rng(0).standard_normal(dense.start.shape)
    try:
        with np.errstate(all="ignore"):
            path = dense.solve(dense.start, np.ones(count), 1e-8)
            nudged = dense.solve(dense.start * noise, 1 + NUDGE * (-1) ** np.arange(count), 1e-7)
    except (FloatingPointError, ValueError):
        return Answer(np.full((len(TIMES), *dense.start.shape), np.nan), np.ones(count), np.inf)
    wanted = [round(time * (len(path) - 1)) for time in TIMES]
    answer = Answer(path[wanted], np.maximum(rms(path - path[0]).max(axis=0), 1e-300), 0.0)
    return answer._replace(shift=float(answer.errors(nudged[wanted]).max()))
