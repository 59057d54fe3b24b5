"""When messages are sent, and how large they get."""

import time

import numpy as np
import pytest
from helpers import EVERYTHING, small
from mpi4py import MPI

import hpc_coarsen as hc
from hpc_coarsen.backends.cpu import blocking, mode_storage
from hpc_coarsen.backends.cpu.exchange import stream
from hpc_coarsen.ranks import delivery, window
from hpc_coarsen.ranks.process_grid import candidates

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
IS_SPREAD = WORLD.size > 2


@pytest.fixture(autouse=True)
def nodes_of_two(monkeypatch):
    monkeypatch.setattr(blocking, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(mode_storage, "choose_lanes", lambda *_: 2)  # so that these small grids have many cells
    monkeypatch.setattr(window, "_node_of", lambda comm: comm.Split(comm.rank // 2))


def stepped(case, process_grid=None):
    with hc.Simulation(case, process_grid=process_grid) as simulation:
        return simulation.step(3).local_field(), simulation._solver.backend.trip.exchanges


@pytest.mark.parametrize("shape", [(64, 200), (24, 40, 50)])
def test_no_message_passes_the_limit(shape, monkeypatch):
    """The limit is an eighth of 2³¹, and is lowered here. Nothing else would cut these messages."""
    monkeypatch.setattr(delivery, "MESSAGE_BYTES", 2**40)
    case, sizes, add_send = small(shape), [], stream.Stream.add_send
    monkeypatch.setattr(stream.Stream, "add_send", lambda *given: sizes.append(given[-1].size) or add_send(*given))
    assert 8 * delivery.LARGEST_MESSAGE <= 2**31
    expected, _ = stepped(case)
    assert WORLD.allreduce(max(sizes, default=0), MPI.MAX) >= 8 * 1000 * IS_SPREAD
    sizes.clear()
    monkeypatch.setattr(delivery, "LARGEST_MESSAGE", 1000)
    np.testing.assert_array_equal(stepped(case)[0], expected)
    assert max(sizes, default=0) < 8 * 1000


@pytest.mark.parametrize("shape", [(64, 200), (24, 40, 50)])
def test_groups_leave_before_their_sweep_ends(shape, monkeypatch):
    monkeypatch.setattr(delivery, "MESSAGE_BYTES", 100)
    with hc.Simulation(small(shape), process_grid=(WORLD.size, 1)[: len(shape) - 1]) as simulation:
        trip = simulation._solver.backend.trip
        for sweep, messages in ((trip.spectral, trip.exchanges[0].inward), (trip.real, trip.exchanges[0].outward)):
            counts = []
            sweep(before=lambda _, c=counts, m=messages: c.append(m.messages_sent), forward={0: ()}, inverse={0: ()})
            assert WORLD.allreduce(counts[-1] > counts[0], MPI.LOR) == IS_SPREAD


def test_combining_sends_the_same_bytes_in_fewer_messages(monkeypatch):
    def traffic():
        _, (exchange,) = stepped(small((32, 32)))
        return [WORLD.allreduce(each) for each in (exchange.inward.bytes_sent, exchange.inward.messages_sent)]

    size, messages = traffic()
    monkeypatch.setattr(delivery, "COMBINE_BELOW", 0)
    assert traffic() == [size, messages * {3: 4 / 3, 4: 2}.get(WORLD.size, 1)]


@pytest.mark.parametrize("shape", [(40, 70), (12, 14, 22)])
def test_ranks_that_dawdle_at_random_change_no_bit(shape, monkeypatch):
    case = small(shape, **{**EVERYTHING, "grid.boundary": "no-flux"})
    process_grid = candidates(shape, WORLD.size)[-2:][0] if len(shape) == 3 else None
    expected, _ = stepped(case, process_grid)
    chance, poll = np.random.default_rng(WORLD.rank), stream.Stream.poll
    monkeypatch.setattr(delivery, "MESSAGE_BYTES", 20)
    monkeypatch.setattr(stream.Stream, "poll", lambda self: time.sleep(2e-3 * (chance.random() < 0.03)) or poll(self))
    np.testing.assert_equal(stepped(case, process_grid)[0], expected)


def test_nothing_is_under_way_between_calls():
    with hc.Simulation(small((32, 32))) as simulation:
        for call in (simulation.step, lambda: simulation.step().structure_factor(), lambda: simulation.advance_to(1)):
            call()
            assert not stream.under_way
