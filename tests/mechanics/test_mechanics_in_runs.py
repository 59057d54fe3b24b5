"""Whole runs with a flow or a strain: what they conserve, record, refuse and warn of."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import CUBIC, FLUID, OPEN, OUTPUT, SOLID, WALL, assert_same_run, case_file, coarsen, small, the_message

import hpc_coarsen as hc
from hpc_coarsen.analysis.fits.strain import alignment
from hpc_coarsen.analysis.pages.report import report_on
from hpc_coarsen.planning.explanation import explanation
from hpc_coarsen.planning.preflight import checked
from hpc_coarsen.stepping import linear_solver

MISFIT = {**CUBIC, "misfit": "0.05*phi"}


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        {"flow": {"viscosity": 0.05, "density": 1}, "contact_angle": 60},
        {"elasticity": {**MISFIT, "C44": "100*exp(phi)", "stress": {"xx": 1}}},
    ],
)
def test_the_mass_is_conserved_and_the_total_energy_falls(model):
    case = small(model=model, grid__boundary=[OPEN, WALL], grid__spacing=0.75, initial__mean=0.1)
    series = hc.run(hc.Case(**case.given() | {"output": {"series": {"steps": 1}, "picture": False}}), "run").series
    assert series["mean"].values == pytest.approx(0.1, abs=1e-14)
    assert np.diff(series.energy + series.get("kinetic_energy", 0)).max() < 1e-14


@pytest.mark.long
@pytest.mark.parametrize("noise", [{}, {"model.temperature": 0.001}], ids=["smooth", "noisy"])
@pytest.mark.parametrize("tables", [FLUID, SOLID], ids=["fluid", "solid"])
def test_a_run_resumes_bit_for_bit_and_output_does_not_change_it(tables, noise):
    case = small((16, 12), output=OUTPUT, **tables, **noise, stop__steps=60)
    hc.run(case, "whole")
    hc.run(hc.Case(**case.given() | {"stop": {"steps": 20}}), "parts")
    hc.resume("parts", {"stop.steps": 60})
    with hc.Simulation(case) as silent:
        assert np.array_equal(silent.step(60).local_field(), hc.open_run("whole").field())
    assert np.array_equal(hc.open_run("parts").field(), hc.open_run("whole").field())
    assert np.array_equal(hc.open_run("parts").series.energy[-1], hc.open_run("whole").series.energy[-1])


@pytest.mark.long
@pytest.mark.parametrize("tables", [FLUID, SOLID], ids=["fluid", "solid"])
def test_a_run_starts_from_the_fields_of_another(tables):
    first = hc.run(small((16, 12), **tables, stop__steps=50), "first")
    for file in ("first", max(Path("first/fields").iterdir()), max(Path("first/checkpoints").iterdir())):
        with hc.Simulation(small((16, 12), **tables, initial__file=file)) as second:
            assert np.array(second.state.local_field()) == pytest.approx(first.field().values, abs=1e-12)
            assert second.step(3).time > 0


@pytest.mark.long
def test_setting_a_field_keeps_the_fluids_momentum_and_solves_for_the_strain():
    with hc.Simulation(small((16, 12), **FLUID)) as fluid:
        energy = (state := fluid.advance_to(2)).average("kinetic_energy")
        fluid.set_field(state.local_field() / 2)
        assert fluid.state.average("kinetic_energy") == pytest.approx(energy, rel=1e-9) and energy > 1e-5
    layers = np.cos(np.pi * np.arange(16) / 8)[:, None] * np.ones(12)
    with hc.Simulation(small((16, 12), **SOLID)) as solid:
        solid.advance_to(2)
        solid.set_field(layers)
        assert np.array(solid.state.quantity("stress_xy")) == pytest.approx(0.5, rel=1e-4)


@pytest.mark.long
def test_output_does_not_change_a_flow_between_sticking_walls():
    case = small((16, 12), model__flow={}, grid__boundary=[OPEN, WALL])
    with hc.Simulation(case) as silent, hc.Simulation(case) as watched:
        watched.step(30).quantity("ux")
        watched.step(5).structure_factor()
        assert np.array_equal(silent.step(40).local_field(), watched.step(5).local_field())


@pytest.mark.long
def test_a_flow_is_in_the_snapshots_in_paraview_and_in_the_report():
    run = hc.run(small((16, 12), **FLUID, grid__refine=False, stop__time=5, output__frames={"every": 1}), "run")
    ux, uy = (np.array(run.field(name=name)) for name in ("ux", "uy"))
    assert float(run.series.kinetic_energy[-1]) == pytest.approx(0.25 * np.mean(ux**2 + uy**2))
    with h5py.File("run/fields.vtkhdf") as file:
        assert file["VTKHDF/PointData/velocity"][-1] == pytest.approx(np.stack([ux.T, uy.T, 0 * ux.T], axis=-1))
    page, findings = report_on([run.path])
    assert any("Reynolds number" in each for each in findings)
    # With ρ = 1/2 and η = 1, the unit of time is 2/σ², and that of length is 2/σ.
    curve = np.genfromtxt(run.path / "figures/flow-growth.csv", delimiter=",", names=True)
    period = float(run.structure.length_moment[-1])
    assert [curve["x"][-1], curve["y"][-1]] == pytest.approx([5 * 4 / 9, period * np.sqrt(2 / 9)])
    assert "kinetic energy density of the flow" in page.read_text()


@pytest.mark.long
def test_the_length_leaves_out_the_strain_and_the_report_has_the_alignment():
    """Two flat interfaces in a box of length 32 have L = 16, however strained the layers are."""
    solid = {**CUBIC, "misfit": "0.004*(3*phi - phi^3)", "stress": {"yy": 1}}
    layers = {"initial.expression": "tanh((x - 8)/sqrt(2)) - tanh((x - 24)/sqrt(2)) - 1", "stop.time": 1}
    run = hc.run(small(model__elasticity=solid, **layers), "run")
    assert float(run.series.length[0]) == pytest.approx(16, rel=1e-3) and run.series.elastic_energy[0] > 0.005
    assert [alignment(run.reader, fold)[-1] for fold in (2, 4)] == pytest.approx([1, 1])
    assert any("⟨cos 4θ⟩ = 1.00" in each for each in report_on([run.path])[1])


@pytest.mark.slow
@pytest.mark.parametrize("tables", [FLUID, SOLID], ids=["fluid", "solid"])
def test_ensembles_sweeps_and_the_study_of_accuracy(tables):
    case = case_file(small((16, 16), **tables, stop__time=20))
    coarsen(case, "-o", "all", "--set", "ensemble.members=2", ranks=2)
    coarsen("sweep", case, "initial.seed", "0", "1", "-o", "sweep")
    alone = sorted(each for each in hc.open_run("all").path.parent.glob("sweep/*") if (each / "run.json").exists())
    for member, single in enumerate(alone):
        assert_same_run(f"all/members/{member:03d}", single, 1e-9)
    column = "kinetic_energy" if tables is FLUID else "elastic_energy"
    assert hc.open_run("all").series[column].values == pytest.approx(
        sum(hc.open_run(e).series[column].values for e in alone) / 2
    )
    assert len(alone) == 2 and "tolerance" in coarsen("study", "accuracy", case, "-o", "study", timeout=900).stdout


@pytest.mark.long
@pytest.mark.parametrize("tables", [FLUID, SOLID], ids=["fluid", "solid"])
def test_a_solve_that_does_not_converge_redoes_the_step_or_ends_the_run(tables, monkeypatch):
    with (
        hc.Simulation(small((16, 12), **tables, scheme__dt=0.5)) as fixed,
        hc.Simulation(small((16, 12), **tables)) as free,
    ):
        free.step(5)
        monkeypatch.setattr(linear_solver, "MOST_ITERATIONS", 0)
        for each in (fixed, free):
            with pytest.raises(hc.RunError, match=r"the solve for the (flow|strain) did not converge"):
                each.step(5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"flow": {"viscosity": "1 + 1.01*phi"}}, "the viscosity is negative in places"),
        ({"elasticity": {**MISFIT, "misfit": "0.002*phi", "C44": "100 + 101*phi"}}, "a modulus is negative in places"),
    ],
)
def test_a_coefficient_that_is_negative_at_the_start_is_refused(model, message):
    drop = {"initial.expression": "tanh((hypot(x - 12, y - 12) - 6)/sqrt(2))*1.02", "grid.spacing": 0.75}
    with pytest.raises(hc.InputError, match=message):
        hc.Simulation(small(model=model, **drop))


def structure_over_theory(model, theory, time=400.0):
    """For f = φ²/2, in four bands of k. The longest waves are left out, as they forget too slowly to be sampled."""
    case = hc.Case(model={"energy": "phi^2/2", "temperature": 1, **model}, grid={"shape": (96, 96)})
    k, times = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(96)] * 2, indexing="ij"), np.linspace(time / 8, time, 700)
    with hc.Simulation(case) as run:
        power = sum(np.abs(np.fft.fft2(run.advance_to(each).local_field())) ** 2 for each in times)
    ratios = power / len(times) / 96**2 / theory(*k)
    return [ratios[(np.hypot(*k) > low) & (np.hypot(*k) <= low + 0.65)].mean() for low in (0.5, 1.15, 1.8, 2.45)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flow", [{}, {"viscosity": 0, "friction": 1}, {"density": 1}, {"viscosity": "exp(phi/2)"}], ids=str
)
def test_a_fluid_with_a_temperature_samples_boltzmanns_distribution(flow):
    found = structure_over_theory({"flow": flow, "mobility": 0.2}, lambda x, y: 1 / (1 + x**2 + y**2))
    assert found == pytest.approx([1] * 4, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("field", ["phi", "max(phi, -99)"])
@pytest.mark.parametrize("young", [200, "200 + 1e-9*phi"])
def test_a_solid_with_a_temperature_samples_boltzmanns_distribution(young, field):
    """In plane strain, an isotropic solid adds E ε⁰²/(1 − ν²) to f″."""
    solid = {"young": young, "poisson": 0.3, "misfit": f"0.07*{field}"}
    found = structure_over_theory({"elasticity": solid}, lambda x, y: 1 / (1 + 0.98 / 0.91 + x**2 + y**2))
    assert found == pytest.approx([1] * 4, abs=0.02)


@pytest.mark.parametrize(
    ("moduli", "rate"),
    [({}, 0.6**2 / 4), ({key: f"{value}*(1 + 0.2*phi)" for key, value in CUBIC.items()}, 0.6**2 / 4)],
)
def test_the_dry_run_explains_a_solid(moduli, rate):
    """Along an axis B = 2 (C11 + C12) − (C11 + C12)²/C11 = 160, so the strain adds 0.4 to f″."""
    rows = explanation(*checked(small(model__elasticity=MISFIT | moduli)))
    assert rows["soft directions"].startswith("(1 0), (0 1);") and rows["fastest wave"].endswith(f"rate {rate:.4g}")
    assert rows["elastic length"].startswith(f"{np.sqrt(8 / 9) / (100 * 0.1**2):.4g},")
    assert rows["spinodal"].endswith("without the strain, from -0.5773 to 0.5773")
    assert rows["spinodal"].startswith(f"coherent from {-(0.2**0.5):.4f} to {0.2**0.5:.4f}") == (not moduli)


WALLS = {"grid.boundary": [OPEN, WALL]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.flow": {}, "grid.shape": [32]}, "needs two or three axes"),
        ({"model.flow.viscosity": 0}, "nothing resists this flow"),
        ({"model.flow.viscosity": "-1"}, "model.flow.viscosity"),
        ({"model.flow.force": ["0.01*sin(t)", 0]}, "nothing resists a uniform force along x"),
        ({"model.flow.density": "phi"}, "must be a constant"),
        ({"model.flow.viscosity": "1 + ux^2"}, "can't use ux"),
        ({"model.flow.force": [1, 2, 3]}, "one value for each of the 2 axes"),
        ({"model.flow": {}, "grid.boundary": WALL}, "no slip can be solved on one axis only"),
        ({"model.flow.wall_velocity": {"y_low": [0, 1]}, **WALLS}, "can only slide along a periodic axis"),
        ({"model.flow.wall_velocity": {"x_low": [0, 1]}, **WALLS}, "there is no wall there"),
        ({"model.flow": {}, "model.fields": {"ux": {}}}, "already has a meaning"),
        ({"model.flow": {}, "scheme.name": "eyre"}, "give scheme.dt"),
        ({"model.flow": {}, "model.elasticity": MISFIT}, "either a solid or a fluid"),
        ({"model.elasticity": MISFIT, "grid.shape": [32]}, "needs two or three axes"),
        ({"model.elasticity": MISFIT | {"C12": 260}}, "not positive definite, as C11 − C12 is -10"),
        ({"model.elasticity": MISFIT | {"C44": "phi - 1"}}, "not positive definite for the means of the starting"),
        ({"model.elasticity": {"young": 1, "poisson": 0.5, "misfit": "phi"}}, "poisson is 0.5"),
        ({"model.elasticity": MISFIT | {"young": 1}}, "needs C11, C12 and C44, or young and poisson"),
        ({"model.elasticity": CUBIC}, "needs a misfit, or moduli that vary"),
        ({"model.elasticity": MISFIT | {"stress": 1, "strain": 0}}, "not both"),
        ({"model.elasticity": MISFIT | {"stress": "x"}}, "may depend on t"),
        ({"model.elasticity": MISFIT | {"misfit": "dx(phi)"}}, "can't use dx"),
        ({"model.elasticity": MISFIT | {"misfit": {"xz": "phi"}}}, "plane strain"),
        ({"model.elasticity": MISFIT | {"misfit": {"xy": "phi", "yx": "phi"}}}, "given twice"),
        ({"model.elasticity": MISFIT | {"misfit": {"xy": "phi"}}, **WALLS}, "a mirror turns this shear"),
        ({"model.elasticity": MISFIT | {"stress": {"xy": 1}}, **WALLS}, "a box with walls can't shear"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(changes, message):
    with pytest.raises(hc.InputError, match=message):
        checked(small(**changes))


def test_moduli_that_are_not_positive_definite_get_status_2():
    result = coarsen(case_file(small(model__elasticity=MISFIT | {"C44": -1})), "--dry-run", status=2)
    assert "not positive definite" in the_message(result)


def test_without_mechanics_its_names_are_the_users_own():
    model = {
        "energy": "pressure*ux^2 + stress_xx^2",
        "parameters": {"pressure": 2},
        "fields": {"ux": {}, "stress_xx": {}},
    }
    assert checked(small(model=model))[1].names == ("ux", "stress_xx")
