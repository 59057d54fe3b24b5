"""An independent solver for the problems with conditions at walls, in 1D and 2D. It imports nothing of hpc_coarsen.

It is the textbook's finite volumes, with values in the cells and fluxes on their faces, on two grids that are finer
than the problem's. Richardson's extrapolation then gives the answer of the differential equation itself.
"""

import re
from functools import reduce
from itertools import pairwise

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse
from scipy.integrate import solve_ivp

from benchmarks.search.reference import FUNCTIONS, TIMES, Answer, edges_of, inside, rms

CELLS = None  # a place. The others are the faces across an axis, which its number names
REFINEMENTS = {1: (3, 7), 2: (3, 5)}  # odd, so that the problem's own points are among the finer ones


class Function(NDArrayOperatorsMixin):
    """A function of space, which is worked out at whichever place it is wanted. `fields` are those that it holds."""

    def __init__(self, at, fields=frozenset()):
        self._at, self._known, self.fields = at, {}, fields

    def __call__(self, place):
        if place not in self._known:
            self._known[place] = self._at(place)
        return self._known[place]

    def __array_ufunc__(self, ufunc, method, *operands):
        if any(isinstance(each, list | Vector) for each in operands):
            return Vector.apply(ufunc, *operands)
        fields = frozenset().union(*(getattr(each, "fields", ()) for each in operands))
        return Function(lambda place: ufunc(*(_at(each, place) for each in operands)), fields)


class Vector(NDArrayOperatorsMixin):
    def __init__(self, components):
        self.components = list(components)

    def __array_ufunc__(self, ufunc, method, *operands):
        return self.apply(ufunc, *operands)

    @staticmethod
    def apply(ufunc, *operands):
        lists = [getattr(each, "components", each) for each in operands]
        count = max(len(each) for each in lists if isinstance(each, list))
        return Vector(ufunc(*(each[a] if isinstance(each, list) else each for each in lists)) for a in range(count))


def _at(value, place):
    return value(place) if isinstance(value, Function) else value


class Mesh:
    """The last axis has walls. In 2D the first is periodic, and stays periodic on its faces."""

    def __init__(self, problem, refinement):
        self.shape, self.h = tuple(n * refinement for n in problem.shape), problem.spacing / refinement
        self.axes, self.last = range(len(self.shape)), len(self.shape) - 1
        self.sides = {f"{'xy'[self.last]}_{end}": index for end, index in (("low", 0), ("high", -1))}
        self.names = {f"L{'xy'[axis]}": n * self.h for axis, n in enumerate(self.shape)}
        for axis in self.axes:
            self.names["xy"[axis]] = Function(lambda place, axis=axis: self._coordinate(axis, place))
        # Which cells are at the problem's points.
        self.points = tuple(slice(refinement // 2 * (axis == self.last), None, refinement) for axis in self.axes)

    def _coordinate(self, axis, place):
        n = self.shape[axis]
        if axis == self.last:
            return self.h * (np.arange(n + 1) if place == axis else np.arange(n) + 0.5)
        return self.h * (np.arange(n) - 0.5 * (place == axis))[:, None]

    def whole(self, value, place):
        return _at(value, place) + np.zeros((*self.shape[:-1], self.shape[-1] + (place == self.last)))

    def from_cells(self, values, fields, held=None):
        """At a wall it has the value that is `held` there, or else that of the line through the two nearest cells."""

        def at(place):
            if place is CELLS:
                return values
            if place != self.last:
                return (values + np.roll(values, 1, place)) / 2
            faces = _extended((values[..., 1:] + values[..., :-1]) / 2)
            faces[..., [0, -1]] = 1.5 * values[..., [0, -1]] - 0.5 * values[..., [1, -2]]
            for side, value in (held or {}).items():
                faces[..., self.sides[side]] = self.whole(value, place)[..., self.sides[side]]
            return faces

        return Function(at, frozenset(fields))

    def slope(self, u, axis, held):
        """`held` names the fields that each side holds."""
        cells, fields = self.whole(u, CELLS), getattr(u, "fields", frozenset())
        if axis != self.last:
            faces = (cells - np.roll(cells, 1, axis)) / self.h
            middles = (faces + np.roll(faces, -1, axis)) / 2
        else:
            faces = _extended(np.diff(cells) / self.h)
            for side, index in self.sides.items():
                if fields & held[side]:
                    gap = self.h / 2 if index == 0 else -self.h / 2
                    faces[..., index] = (cells[..., index] - self.whole(u, axis)[..., index]) / gap
            middles = (faces[..., 1:] + faces[..., :-1]) / 2
        elsewhere = self.from_cells(middles, fields)
        return Function(lambda place: faces if place == axis else elsewhere(place), fields)

    def divergence(self, vector, open_sides):
        total = 0.0
        for axis, component in enumerate(vector.components):
            flux = self.whole(component, axis)
            if axis != self.last:
                total = total + np.roll(flux, -1, axis) - flux
                continue
            for side in self.sides.keys() - open_sides:
                flux[..., self.sides[side]] = 0
            total = total + np.diff(flux)
        return total / self.h

    def inflow(self, side, amount):
        found, index = np.zeros(self.shape), self.sides[side]
        found[..., index] = self.whole(amount, self.last)[..., index] / self.h
        return found


def _extended(inner):
    """Values on the inner faces, and by straight lines those on the walls."""
    low, high = 2 * inner[..., :1] - inner[..., 1:2], 2 * inner[..., -1:] - inner[..., -2:-1]
    return np.concatenate([low, inner, high], axis=-1)


class Volumes:
    def __init__(self, problem, refinement):
        self._problem, self.mesh = problem, (mesh := Mesh(problem, refinement))
        self._held = {side: {u for u, each in problem.fields.items() if side in each.value} for side in mesh.sides}
        self._compiled = {}
        self.start = np.array([mesh.whole(self._value(each.start, {}), CELLS) for each in problem.fields.values()])

    def rate(self, t, state):
        problem, mesh, values = self._problem, self.mesh, {"t": t}
        for (u, field), cells in zip(problem.fields.items(), state, strict=True):
            held = {side: self._value(text, values) for side, text in field.value.items()}
            values[u] = mesh.from_cells(cells, {u}, held)
        values |= {f"mu_{u}": self._potential(u, values) for u in problem.fields}
        rates = []
        for u, field in problem.fields.items():
            own = {**values, **self._operators(field.value.keys())}
            rate = mesh.whole(self._value(field.source, own), CELLS)
            mobility, mu = self._value(field.mobility, own), values[f"mu_{u}"]
            if field.mobility != "0" and field.conserved:
                rate += mesh.divergence(mobility * self._gradient(mu), ())
            elif field.mobility != "0":
                rate -= mesh.whole(mobility * mu, CELLS)
            rate += sum(mesh.inflow(side, self._value(text, own)) for side, text in field.flux.items())
            rates.append(field.speed * rate)
        return np.array(rates)

    def _gradient(self, u):
        return Vector(self.mesh.slope(u, axis, self._held) for axis in self.mesh.axes)

    def _operators(self, open_sides):
        def div(vector):
            return self.mesh.from_cells(self.mesh.divergence(vector, open_sides), ())

        return {
            "grad": self._gradient,
            "div": div,
            "lap": lambda u: div(self._gradient(u)),
            "dx": lambda u: self.mesh.slope(u, 0, self._held),
            "dy": lambda u: self.mesh.slope(u, 1, self._held),
            "dot": lambda v, w: sum((v * w).components),
        }

    def _potential(self, u, values):
        def slope(text):  # a complex step gives the derivative to rounding
            moved = self._value(text, {**values, u: values[u] + 1e-100j})
            return Function(lambda place: 1e100 * np.imag(_at(moved, place)))

        problem, mesh, field = self._problem, self.mesh, self._problem.fields[u]
        mu = mesh.whole(slope(problem.energy), CELLS)
        if field.kappa:
            mu -= field.kappa * mesh.divergence(self._gradient(values[u]), field.value.keys())
            mu += sum(mesh.inflow(side, slope(problem.wall_energy)) for side in mesh.sides.keys() - field.value.keys())
        return mesh.from_cells(mu, ())

    def _value(self, text, values):
        if text not in self._compiled:
            self._compiled[text] = compile(re.sub(r"\bmu\((\w)\)", r"mu_\1", text), "<problem>", "eval")
        return eval(self._compiled[text], {**FUNCTIONS, **self.mesh.names, **values})

    def solve(self):
        """The fields at the problem's own points, by [time, field, point], at each of `edges_of` it."""
        shape, found = self.start.shape, [self.start]
        for span in pairwise(edges_of(self._problem, len(TIMES))):
            solution = solve_ivp(
                lambda t, flat, span=span: self.rate(inside(span, t), flat.reshape(shape)).ravel(),
                span,
                found[-1].ravel(),
                method="BDF",
                jac_sparsity=self._neighbours(),
                rtol=1e-5,
                atol=1e-7,
            )
            if not solution.success:
                raise FloatingPointError
            found.append(solution.y[:, -1].reshape(shape))
        return np.array(found)[(..., *self.mesh.points)].reshape(len(found), shape[0], -1)

    def _neighbours(self):
        """Which cells' values each rate depends on."""
        bands = []
        for axis, n in enumerate(self.mesh.shape):
            reach = range(-2, 3)
            offsets = {*reach, *(each % n for each in reach), *(-(each % n) for each in reach)}
            bands.append(sum(sparse.eye(n, k=k) for k in (reach if axis == self.mesh.last else offsets)))
        return reduce(sparse.kron, [np.ones((len(self.start),) * 2), *bands]).tocsc()


def solve(problem):
    """The answer's `shift` is a quarter of what the extrapolation adds, which overstates what it leaves."""
    low, high = REFINEMENTS[len(problem.shape)]
    wanted = np.searchsorted(edges_of(problem, len(TIMES)), TIMES)
    try:
        with np.errstate(all="ignore"):
            coarse, fine = (Volumes(problem, each).solve() for each in (low, high))
    except (FloatingPointError, ValueError, RuntimeError):
        return Answer.of_failure(problem)
    path = fine + (fine - coarse) / ((high / low) ** 2 - 1)
    changes = np.maximum(rms(path - path[0]).max(axis=0), 1e-6)  # a field may have nothing to move it
    answer = Answer(path[wanted], changes, 0.0)
    return answer._replace(shift=float(answer.errors(fine[wanted]).max()) / 4)
