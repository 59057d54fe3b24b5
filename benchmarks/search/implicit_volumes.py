"""A solver for equations with constraints that shares nothing with hpc_coarsen: finite volumes, and implicit BDF2.

It is of second order in space and time, so two resolutions give the continuum's answer by Richardson's extrapolation.
"""

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import splu

COLOURS = 4  # along an axis. Points so far apart share no neighbour, so one residual gives all their derivatives


class Mesh:
    """Cells in a box that is periodic, but for walls across x if it `has_walls`."""

    def __init__(self, shape, size, has_walls):
        self.shape, self.size, self.has_walls = tuple(shape), size, has_walls
        self.spacing = [side / n for side, n in zip(size, shape, strict=True)]
        self.lines = [(np.arange(n) + 0.5 * self._is_walled(a)) * self.spacing[a] for a, n in enumerate(shape)]
        self.x, self.y, *_ = (*np.meshgrid(*self.lines, indexing="ij"), 0.0)

    def _is_walled(self, axis):
        return self.has_walls and axis == 0

    def _padded(self, u, axis):
        widths = [(int(a == axis),) * 2 for a in range(u.ndim)]
        return np.moveaxis(np.pad(u, widths, "edge" if self._is_walled(axis) else "wrap"), axis, 0)

    def _slopes(self, u, axis, held):
        padded = self._padded(u, axis)
        for end, value in zip((0, -1), held if axis == 0 else (), strict=False):
            if value is not None:
                padded[end] = 2 * (value + 0 * u)[end] - u[end]
        return np.diff(padded, axis=0) / self.spacing[axis]

    def diffusion(self, u, coefficient=1.0, held=()):
        """∇·(coefficient ∇u). `held` are u's values on the low and the high wall, or None where one is closed."""
        found = 0.0
        for axis, h in enumerate(self.spacing):
            padded = self._padded(coefficient + 0 * u, axis)
            if self._is_walled(axis):
                padded[[0, -1]] = 2 * padded[[1, -2]] - padded[[2, -3]]
            flux = (padded[1:] + padded[:-1]) / 2 * self._slopes(u, axis, held)
            found = found + np.moveaxis(np.diff(flux, axis=0) / h, 0, axis)
        return found

    def squared_gradient(self, u, held=()):
        squares = [self._slopes(u, axis, held) ** 2 for axis in range(u.ndim)]
        return sum(np.moveaxis(each[1:] + each[:-1], 0, axis) / 2 for axis, each in enumerate(squares))

    def convolved(self, kernel, u):
        whole = np.concatenate([u, u[::-1]]) if self.has_walls else u
        waves = [2 * np.pi * fft.fftfreq(n, h) for n, h in zip(whole.shape, self.spacing, strict=True)]
        k2 = sum(k**2 for k in np.meshgrid(*waves, indexing="ij"))
        return fft.ifftn(kernel(k2) * fft.fftn(whole)).real[: len(u)]

    def at_points_of(self, other, u):
        for axis, (ours, theirs) in enumerate(zip(self.lines, other.lines, strict=True)):
            if self._is_walled(axis):
                u = CubicSpline(ours, u, axis)(theirs)
            else:
                closed = np.concatenate([u, u.take([0], axis)], axis)
                u = CubicSpline([*ours, self.size[axis]], closed, axis, "periodic")(theirs)
        return u

    def owners(self, colour):
        """For each cell, the flat index of the cell of one colour that is its neighbour or itself, or else −1."""
        indices = []
        is_near = True
        for axis, (n, wanted) in enumerate(zip(self.shape, colour, strict=True)):
            places = np.arange(n)
            owner = places + (wanted - places + 1) % COLOURS - 1
            is_valid = (abs(owner - places) <= 1) & ((not self._is_walled(axis)) | ((owner >= 0) & (owner < n)))
            indices.append(owner % n)
            is_near = np.multiply.outer(is_near, is_valid)
        return np.where(is_near, np.ravel_multi_index(np.ix_(*indices), self.shape), -1).ravel()


def solve(mesh, equations, start, stepped, duration, steps):
    """The unknowns after each step, by [step, unknown, ...].

    `equations(u, far, t)` gives the rate of each of the first `stepped` unknowns, and what each other makes 0. It takes
    from `far`, which is the same as u, whatever reaches beyond a cell's neighbours.
    """
    u = np.array(start, float)
    is_stepped = (np.arange(len(u)) < stepped).reshape(-1, *[1] * len(mesh.shape))
    factors = None

    def settled(u, time, past, dt):
        """Solve u = past + dt × rate with the constraints, by Newton's method with a Jacobian seldom renewed."""
        nonlocal factors

        def residual(u, far):
            values = np.array(equations(u, far, time))
            return np.where(is_stepped, u - past - dt * values, values)

        last = np.inf
        for _ in range(200):
            factors = factors or splu(_jacobian(mesh, lambda v: residual(v, u), u))  # noqa: B023
            step = factors.solve(residual(u, u).ravel()).reshape(u.shape)
            while not np.isfinite(residual(u - step, u)).all() and np.isfinite(step).all():
                step /= 2
            size = np.abs(step).max()
            u = u - step / max(size, 1.0)
            if size < 1e-8:
                return u
            if not size < 0.4 * last:
                factors = None
            last = size
        raise ArithmeticError("Newton's method did not converge")

    dt = duration / steps
    with np.errstate(all="ignore"):
        states = [settled(u, 0.0, u, 0.0)]
        factors = None
        first = states[0]
        for part in range(1, 9):
            first = settled(first, part * dt / 8, first, dt / 8)
        states.append(first)
        factors = None
        for n in range(2, steps + 1):
            states.append(settled(states[-1], n * dt, (4 * states[-1] - states[-2]) / 3, 2 * dt / 3))
    return np.array(states)


def _jacobian(mesh, residual, u):
    points = u[0].size
    base = residual(u)
    rows, columns, entries = [], [], []
    for colour in np.ndindex(*[COLOURS] * len(mesh.shape)):
        owners = mesh.owners(colour)
        for j in range(len(u)):
            moved = u.copy()
            moved[j][tuple(slice(each, None, COLOURS) for each in colour)] += 1e-7
            change = ((residual(moved) - base) / 1e-7).reshape(len(u), points)
            unknown, cell = np.nonzero((change != 0) & (owners >= 0))
            rows.append(unknown * points + cell)
            columns.append(j * points + owners[cell])
            entries.append(change[unknown, cell])
    return sparse.csc_matrix((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), (u.size,) * 2)
