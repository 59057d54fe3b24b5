"""A counted field is its members written out, and what is wrong with one or with a quantity is named."""

import numpy as np
import pytest
from helpers import GRAINS, ROOT, small, solved
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_coarsen as hc
from hpc_coarsen.case.file import case_text
from hpc_coarsen.grid.grid import Grid
from hpc_coarsen.start.generated import Grains

CHI, MOBILITY = [[0.0, 0.5, -0.2], [0.5, 0.1, 0.3], [-0.2, 0.3, 0.0]], [[1, -0.2, 0], [-0.2, 2, 0.1], [0, 0.1, 1]]


def test_lists_and_matrices_mean_the_members_written_out():
    counted = {
        "energy": "sum(height*(c^2 - 1)^2) + dot(c, dot(chi, c))/2 + dot(grad(sum(c)), grad(sum(c)))/8",
        "parameters": {"chi": CHI, "height": [0.2, 0.3, 0.4], "M": MOBILITY, "K": [1, 1.5, 2]},
        "fields": {"c": {"count": 3, "mobility": "M", "kappa": "K", "source": "(sum(c)/3 - c)/20"}},
    }
    pairs = " + ".join(f"({CHI[i][j]})*c{i + 1}*c{j + 1}/2" for i in range(3) for j in range(3))
    wells, total = " + ".join(f"{(i + 2) / 10}*(c{i + 1}^2 - 1)^2" for i in range(3)), "(c1 + c2 + c3)"
    fields = {
        f"c{i + 1}": {
            "mobility": {f"c{j + 1}": MOBILITY[i][j] for j in range(3)},
            "kappa": 1 + i / 2,
            "source": f"({total}/3 - c{i + 1})/20",
        }
        for i in range(3)
    }
    written = {"energy": f"{wells} + {pairs} + dot(grad{total}, grad{total})/8", "fields": fields}
    ours, theirs = (solved(small((20, 18), model=each, scheme__dt=0.05), 10)[0] for each in (counted, written))
    assert list(ours) == ["c1", "c2", "c3"] and np.ptp(ours["c3"]) > 0.5
    assert all(ours[name] == pytest.approx(theirs[name], abs=1e-10) for name in ours)


@pytest.mark.parametrize("count", [12, pytest.param(64, marks=pytest.mark.long)])
def test_many_members_follow_the_equation_in_numpy(count):
    """With so many, the sums are differentiated by the chain rule. Euler's step is the same in any code."""
    start = np.random.default_rng(count).uniform(0, 0.3, (count, 9, 7))
    scheme, model = {"name": "euler", "dt": 0.01}, {**GRAINS["model"], "fields": {"eta": {"count": count}}}
    named = {f"eta{i + 1}": each for i, each in enumerate(start)}
    with hc.Simulation(small((9, 7), model=model, scheme=scheme), start=named) as simulation:
        found = np.array(list(simulation.step(5).local_field().values()))
    eta, k2 = start, np.add.outer(*((2 * np.pi * np.fft.fftfreq(n)) ** 2 for n in (9, 7)))
    for _ in range(5):
        force = eta**3 - eta + 3 * eta * (np.sum(eta**2, axis=0) - eta**2)
        eta = eta - 0.01 * (force + 2 * np.fft.ifft2(k2 * np.fft.fft2(eta)).real)
    assert found == pytest.approx(eta, abs=1e-13)


def test_a_round_grain_shrinks_by_its_curvature():
    """dA/dt = −2π M κ, which is von Neumann and Mullins' law with no corners."""
    disc = "(1 + tanh((20 - hypot(x - 32, y - 32))/2))/2"
    starts = {"eta": {"expression": "0"}, "eta1": {"expression": disc}, "eta3": {"expression": f"1 - {disc}"}}
    with hc.Simulation(small((64, 64), model=GRAINS["model"], initial=starts)) as simulation:
        areas = [64**2 * simulation.advance_to(time).average("(1 + eta1 - eta3)/2") for time in (20, 60)]
    assert (areas[1] - areas[0]) / 40 == pytest.approx(-4 * np.pi, rel=0.01)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(["periodic", "no-flux"]))
def test_placed_droplets_are_as_many_and_as_large_as_asked(tmp_path_factory, seed, boundary):
    initial = {"droplets": {"count": 12, "radius": 5}, "seed": seed}
    case = small((96, 80), initial=initial, grid__boundary=boundary, output__domains={}, stop__steps=0)
    found = hc.run(case, tmp_path_factory.mktemp("run"), quiet=True).domain_list()
    assert found.volume.values == pytest.approx([25 * np.pi] * 12, rel=0.08)


def test_a_start_has_the_grains_that_were_asked_for_and_its_case_reads_back():
    tables = {**GRAINS, "model.fields.eta.count": 12, "initial.grains": 40}
    run = hc.run(small((128, 128), **tables, output__domains={"field": "eta"}, stop__steps=0), "run")
    assert (run.domain_list().volume > 4).sum() == 40  # the tip of a thin cell may be cut off
    assert sum(run.field().values()).values == pytest.approx(1, abs=1e-6)
    assert case_text(hc.read_case("run/case.toml")) == case_text(run.case) and "count = 12" in case_text(run.case)


@pytest.mark.parametrize("walls", [(), (0,)])
@pytest.mark.parametrize(("shape", "count", "members"), [((900,), 30, 3), ((96, 80), 60, 10), ((24, 20, 28), 70, 26)])
def test_neighbouring_grains_never_share_a_member(shape, count, members, walls):
    """The nearest centre of each point is found here by trying them all."""
    grid, region = Grid(shape, (1.0,) * len(shape), walls=walls), tuple(slice(0, n) for n in shape)
    for seed in range(5):
        grains = Grains(count, members, 0.01, seed, grid)
        member = np.argmax([grains.values(each, region) for each in range(members)], axis=0)
        centres = np.random.default_rng(seed).random((count, len(shape))) * shape
        apart = [np.abs(x[..., None] - centres[:, axis]) for axis, x in enumerate(grid.coordinates(region))]
        apart = [each if axis in walls else np.minimum(each, shape[axis] - each) for axis, each in enumerate(apart)]
        cell = sum(each**2 for each in apart).argmin(axis=-1)
        for axis in range(len(shape)):
            cells, owners = (np.diff(each, axis=axis) != 0 for each in (cell, member))
            assert (cells & ~owners).sum() <= 0.002 * cells.sum()  # a step may cross a sliver of a third cell


def test_a_field_at_the_bottom_of_a_well_whose_terms_cancel_does_not_stall():
    """The energy is then far below the rounding of its terms, which must not be taken for a rise."""
    changes = {"grid.shape": [48, 48], "model.fields.eta.count": 1, "initial.grains": 10}
    with hc.Simulation(hc.read_case(ROOT / "examples/grain-growth.toml", changes)) as simulation:
        for _ in range(500):
            state = simulation.step()
        assert state.time > 10 and state.minimum == pytest.approx(1, abs=1e-12)


THREE = {"model.fields.c.count": 3, "model.energy": "sum(c^4)"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({**THREE, "model.fields.c.count": 65}, "65.*64|64.*65"),
        ({**THREE, "model.fields.d.count": 62}, "65.*64|64.*65"),
        ({**THREE, "model.fields.c2": {}}, "c2"),
        ({**THREE, "model.energy": "c^4"}, r"model.energy.*each member.*sum"),
        ({**THREE, "model.energy": "sum(a*c^4)", "model.parameters.a": [1, 2, 3, 4]}, "of 3 meets one of 4"),
        ({**THREE, "output.quantities.q": "mu(c)"}, "output.quantities.q.*each member"),
        ({**THREE, "output.quantities.c1": "1"}, "c1 already is a field"),
        ({**THREE, "output.domains": {"field": "c", "threshold": 1}}, "has no threshold"),
        ({"initial.grains": 5}, "phi has no count"),
        ({"initial.droplets": {"count": 500, "radius": 5}}, "500 droplets of radius 5 can't be placed"),
        ({"initial.droplets": {"count": 5}}, "radius.*must be given"),
        ({"output.quantities.energy": "phi"}, "energy already has a meaning"),
        ({"output.quantities": {"a": "phi", "A": "phi"}}, "another quantity's"),
        ({"output.quantities": {"a/b": "phi"}}, "a name is a letter"),
        ({"output.quantities.q": "grad(phi)"}, "output.quantities.q is a vector"),
        ({"output.quantities.q": "ph"}, "output.quantities.q.*phi"),
        ({"output.fields.also": ["q"]}, "no quantity called 'q'"),
        ({"output.profiles.along": "z"}, "only x and y"),
    ],
)
def test_what_is_wrong_is_named(changes, message):
    with pytest.raises(hc.InputError, match=message):
        hc.run(small(stop__steps=0, **changes), "run")


def test_a_resume_may_not_give_a_recorded_name_another_meaning():
    hc.run(small(stop__time=1, output__quantities={"q": "phi^2"}), "run")
    with pytest.raises(hc.InputError, match=r"q.*phi\^2"):
        hc.resume("run", {"stop.time": 2, "output.quantities.q": "phi^4"})
    assert np.isnan(hc.resume("run", {"stop.time": 2, "output.quantities.q": False}).series.q[-1])
