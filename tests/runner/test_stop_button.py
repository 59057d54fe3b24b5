"""Ctrl-C, or a notebook's stop button, leaves a simulation whole."""

import itertools
import random
import signal
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import small

import hpc_coarsen as hc

CASES = {
    "plain": small((16, 12)),
    "noise": small((16, 12), model__temperature=0.01),
    "inertia": small((16, 12), grid__spacing=0.75, model__flow={"density": 1}),
    "walls": small((16, 12), grid__boundary="no-flux", model__mobility="1 + phi^2"),
}


@contextmanager
def interrupt_at_call(number):
    """Send this process SIGINT when it makes its Python call of that number."""
    calls = itertools.count()

    def count(frame, event, argument):
        if event == "call" and next(calls) == number:
            signal.raise_signal(signal.SIGINT)

    # A shell starts a background job with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(count)
    try:
        yield
    finally:
        sys.setprofile(None)
        after = signal.signal(signal.SIGINT, before)
    assert after is signal.default_int_handler


@pytest.mark.parametrize("name", CASES)
def test_interrupts_at_random_moments_give_the_unbroken_runs_bits(name):
    with hc.Simulation(CASES[name]) as simulation:
        end = simulation.step(400)
        time, wanted = end.time, end.local_field()
    moments = random.Random(name)
    with hc.Simulation(CASES[name]) as simulation:
        for _ in range(25):
            with pytest.raises(KeyboardInterrupt), interrupt_at_call(moments.randrange(1000)):
                simulation.advance_to(time)
            with pytest.raises(KeyboardInterrupt), interrupt_at_call(moments.randrange(20, 40)):
                simulation.state.structure_factor()
        assert 0 < simulation.state.step < 400
        assert np.array_equal(simulation.advance_to(time).local_field(), wanted)


def test_a_handler_that_does_not_raise_is_called_once_and_the_steps_go_on():
    calls = []
    with hc.Simulation(CASES["plain"]) as simulation, interrupt_at_call(500):
        signal.signal(signal.SIGINT, lambda *arguments: calls.append(simulation.state.step))
        assert simulation.step(50).step == 50
        signal.signal(signal.SIGINT, signal.default_int_handler)
    assert len(calls) == 1 and calls[0] < 50
