"""An independent solver for the 2D problems, with a flow, a strain or neither. It imports nothing of ours.

It is Galerkin's method with matrices for the transforms, a stream function for the flow, SciPy's conjugate gradients,
and Cox and Matthews' exponential Runge-Kutta steps of order 4, which are halved until the answer stands still.
"""

import re
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from benchmarks.search.reference import FUNCTIONS, MOST_SHIFT, NUDGE, TIMES, Answer, edges_of, inside, rms

FEWEST_STEPS, MOST_STEPS = 160, 10_240
COMPONENTS = ("xx", "yy", "xy")


class Plane:
    """Orthonormal waves. Between walls an even function is a sum of cos ky and an odd one of i sin ky, so that a
    derivative is a product with ik in any case.
    """

    def __init__(self, problem):
        (nx, ny), h = problem.shape, problem.spacing
        self.has_walls, self.spacing = problem.has_walls, h
        x, y = np.arange(nx) * h, (np.arange(ny) + 0.5 * problem.has_walls) * h
        self.place = {"x": x[:, None], "y": y[None], "Lx": nx * h, "Ly": ny * h}
        kx, ky = (2 * np.pi * np.fft.fftfreq(n, h) for n in (nx, ny))
        self._x, self._y = np.exp(1j * np.outer(x, kx)), [np.exp(1j * np.outer(y, ky))] * 2
        if problem.has_walls:
            ky = np.pi * np.arange(ny) / (ny * h)
            self.norms = np.where(ky > 0, np.sqrt(2), 1.0)
            self._y = [self.norms * np.cos(np.outer(y, ky)) + 0j, 1j * self.norms * np.sin(np.outer(y, ky))]
        self._back = self._x.conj().T / nx, [each.conj() / ny for each in self._y]
        self.k = np.array(np.meshgrid(kx, ky, indexing="ij"))
        self.k2 = (self.k**2).sum(axis=0)

    def modes(self, values, odd=False):
        return self._back[0] @ (values + 0 * self.k2) @ self._back[1][odd]

    def values(self, modes, odd=False):
        return (self._x @ modes @ self._y[odd].T).real

    def gradient(self, modes):
        return [self.values(1j * self.k[axis] * modes, axis) for axis in (0, 1)]

    def divergence(self, vector):
        return sum(1j * self.k[axis] * self.modes(vector[axis], axis) for axis in (0, 1))

    def value(self, text, values):
        return eval(_compiled(str(text)), {**FUNCTIONS, **self.place, **values})


@cache
def _compiled(text):
    return compile(re.sub(r"dot\(grad\((\w)\), grad\(\w\)\)", r"\1_x**2 + \1_y**2", text), "<problem>", "eval")


def _solved(operator, right, guess, preconditioner):
    def flat(function):
        return LinearOperator((right.size,) * 2, lambda x: function(x.reshape(right.shape)).ravel(), dtype=complex)

    # A faint wave beside a large load must be solved for too.
    share = np.clip(1e-2 * np.linalg.norm(right - operator(guess)) / (np.linalg.norm(right) or 1), 1e-13, 1e-6)
    found, _ = cg(flat(operator), right.ravel(), guess.ravel(), rtol=share, maxiter=200, M=flat(preconditioner))
    return found.reshape(right.shape)


class Fluid:
    """Its unknowns are the amplitudes of the eigenmodes of a uniform fluid, for each kx."""

    def __init__(self, plane, flow, start):
        self._plane, self._flow, self.density, friction = plane, flow, flow.get("density", 0), flow.get("friction", 0)
        (kx, ky), k = plane.k, np.sqrt(plane.k2)
        sticks, self._is_uniform = flow.get("walls") == "no-slip", not re.search(r"\b[at]\b", flow["viscosity"])
        self._along = np.array([np.where(k > 0, ky, 1.0), -kx]) / np.where(k > 0, k, 1.0)
        is_pushed = self.density > 0 and flow.get("force", "00")[0] != "0"  # by a force that holds no field
        exists = np.where(k > 0, (ky != 0) | (not plane.has_walls), sticks or friction > 0 or is_pushed)
        self._along *= exists
        self._has_mean = not plane.has_walls and friction > 0  # a second uniform flow, along y, which is kept apart
        extremes = [{**start, "a": np.array([-1.0, 1.0]), "t": t} for t in (0, 1)]
        self._viscosity = max(np.max(plane.value(flow["viscosity"], each)) for each in extremes)
        self._at_walls = np.zeros((*k.shape, 2))
        if sticks:
            self._at_walls = (self._along[0] * plane.norms)[..., None] * np.cos(ky[..., None] * [0, plane.place["Ly"]])
        self._beyond = np.pi * np.arange(k.shape[1], 4000) / plane.place["Ly"]
        matrices = np.eye(k.shape[1]) * np.where(exists, self._viscosity * plane.k2 + friction, 1.0)[:, None]
        self._grip = self._wall_friction() if sticks else np.zeros((len(k), 1, 1))
        matrices += self._viscosity * self._grip * self._at_walls @ self._at_walls.swapaxes(1, 2)
        self.resistances, self._basis = np.linalg.eigh(matrices)
        self._last = np.zeros(k.shape, complex)

    def _wall_friction(self):
        """Over the viscosity. The waves that the grid lacks would give way to a wall's force by its inverse."""
        screening = self._plane.k[0, :, :1] ** 2 + self._flow.get("friction", 0) / self._viscosity
        rest = (self._plane.place["Ly"] / np.pi) ** 2 / 4000
        return 0.5 / ((1 / (self._beyond**2 + screening)).sum(axis=1) + rest)[:, None, None]

    def _amplitudes(self, along):
        return np.einsum("xyn,xy->xn", self._basis, along)

    def _modes(self, amplitudes):
        return self._along * np.einsum("xyn,xn->xy", self._basis, amplitudes)

    def _resisted(self, amplitudes, viscosity):
        plane, (u, v), (kx, ky) = self._plane, self._modes(amplitudes), 1j * self._plane.k
        xx, xy = viscosity * plane.values(2 * kx * u), viscosity * plane.values(ky * u + kx * v, True)
        xx, xy = plane.modes(xx), plane.modes(xy, True)
        force = self._flow.get("friction", 0) * np.array([u, v]) - [kx * xx + ky * xy, kx * xy - ky * xx]
        slips = np.einsum("xyw,xy->xw", self._at_walls, np.einsum("xyn,xn->xy", self._basis, amplitudes))
        walls = np.mean(viscosity) * np.einsum("xyw,xw->xy", self._grip * self._at_walls, slips)
        return self._amplitudes((self._along * force).sum(axis=0) + walls)

    def move(self, force, values, amplitudes):
        """The velocity, and if there is inertia, what is left of the amplitudes' rates without the uniform drag."""
        plane, flow = self._plane, self._flow
        viscosity, drift = plane.value(flow["viscosity"], values), 0.0
        force = [each + plane.value(text, values) for each, text in zip(force, flow.get("force", "00"), strict=True)]
        if self._has_mean:
            drift = np.mean(force[1]) / flow["friction"]
        if self.density:
            modes = self._modes(amplitudes)
            u, v = plane.values(modes[0]), plane.values(modes[1], True)
            curl = plane.values(1j * (plane.k[0] * modes[1] - plane.k[1] * modes[0]), True)
            force = [force[0] + self.density * v * curl, force[1] - self.density * u * curl]
        right = self._along[0] * plane.modes(force[0]) + self._along[1] * plane.modes(force[1], True)
        for text, _ in flow.get("wall_velocity", {}).values():
            right[0] += np.mean(viscosity) * self._grip[0, 0] * self._at_walls[0, :, 1] * plane.value(text, values)
        right = self._amplitudes(right)
        if self.density:
            rest = 0 if self._is_uniform else self.resistances * amplitudes - self._resisted(amplitudes, viscosity)
            return (u, v), (right + rest) / self.density
        amplitudes = right / self.resistances
        if not self._is_uniform:
            operator = lambda x: self._resisted(x, viscosity)  # noqa: E731
            self._last = amplitudes = _solved(operator, right, self._last, lambda x: x / self.resistances)
        u, v = self._modes(amplitudes)
        return (plane.values(u), plane.values(v, True) + drift), 0 * right


class Solid:
    """Its unknowns are the modes of the displacement, and a third array that begins with the mean strain."""

    def __init__(self, plane, table):
        self._plane, self._table = plane, table
        misfit = table["misfit"]
        self._misfits = [misfit, misfit, "0"] if isinstance(misfit, str) else [misfit.get(c, "0") for c in COMPONENTS]
        self._free = np.array([1.0, 1.0, not plane.has_walls]) * ("strain" not in table)
        self._last = np.zeros((3, *plane.k2.shape), complex)
        (kx, ky), (a, b, c) = plane.k, (float(table[key].split("*")[0]) for key in ("C11", "C12", "C44"))
        acoustic = [[a * kx**2 + c * ky**2, (b + c) * kx * ky], [(b + c) * kx * ky, a * ky**2 + c * kx**2]]
        self._green, self._modulus = np.linalg.pinv(np.moveaxis(np.array(acoustic), (0, 1), (2, 3))), a

    def _elastic(self, values, strain):
        """The stress and the energy, from a strain whose shear is twice that of the tensor."""
        a, b, c = (self._plane.value(self._table[key], values) for key in ("C11", "C12", "C44"))
        stress = [a * strain[0] + b * strain[1], b * strain[0] + a * strain[1], c * strain[2]]
        return stress, sum(map(np.multiply, stress, strain)) / 2

    def _strain(self, x):
        plane, (kx, ky) = self._plane, 1j * self._plane.k
        waves = plane.values(kx * x[0]), plane.values(ky * x[1]), plane.values(ky * x[0] + kx * x[1], True)
        return list(map(np.add, waves, x[2, 0, :3].real))

    def _forces(self, stress):
        found = -np.array([self._plane.divergence([stress[0], stress[2]]), 0 * self._plane.k2, 0 * self._plane.k2])
        found[1] = -1j * (
            self._plane.k[0] * self._plane.modes(stress[2], True) + self._plane.k[1] * self._plane.modes(stress[1])
        )
        found[2, 0, :3] = self._free * list(map(np.mean, stress))
        return found

    def energy(self, values):
        """The density as a function of the fields, with the strain that these values of them give."""

        def load(key):
            return np.array([self._plane.value(self._table.get(key, {}).get(c, "0"), values) for c in COMPONENTS])

        def less_misfit(strain, values):
            misfits = [self._plane.value(text, values) for text in self._misfits]
            return [
                e + share * (held - own)
                for e, share, held, own in zip(strain, (1, 1, 2), held_strain, misfits, strict=True)
            ]

        def preconditioned(r):
            return np.array([*np.einsum("xyab,bxy->axy", self._green, r[:2]), r[2] / self._modulus])

        held_strain = load("strain")
        right = -self._forces(self._elastic(values, less_misfit([0, 0, 0], values))[0])
        right[2, 0, :3] += self._free * load("stress")
        operator = lambda x: self._forces(self._elastic(values, self._strain(x))[0])  # noqa: E731
        self._last = _solved(operator, right, self._last, preconditioned)
        strain = self._strain(self._last)
        return lambda values: self._elastic(values, less_misfit(strain, values))[1]


class Mixture:
    def __init__(self, problem):
        self._problem, self._plane = problem, (plane := Plane(problem))
        self.start = {u: plane.value(each.start, {}) + 0 * plane.k2 for u, each in problem.fields.items()}
        self._fluid = problem.flow and Fluid(plane, problem.flow, self.start)
        self._solid = problem.elasticity and Solid(plane, problem.elasticity)
        self._beside = np.isin(np.arange(problem.shape[1]), (0, problem.shape[1] - 1)) / problem.spacing
        # The part of each rate that is integrated exactly. It need only be roughly the stiffest.
        self._dampings = [
            f.speed * plane.k2**f.conserved * ((f.kappa + 0.6 * ("grad" in f.energy)) * plane.k2 + 1)
            for f in problem.fields.values()
        ]
        has_inertia = self._fluid and self._fluid.density
        self._dampings.append(self._fluid.resistances / self._fluid.density if has_inertia else 0 * plane.k2)
        self._weights = cache(self._find_weights)

    def _rest(self, t, state, speeds):
        """The rates of the modes, but for the dampings."""
        problem, plane, values = self._problem, self._plane, {"t": t}
        for u, modes in zip(problem.fields, state, strict=False):
            values |= dict(zip((u, f"{u}_x", f"{u}_y"), (plane.values(modes), *plane.gradient(modes)), strict=True))
        elastic = self._solid.energy(values) if self._solid else lambda values: 0

        def slope(name):  # a complex step gives the derivative to rounding
            moved = {**values, name: values[name] + 1e-100j}
            walls = self._beside * plane.value(problem.wall_energy, moved)
            return 1e100 * np.imag(plane.value(problem.energy, moved) + walls + elastic(moved))

        rates, force = np.zeros_like(state), np.zeros((2, *plane.k2.shape))
        for i, (u, field) in enumerate(problem.fields.items()):
            mu = plane.modes(slope(u)) + field.kappa * plane.k2 * state[i]
            if "grad" in field.energy:
                mu -= plane.divergence([slope(f"{u}_x"), slope(f"{u}_y")])
            mobility, potential = plane.value(field.mobility, values), plane.values(mu)
            flux = [mobility * each for each in plane.gradient(mu)]
            rates[i] = (
                speeds[i]
                * field.speed
                * (plane.divergence(flux) if field.conserved else -plane.modes(mobility * potential))
            )
            rates[i] += speeds[i] * field.speed * plane.modes(plane.value(field.source, values))
            rates[i] += self._dampings[i] * state[i]
            force += field.advected * potential * np.array([values[f"{u}_x"], values[f"{u}_y"]])
        if self._fluid:
            (along_x, along_y), rates[-1] = self._fluid.move(force, values, state[-1])
            for i, u in enumerate(problem.fields):
                carried = along_x * values[f"{u}_x"] + along_y * values[f"{u}_y"]
                rates[i] -= problem.fields[u].advected * plane.modes(carried)
        return rates

    def solve(self, steps, speeds):
        """The fields by [time, field, point], at the ends of 40 spans and of any pulses. All have as many steps."""
        found = [np.array([*map(self._plane.modes, self.start.values()), 0 * self._plane.k2])]
        for span in pairwise(edges_of(self._problem, 40)):
            is_stable = np.abs(found[-1][:-1]).max() < 100
            found.append(self._across(span, found[-1], steps // 40, speeds) if is_stable else np.nan * found[-1])
        return np.array([[self._plane.values(each).ravel() for each in state[:-1]] for state in found])

    def _across(self, span, state, steps, speeds):
        h = (span[1] - span[0]) / steps
        half, whole, q, first, middle, last = self._weights(float(f"{h:.12g}"))

        def rest(step, state):
            return self._rest(inside(span, span[0] + step * h), state, speeds)

        for step in range(steps):
            at_start = rest(step, state)
            at_a = rest(step + 0.5, a := half * state + q * at_start)
            at_b = rest(step + 0.5, half * state + q * at_a)
            at_c = rest(step + 1, half * a + q * (2 * at_b - at_start))
            state = whole * state + first * at_start + 2 * middle * (at_a + at_b) + last * at_c
            state[:-1] = [self._plane.modes(self._plane.values(each)) for each in state[:-1]]  # the fields are real
        return state

    def _find_weights(self, h):
        z = -h * np.array(self._dampings)
        r = z[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
        weights = [np.expm1(r / 2) / r, (-4 - r + np.exp(r) * (4 - 3 * r + r * r)) / r**3]
        weights += [(2 + r + np.exp(r) * (r - 2)) / r**3, (-4 - 3 * r - r * r + np.exp(r) * (4 - r)) / r**3]
        return np.exp(z / 2), np.exp(z), *(h * each.mean(axis=-1).real for each in weights)  # Kassam and Trefethen


def solve(problem):
    """Each solution has twice the steps of the one before, and every other one has each field's speed nudged."""
    steps, last, wanted = FEWEST_STEPS, None, np.searchsorted(edges_of(problem, 40), TIMES)
    while steps < 2 * problem.fields["a"].speed:
        steps *= 2
    nudges = NUDGE / 2 * (-1) ** np.arange(len(problem.fields))
    with np.errstate(all="ignore"):
        while True:
            path, nudges = Mixture(problem).solve(steps, 1 + nudges), -nudges
            answer = Answer(path[wanted], np.maximum(rms(path - path[0]).max(axis=0), 1e-300), np.inf)
            shift = np.inf if last is None else float(answer.errors(last[wanted]).max())
            if shift < MOST_SHIFT or steps >= MOST_STEPS:
                return answer._replace(shift=shift)
            steps, last = 2 * steps, path
