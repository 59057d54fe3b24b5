"""Thermal noise, against equipartition, the transfer operator and exact rates."""

import numpy as np
import pytest
from helpers import assert_same_run, small, solved
from scipy.fft import dctn, fftn

import hpc_coarsen as hc
from hpc_coarsen.case.file import override

KT, CURVATURE = 0.3, 1.5
GAUSSIAN = {"energy": f"{CURVATURE}*phi^2/2", "temperature": KT}
QUIET = {"expression": "0"}


def samples(case, first, last, every, **options):
    with hc.Simulation(case, **options) as simulation:
        return np.array([simulation.advance_to(t).local_field() for t in np.arange(first, last, every)])


def bands_over_equipartition(fields, spacing, has_walls, is_conserved):
    """S(k) (f″ + k²) / kT, in four bands of k."""
    shape, axes = fields.shape[1:], range(1, fields.ndim)
    power = np.mean(np.abs((dctn if has_walls else fftn)(fields, axes=axes, norm="ortho")) ** 2, axis=0)
    waves = [np.pi / spacing * (np.arange(n) / n if has_walls else 2 * np.fft.fftfreq(n)) for n in shape]
    k = np.abs(np.meshgrid(*waves, indexing="ij"))
    ratio = power * spacing ** len(shape) * (CURVATURE + (k**2).sum(axis=0)) / KT
    band = np.where(k.any(axis=0) | (not is_conserved), np.minimum(k.max(axis=0) * spacing / np.pi * 4, 3) // 1, -1)
    return [ratio[band == i].mean() for i in range(4)]


@pytest.mark.long
@pytest.mark.parametrize("mobility", [1, "1 + 0.6*cos(2*pi*x/Lx)"])
@pytest.mark.parametrize("name", ["cahn-hilliard", "allen-cahn"])
@pytest.mark.parametrize(
    ("shape", "boundary"), [((4096,), "periodic"), ((32, 32), "no-flux"), ((12, 12, 12), "periodic")]
)
def test_a_quadratic_energy_gives_equipartition_in_every_band(shape, boundary, name, mobility):
    model = {**GAUSSIAN, "name": name, "mobility": mobility}
    case = small(shape, model=model, initial__amplitude=0.6, grid__boundary=boundary)
    fields = samples(case, *((200, 900) if name == "cahn-hilliard" else (5, 205)), 0.5)
    found = bands_over_equipartition(fields, 1, boundary == "no-flux", name == "cahn-hilliard")
    assert found == pytest.approx([1] * 4, abs=0.02)
    assert name == "allen-cahn" or np.ptp(fields.reshape(len(fields), -1).mean(axis=1)) < 1e-14


@pytest.mark.parametrize(
    "changes",
    [
        {"grid.spacing": 0.5, "scheme.dt": 0.05},
        {"scheme.dt": 5.0},
        {"scheme": {"name": "eyre", "dt": 0.5}},
        {"grid.precision": "single"},
    ],
    ids=str,
)
def test_equipartition_holds_for_other_grids_and_steps(changes):
    case = override(small((96, 96), model={**GAUSSIAN, "name": "allen-cahn"}), changes)
    every = max(case.scheme.dt or 0, 0.5)
    found = bands_over_equipartition(samples(case, 20 * every, 800 * every, every), case.grid.spacing[0], False, False)
    assert found == pytest.approx([1] * 4, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        {"name": "allen-cahn"},
        {"name": "allen-cahn", "mobility": "1 + 0.7*tanh(phi)"},
        {"mobility": "1 + 0.7*tanh(phi)"},
    ],
    ids=str,
)
def test_a_double_well_on_a_line_has_the_distribution_of_the_transfer_operator(model):
    """With the three-point Laplacian, exp(−F/kT) is a Markov chain along the line. The start is drawn from it, as long
    conserved waves would take for ever to get there.
    """
    temperature, phi = 0.5, (np.arange(600) + 0.5) / 100 - 3
    f = (phi**2 - 1) ** 2 / 4
    transfer = np.exp(-((phi[:, None] - phi) ** 2 / 2 + (f[:, None] + f) / 2) / temperature)
    ground = np.abs(np.linalg.eigh(transfer)[1][:, -1])
    onward, chain = np.cumsum(transfer * ground, axis=1), [300]
    for chance in np.random.default_rng(1).random(2**14 - 1):
        chain.append(np.searchsorted(onward[chain[-1]], chance * onward[chain[-1], -1]))
    case = small([len(chain)], model={**model, "temperature": temperature}, grid__laplacian="standard")
    fields = samples(case, 10, 40, 0.25, start=phi[chain])
    assert np.corrcoef(fields[-1], phi[chain])[0, 1] < 0.8
    found = np.histogram(fields, np.linspace(-3, 3, 13))[0] / fields.size
    assert found == pytest.approx((ground**2).reshape(12, -1).sum(axis=1), abs=0.008)


def test_a_slow_wave_forgets_at_its_own_rate():
    """The default step is held to the dynamics too, and not only to the equilibrium."""
    modes = np.fft.rfft(samples(small([4096], model=GAUSSIAN), 100, 1100, 2))
    k = 2 * np.pi * np.fft.rfftfreq(4096)
    slow = (k > 0.3) & (k < 0.6)
    memory = (modes[1:] * modes[:-1].conj()).real.mean(axis=0) / (np.abs(modes) ** 2).mean(axis=0)
    assert np.mean(-np.log(memory[slow]) / 2 / (k**2 * (CURVATURE + k**2))[slow]) == pytest.approx(1, abs=0.06)


def test_si_units_give_the_scaled_run():
    length, energy, mobility = 1e-9, 1e8, 1e-26
    time = length**2 / (mobility * energy)
    model = {"height": energy / 4, "kappa": energy * length**2, "mobility": mobility}
    model["temperature"] = 0.05 * energy * length**2
    own = small(model=model, grid__spacing=length, scheme__dt=0.1 * time)
    assert solved(own, 5 * time)[0] == pytest.approx(solved(small(model__temperature=0.05, scheme__dt=0.1), 5)[0])


@pytest.mark.parametrize("mobility", [1, "1 + phi^2"])
def test_a_resumed_run_goes_on_bit_for_bit_and_output_does_not_change_it(mobility):
    case = small(model={"temperature": 0.05, "mobility": mobility}, scheme__dt=0.1, stop__steps=20)
    whole = hc.run(case, "whole")
    hc.run(override(case, {"stop.steps": 10}), "halves")
    halves = hc.resume("halves", {"stop.steps": 20})
    watched = hc.run(override(case, {"output.series": {"every": 0.03}, "output.fields": {"every": 0.25}}), "watched")
    assert (whole.field(-1) == halves.field(-1)).all() and (whole.field(-1) == watched.field(-1)).all()
    hc.run(case, "again")
    assert_same_run("whole", "again")


def test_fields_steps_and_members_have_their_own_noise():
    fields = {name: {"conserved": False} for name in "ab"}
    model = {"energy": "20*(a^2 + b^2)", "kappa": 0, "temperature": 1, "fields": fields}
    case = small((64, 64), model=model, initial=QUIET, stop__time=2, output__fields={"at": [1, 2]}, ensemble__members=2)
    members = hc.run(case, "run").members
    draws = [run.field(i, name=name).values.ravel() for run in members for i in (-2, -1) for name in "ab"]
    assert np.abs(np.corrcoef(draws) - np.eye(8)).max() < 0.06


@pytest.mark.parametrize("is_conserved", [False, True])
def test_a_field_with_no_mobility_has_no_noise(is_conserved):
    fields = {"a": {"conserved": False}, "b": {"conserved": is_conserved, "mobility": 0}}
    model = {"energy": "a^2 + b^2", "kappa": 1, "temperature": KT, "fields": fields}
    with hc.Simulation(small(model=model, initial=QUIET)) as simulation:
        state = simulation.advance_to(1)
        assert state.local_field("a").std() > 0.1 and not state.local_field("b").any()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"scheme.tolerance": 1e-3}, "no smooth course"),
        ({"scheme.name": "bdf2"}, "bdf2 can't be used"),
        ({"stop.tau": 10}, "no noise"),
        ({"model.temperature": "0.1*x"}, "model.temperature"),
        ({"model.temperature": -1}, "model.temperature"),
    ],
)
def test_what_has_no_meaning_with_noise_is_refused(changes, words):
    with pytest.raises(hc.InputError, match=words):
        hc.run(override(small(model__temperature=0.1), changes), "run")


def test_a_noisy_state_has_its_own_time():
    case = small(model__temperature=0.1, scheme__dt=0.1, stop__time=0.3, output__series={"every": 0.03})
    with hc.Simulation(case) as simulation:
        start = simulation.state.local_field()
        early = simulation.advance_to(0.03)
        assert (early.time, early.step) == (0, 0) and (early.local_field() == start).all()
        assert simulation.advance_to(0.07).time == 0.1
    series = hc.run(case, "run").series
    assert series.time.values.tolist() == [0, 0.1, 0.2, 0.3] and series.step.values.tolist() == [0, 1, 2, 3]


def test_no_temperature_is_the_run_without_noise():
    assert (solved(small(model__temperature=0), 20)[0] == solved(small(), 20)[0]).all()


@pytest.mark.long
@pytest.mark.parametrize("is_conserved", [True, False])
@pytest.mark.parametrize("factor", ["1", "(1 + 0.5*tanh(a))"])
def test_matrices_of_kappa_and_mobility_give_the_covariances_of_equipartition(factor, is_conserved):
    """They are kT times the inverse of f″ + kappa k², whatever the mobility."""
    rows = {"a": {"a": factor, "b": f"-0.6*{factor}"}, "b": {"a": f"-0.6*{factor}", "b": 1.5}}
    fields = {name: {"mobility": row, "kappa": 1, "conserved": is_conserved} for name, row in rows.items()}
    model = {"energy": "a^2 + a*b + b^2 + dot(grad(a), grad(b))/2", "temperature": KT, "fields": fields}
    with hc.Simulation(small([4095], model=model, initial__amplitude=0.5, scheme__dt=0.01)) as simulation:
        states = [list(simulation.advance_to(t).local_field().values()) for t in np.arange(20, 120, 0.25)]
    modes, k = np.fft.rfft(states, norm="ortho"), 2 * np.pi * np.fft.rfftfreq(4095)
    for band in np.array_split(np.flatnonzero(k > 0.5), 3):
        found = np.einsum("tik,tjk->ij", modes[..., band], modes[..., band].conj()).real / len(band) / len(states)
        exact = np.linalg.inv(np.eye(2) + 1 + np.multiply.outer(k[band] ** 2, [[1, 0.5], [0.5, 1]])).mean(axis=0)
        assert found == pytest.approx(KT * exact, abs=0.015 * KT * exact[0, 0])


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        {"mobility": [2, 0.3]},
        {"mobility": ["1 + 0.5*tanh(phi)", 0.5]},
        {"name": "allen-cahn", "energy": f"{CURVATURE}*phi^2/2 + (1 + x/1e9)*dot(grad(phi), grad(phi))/2"},
        {"name": "allen-cahn", "mobility": "1/(1 + dx(phi)^2)"},
    ],
    ids=str,
)
def test_equipartition_holds_with_derivatives(model):
    case = small((45, 45), model={**GAUSSIAN, **model}, initial__amplitude=0.6)
    found = bands_over_equipartition(samples(case, 100, 400, 0.5), 1, False, "name" not in model)
    assert found == pytest.approx([1] * 4, abs=0.02)
