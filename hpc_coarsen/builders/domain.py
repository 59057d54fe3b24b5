"""Keeping each field's mean over a domain exact, which a step whose implicit part is diagonal in k would not."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from hpc_coarsen.formulas.expression import Expression, double, rounded, tree_of
from hpc_coarsen.formulas.tree import Variable, substitute
from hpc_coarsen.models.domain.arrays import ROOT_MODES, UNIFORM_WAVE
from hpc_coarsen.program.graph import WAVEVECTOR, sum_over_modes
from hpc_coarsen.schemes.scheme import FieldStep, Update


def with_exact_means(
    update: Callable[[Sequence[FieldStep]], list[Update]],
    steps: Sequence[FieldStep],
    increments: Sequence[Expression],
    are_closed: Sequence[bool],
) -> list[Update]:
    """Update some fields, and add to each the multiple of s that gives it the right mean.

    A uniform field is s itself, which so takes the place of the mode k = 0, and gets that mode's update, from the
    means of these `increments`. The mean of a field that `are_closed` just stays as it is, so that no rounding of
    its rate can move it.
    """
    root = double(rounded(Expression(ROOT_MODES)))
    meanings = dict(UNIFORM_WAVE)

    def mean_of(modes: Any) -> Expression:
        return sum_over_modes(root * double(modes))

    def stand_in(modes: Any) -> Expression:
        variable = Variable("the mean of some modes", len(meanings))
        meanings[variable] = mean_of(modes).tree
        return Expression(variable)

    def of_means(step: FieldStep, increment: Expression) -> FieldStep:
        past = step.past
        past = past._replace(now=stand_in(past.now), before=stand_in(past.before), increment=stand_in(past.increment))
        return FieldStep(past, step.part, stand_in(increment), 0.0)

    found = []
    for step, plain, uniform, is_closed in zip(
        steps, update(steps), update(list(map(of_means, steps, increments))), are_closed, strict=True
    ):
        mean = mean_of(step.past.now) if is_closed else Expression(substitute(tree_of(uniform.new), meanings))
        new = plain.new + rounded((mean - mean_of(plain.new)) * root)
        sums = plain.sums
        if tree_of(sums.gradient):  # that of s itself is no measure of the field
            sums = sums._replace(gradient=Expression(WAVEVECTOR[0]) * (double(new) - mean * root) ** 2)
        found.append(Update(new, plain.rate, sums))
    return found
