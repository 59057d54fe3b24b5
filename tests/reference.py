"""An independent solver: full complex spectra, NumPy alone, and stencils applied as stencils."""

import itertools

import numpy as np


def noise(shape, seed=0, amplitude=0.1, mean=0.0):
    field = amplitude * np.random.default_rng(seed).uniform(-1, 1, shape)
    return field - field.mean() + mean


def laplacian_symbol(shape, spacing=1.0, kind="spectral"):
    spacing = np.broadcast_to(spacing, len(shape))
    if kind == "spectral":
        axes = [(2 * np.pi * np.fft.fftfreq(n, h)) ** 2 for n, h in zip(shape, spacing, strict=True)]
        return sum(np.meshgrid(*axes, indexing="ij"))

    def second(field, axis):
        return (np.roll(field, 1, axis) - 2 * field + np.roll(field, -1, axis)) / spacing[axis] ** 2

    impulse = np.zeros(shape)
    impulse.flat[0] = 1
    response = sum(second(impulse, axis) for axis in range(len(shape)))
    for i, j in itertools.combinations(range(len(shape)), 2) if kind == "isotropic" else ():
        response = response + (spacing[i] ** 2 + spacing[j] ** 2) / 12 * second(second(impulse, i), j)
    symbol = -np.fft.fftn(response).real
    symbol.flat[0] = 0
    return symbol


def energy(phi, k2):
    return np.mean((phi**2 - 1) ** 2 / 4 + phi * np.fft.ifftn(k2 * np.fft.fftn(phi)).real / 2)


def eyre(phi, k2, conserved, dt, steps, a1=3.0, a2=0.0):
    """The paper's equations (CHdirect) and (ACdirect), implicit terms on the left. `dt` may be a function of E."""
    m = k2 if conserved else 1.0
    for _ in range(steps):
        h = dt(energy(phi, k2)) if callable(dt) else dt
        right = np.fft.fftn(phi) * (1 + h * m * (a1 - a2 * k2)) - h * m * np.fft.fftn(phi**3)
        phi = np.fft.ifftn(right / (1 + h * m * (a1 - 1 + (1 - a2) * k2))).real
    return phi


def bdf2(phi, k2, conserved, dt, steps):
    """Textbook constant-step SBDF2 with no stabiliser, which is what small steps should reduce to."""
    m = k2 if conserved else 1.0
    states, forces = [np.fft.fftn(phi)], []
    for _ in range(steps):
        forces.append(np.fft.fftn(phi**3 - phi))
        if len(states) == 1:
            new = (states[-1] - dt * m * forces[-1]) / (1 + dt * m * k2)
        else:
            new = (4 * states[-1] - states[-2] - 2 * dt * m * (2 * forces[-1] - forces[-2])) / (3 + 2 * dt * m * k2)
        phi = np.fft.ifftn(new).real
        states.append(np.fft.fftn(phi))
    return phi


def runge_kutta(phi, rate, time, steps):
    h = time / steps
    for _ in range(steps):
        a = rate(phi)
        b = rate(phi + h / 2 * a)
        c = rate(phi + h / 2 * b)
        phi = phi + h / 6 * (a + 2 * b + 2 * c + rate(phi + h * c))
    return phi


def apply(symbol, field):
    return np.fft.ifftn(symbol * np.fft.fftn(field)).real
