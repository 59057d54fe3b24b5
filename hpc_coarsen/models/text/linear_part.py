"""Λ, the linear operator: the part of an energy that is diagonal in Fourier space."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError, about
from hpc_coarsen.formulas.operators import finite_at_zero
from hpc_coarsen.formulas.tree import WAVE, Tree, apply, evaluate
from hpc_coarsen.models.box import Box
from hpc_coarsen.models.stiffness.linear_stability import matrix_at, sample_waves, wave_directions
from hpc_coarsen.models.text.gradient_energy import quadratic_part
from hpc_coarsen.models.text.terms import Written


class Linear(NamedTuple):
    """The matrix Λ, which has no negative eigenvalue, and what is left of f."""

    written: Written  # with f's terms of Λ moved to each field's kappa and linear
    entries: dict[tuple[int, int], Tree]  # those that are not 0
    shifts: list[float]  # the constants that have been added to its diagonal, and must be taken from f


def linear_part(written: Written, box: Box) -> Linear:
    """Λ, from each field's keys and from the quadratic terms of f. Terms that would make it negative stay in f, where
    others may make up for them.
    """
    with suppress(InputError):
        found = _with_terms_of_f(written, box, lambda i, j: True)
        if is_positive({pair: each for pair, each in found.entries.items() if pair[0] < len(written.stepped)}, box):
            return found
    with suppress(InputError):
        return _with_terms_of_f(written, box, operator.eq)
    return _with_terms_of_f(written, box, lambda i, j: False)


def is_positive(entries: Mapping[tuple[int, int], Tree], box: Box) -> bool:
    """Whether a matrix of functions of k is symmetric, and has no negative eigenvalue for any wave."""
    matrices = matrix_at(entries, 1 + max(map(max, entries), default=0), sample_waves(box, 60))
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)[..., None]
    if not (np.isfinite(matrices).all() and (diagonals >= 0).all()):
        return False
    sizes = np.sqrt(diagonals) + 1e-150
    scaled = np.clip(matrices / sizes / sizes.swapaxes(1, 2), -2, 2)
    return bool(np.allclose(scaled, scaled.swapaxes(1, 2)) and np.linalg.eigvalsh(scaled).min() > -1e-9)


def _with_terms_of_f(written: Written, box: Box, is_wanted: Callable[[int, int], bool]) -> Linear:
    """A solved field always gets its own terms, of either sign, and never those that join it to another."""
    count = len(written.stepped)
    with about("model.energy"):
        rest, terms = quadratic_part(
            written.energy, written.names, box, lambda i, j: is_wanted(i, j) if max(i, j) < count else i == j
        )
    entries = {(i, j): apply("+", apply("*", a, "k2"), b) for (i, j), (a, b) in terms.items() if i != j}
    fields = []
    shifts = []
    for i, field in enumerate(written.fields):
        kappa, linear = terms.get((i, i), (0.0, 0.0))
        fields.append(field._replace(kappa=field.kappa + kappa, linear=apply("+", field.linear, linear)))
        with about(f"{field.key}.linear"):
            if field.is_solved:
                own, shift = apply("+", apply("*", fields[i].kappa, "k2"), finite_at_zero(fields[i].linear)), 0.0
            else:
                own, shift = checked_linear(fields[i].kappa, fields[i].linear, box)
        entries[i, i] = apply("+", own, shift)
        shifts.append(shift)
    entries = {pair: each for pair, each in entries.items() if each != 0}
    return Linear(written._replace(energy=rest, fields=tuple(fields)), entries, shifts)


def checked_linear(kappa: float, linear: Tree, box: Box) -> tuple[Tree, float]:
    """kappa k² + `linear`, and the constant that must be added to keep it from being negative."""
    total = apply("+", apply("*", kappa, "k2"), finite_at_zero(linear))
    dimension = len(box.lengths)
    directions = wave_directions(dimension)
    k = np.sqrt(np.concatenate([[0.0], np.geomspace(*box.k2, 400)]))

    def along(directions: NDArray) -> NDArray:
        components = [*(np.outer(each, k) for each in directions.T), 0.0, 0.0]
        return evaluate(total, dict(zip(WAVE, [k**2, *components], strict=False))) + np.zeros((len(directions), len(k)))

    values = along(directions)
    if not np.isfinite(values).all():
        raise InputError("it is not finite for every wave of the grid")
    mirrors = 1 - 2 * np.eye(dimension) if box.walls else [-1.0]
    if not all(np.allclose(along(directions * each), values, rtol=1e-9, atol=0) for each in mirrors):
        what = "any one of kx, ky and kz changes sign, as the box has walls" if box.walls else "k changes sign"
        raise InputError(f"it must stay the same when {what}")
    if values.min() < 0 and values[:, -1].min() == values.min() < values[:, 0].min():
        raise InputError("the shortest waves lower the energy most, so the equation has no solution")
    return total, max(0.0, -1.01 * float(values.min()))
