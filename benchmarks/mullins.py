"""Surface diffusion: a wavy interface with M = (1 − φ²)², whose amplitude should decay at Mullins' rate, 4k⁴/9.

    python benchmarks/mullins.py

The first table is of the default step. The second sets other methods beside it, in NumPy, each at several fixed steps.
Cost is counted in transforms.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, dctn, dst, idct, idctn, idst

import hpc_coarsen as hc

DEPTH, AMPLITUDE = 24, 0.5


class Relaxation(NamedTuple):
    rate: float  # over Mullins', in the last three quarters of the time
    steps: int
    redone: int
    transforms: int


class Wave:
    """Half a wavelength, between walls."""

    def __init__(self, wavelength, spacing):
        self.k, self.shape = 2 * np.pi / wavelength, (round(wavelength / 2 / spacing), round(DEPTH / spacing))
        self.spacing = (wavelength / 2 / self.shape[0], DEPTH / self.shape[1])
        self.x, self.y = np.ix_(*((np.arange(n) + 0.5) * h for n, h in zip(self.shape, self.spacing, strict=True)))
        self.start = np.tanh((self.y - DEPTH / 2 - AMPLITUDE * np.cos(self.k * self.x)) / np.sqrt(2))
        self.times = (3000, 12000) if wavelength <= 64 else (20000, 80000)

    def rate(self, early, late):
        early, late = (np.sum(phi * np.cos(self.k * self.x)) for phi in (early, late))
        return np.log(early / late) / np.ptp(self.times) / (4 / 9 * self.k**4)


def relax(wavelength, spacing, **scheme):
    wave = Wave(wavelength, spacing)
    grid = {"shape": wave.shape, "spacing": wave.spacing, "boundary": "no-flux", "refine": False}
    case = hc.Case(model={"mobility": "(1 - phi^2)^2"}, grid=grid, scheme=scheme)
    with hc.Simulation(case, start=wave.start) as simulation:
        rate = wave.rate(*(simulation.advance_to(t).local_field() for t in wave.times))
        stepper = simulation._solver.stepper
        return Relaxation(rate, stepper.steps, stepper.rejected, stepper.transforms)


class Rival:
    """The same equation in cosine modes. Each method takes the two newest states to the next."""

    def __init__(self, wave):
        self.wave, self.transforms = wave, 0
        self.k = np.ix_(*(np.pi * np.arange(n) / (n * h) for n, h in zip(wave.shape, wave.spacing, strict=True)))
        self.k2 = self.k[0] ** 2 + self.k[1] ** 2
        self.stiffness = 2 + self.k2

    def forces(self, modes):
        self.transforms += 2
        phi = idctn(modes, norm="ortho")
        return dctn(phi**3 - phi, norm="ortho") + self.k2 * modes, (1 - phi**2) ** 2

    def pull(self, mu, mobility):
        """−∇·(M ∇μ)."""
        self.transforms += 4
        total = 0
        for axis, k in enumerate(self.k):
            slope = idct(idst(np.roll(k * mu, -1, axis), axis=axis, norm="ortho"), axis=1 - axis, norm="ortho")
            flux = dst(dct(mobility * slope, axis=1 - axis, norm="ortho"), axis=axis, norm="ortho")
            total = total + k * np.roll(flux, 1, axis)
        return total

    def first_order(self, now, before, dt):
        return now - self.pull(*self.forces(now)) / (1 / dt + self.k2 * self.stiffness)

    def extrapolated(self, now, before, dt):
        """Richardson's, from one whole step and two halves."""
        halves = self.first_order(self.first_order(now, None, dt / 2), None, dt / 2)
        return 2 * halves - self.first_order(now, None, dt)

    def iterated(self, now, before, dt, iterations=20):
        """BDF2 whose stabiliser is inside the true mobility, solved by preconditioned conjugate gradients."""
        guess = 2 * now - before
        mu, mobility = self.forces(guess)
        residual = (before - now) / dt - self.pull(mu, mobility)
        diagonal = 1.5 / (dt * self.stiffness)
        solution, direction, previous = 0, 0, 1
        for _ in range(iterations):
            eased = residual / (diagonal + self.k2)
            size = np.sum(residual * eased)
            direction, previous = eased + size / previous * direction, size
            image = diagonal * direction + self.pull(direction, mobility)
            length = size / np.sum(direction * image)
            solution, residual = solution + length * direction, residual - length * image
        return guess + solution / self.stiffness

    def relax(self, method, largest):
        """The step doubles from a 64th of the largest, so that the profile can settle."""
        now = before = dctn(self.wave.start, norm="ortho")
        time, dt, fields = 0, largest / 64, []
        for end in self.wave.times:
            while time < end - dt / 2:
                now, before, time = getattr(self, method)(now, before, dt), now, time + dt
                if dt < largest and time >= 10 * dt:
                    before, dt = 2 * before - now, 2 * dt
            fields.append(idctn(now + (end - time) / dt * (now - before), norm="ortho"))
        return self.wave.rate(*fields)


def main():
    print("| Wavelength | Spacing | Rate over Mullins' | Steps | Redone | Transforms |\n|---|---|---|---|---|---|")
    for wavelength in (64, 128):
        for spacing in (0.4, 0.5, 0.6, 0.75, 1):
            rate, *counts = relax(wavelength, spacing)
            print(f"| {wavelength} | {spacing} | {rate:.3f} | {' | '.join(f'{n:,}' for n in counts)} |", flush=True)
    print("\n| Method | dt | Rate at 64 | Transforms | Rate at 128 | Transforms |\n|---|---|---|---|---|---|")
    for method, sizes in {"first_order": (1, 4), "extrapolated": (4, 16), "iterated": (30, 100, 300)}.items():
        for dt in sizes:
            rivals = [Rival(Wave(wavelength, 0.5)) for wavelength in (64, 128)]
            with np.errstate(all="ignore"):
                cells = " | ".join(f"{rival.relax(method, dt):.3f} | {rival.transforms:,}" for rival in rivals)
            print(f"| {method} | {dt} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
