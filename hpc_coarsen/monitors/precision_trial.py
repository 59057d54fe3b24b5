"""Measuring the motion that single precision loses, by taking the same stretch of a run in both precisions."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.errors import InputError
from hpc_coarsen.grid.regions import Region, region_shape, within
from hpc_coarsen.stepping.motion import ROUNDING
from hpc_coarsen.stepping.stepper import NotPositive, Stepper, Unstable

Twin = Callable[[str], AbstractContextManager[Stepper]]
"""From a precision, a second stepper at the run's present state. In the run's own precision it takes the very steps
that the run will. Without the memory for one, it raises `InputError`.
"""

TRIAL_BYTES = 32  # that a trial keeps for each point and field, beside its stepper
STEPS, ROUNDS = 50, 20  # the trial in double precision takes at most so many rounds of so many steps
CLEAR = 20  # times the rounding of single precision; motion that is larger in a round has been measured
STEP_ERROR = 0.02  # the share of their motion by which the two may differ because their steps do


def lost_speeds(twin: Twin, now: float, dt: float) -> list[float] | None:
    """Each field's root-mean-square speed that rounding hides, as a mean over as long a time as the run has lasted.
    It is None if the trial can't be made. Collective.

    The trial looks that far ahead, or for a limited number of steps. It ends sooner once the motion is clear of
    rounding, and several of the run's steps, `dt`, have passed.
    """
    try:
        with twin("double") as stepper:
            rounding = ROUNDING * np.finfo(np.float32).eps * np.array([each.size for each in stepper.origin.ranges])
            times = [now]
            moves = list[NDArray]()
            truth = _fields(stepper, now)
            while len(moves) < ROUNDS and times[-1] < 2 * now:
                times.append(_advance(stepper, 2 * now, STEPS))
                before = truth
                truth = _fields(stepper, times[-1])
                moves.append(_distances(stepper, truth, before))
                if len(moves) >= ROUNDS / 2 and (moves[-1] > CLEAR * rounding).any() and times[-1] > now + 4 * dt:
                    break
        path = np.sum(moves, axis=0)
        end = times[-1]
        if (path < rounding).all():
            return [0.0] * len(path)
        with twin("single") as stepper:
            if _advance(stepper, end, ROUNDS * STEPS) < end:  # rounding holds its step back
                return None
            missed = _distances(stepper, truth, _fields(stepper, end))
    except (InputError, NotPositive, Unstable):
        return None
    missed = np.maximum(np.minimum(missed, path) - rounding - STEP_ERROR * path, 0)
    to_come = _still_to_move(np.array(times), np.array(moves), 2 * now)
    return (missed * (1 + to_come / np.maximum(path, rounding + 1e-300)) / now).tolist()


def _still_to_move(times: NDArray, moves: NDArray, end: float) -> NDArray:
    """How far each field will move from the last of some times to `end`, given its moves between those times.

    Its speed goes on falling as it has in the later half. So the relaxation of the start's rounding errors, or the last
    of an approach to rest, is not taken for a motion that lasts.
    """
    speeds = np.maximum(moves / np.diff(times)[:, None], 1e-300)
    middles = (times[:-1] + times[1:]) / 2
    half = len(moves) // 2
    left = end - times[-1]
    if left <= 0:
        return np.zeros(moves.shape[1])
    e_folds = np.maximum(np.log(speeds[half] / speeds[-1]) * left / (middles[-1] - middles[half]), 1e-9)
    return speeds[-1] * left * -np.expm1(-e_folds) / e_folds


def _advance(stepper: Stepper, time: float, most_steps: int) -> float:
    """Step towards a time, and return that time or the earlier one that was reached."""
    for _ in range(most_steps):
        if stepper.history.levels[0].time >= time:
            break
        stepper.advance()
    return min(stepper.history.levels[0].time, time)


def _fields(stepper: Stepper, time: float) -> NDArray:
    """This rank's part of the fields, at a time in the last step."""
    level = stepper.history.levels[0]
    own = stepper.backend.pencils.own
    fields = np.empty((len(level.summary.ranges), *region_shape(own)))

    def keep(region: Region, read: Callable[[int], NDArray]) -> None:
        for index, field in enumerate(fields):
            field[within(region, own)] = read(index)

    stepper.inspect(1.0 if time == level.time else 1 - (level.time - time) / level.dt, keep)
    return fields


def _distances(stepper: Stepper, fields: NDArray, others: NDArray) -> NDArray:
    """The root-mean-square difference of each field from another, over the whole box."""
    pencils = stepper.backend.pencils
    squares = np.array([np.square(field - other).sum() for field, other in zip(fields, others, strict=True)])
    return np.sqrt(pencils.comm.allreduce(squares) / math.prod(pencils.grid.shape))
