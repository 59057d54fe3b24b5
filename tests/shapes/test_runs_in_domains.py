"""What holds of any run in a domain: conservation, independence of the outside, outputs, restarts and refusals."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_run, case_file, coarsen
from PIL import Image

import hpc_coarsen as hc
from hpc_coarsen.analysis.figures.frame_sequence import FrameSequence
from hpc_coarsen.analysis.figures.stills import OUTSIDE, Stills
from hpc_coarsen.case.file import override

DISC = "15 - hypot(x - 24, y - 20)"
X, Y = np.meshgrid(np.arange(48), np.arange(40), indexing="ij")
PORES = np.cos(2 * np.pi * X / 48) + np.cos(2 * np.pi * Y / 40) > -0.4  # which wrap round both axes


def in_disc(**changes):
    case = hc.Case(grid={"shape": [48, 40], "domain": DISC}, stop={"time": 40})
    return override(case, {key.replace("__", "."): value for key, value in changes.items()})


def in_pores(**changes):
    np.save("pores.npy", PORES)
    return in_disc(grid__domain={"file": "pores.npy"}, **changes)


MODELS = {
    "wetted": {"contact_angle": 60},
    "varying mobility": {"mobility": "1 - phi^2"},
    "mobility by axis": {"mobility": [1, 0.3]},
    "typed out": {"energy": "(phi^2 - 1)^2/4 + (2 + phi^2)*dot(grad(phi), grad(phi))/4"},
    "stripes": {"energy": "phi^4/4 - 0.3*phi^2", "kappa": 0, "linear": "4*(0.5 - k2)^2"},
    "two fields": {
        "energy": "(a^2 - 1)^2/4 + b^2/2 + 0.3*a*b",
        "fields": {"a": {"mobility": {"a": 1, "b": 0.3}}, "b": {"mobility": {"a": 0.3, "b": 1}}},
    },
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("boundary", ["periodic", pytest.param("no-flux", marks=pytest.mark.long)])
def test_the_mass_is_kept_and_the_energy_falls(model, boundary):
    case = in_pores(model=MODELS[model], grid__boundary=boundary, grid__refine=False, initial__mean=0.1)
    with hc.Simulation(case) as simulation:
        energies = []
        while (state := simulation.step()).time < 60:
            energies.append(state.energy)
        for name in state.fields:
            assert state.average(name) == pytest.approx(0.1, abs=1e-12)
        assert (np.diff(energies) < 0).all() and simulation.warnings == []
        assert state.average(f"{state.fields[0]}^2") > 0.1


@pytest.mark.parametrize("make", [in_disc, in_pores])
def test_the_mass_is_kept_across_a_refinement_and_only_a_drawn_edge_narrows(make):
    case = make(model={"energy": "(phi^2 - 1)^2/4*(1 + t/6)", "kappa": 2}, initial__mean=0.1)
    with hc.Simulation(case) as simulation:
        before = simulation.state.average("domain")
        state = simulation.advance_to(30)
        assert simulation.grids[-1]["time"] > 0
        assert state.mean == pytest.approx(0.1, abs=1e-12)
        narrowing = (1 - before) / (1 - state.average("domain"))  # the mean of ψ over itself is 1 − O(width)
    assert narrowing == pytest.approx(simulation.grids[-1]["shape"][1] / 40 if make is in_disc else 1, rel=0.03)


def test_the_start_outside_does_not_matter():
    """There it may even leave the range of the energy."""
    model = {"energy": "phi*log(phi) + (1 - phi)*log(1 - phi) + 2.6*phi*(1 - phi)", "mobility": "phi*(1 - phi)"}
    fields = []
    for outside in (0.5, -3):
        start = np.where(PORES, 0.5 + 0.1 * np.sin(X * np.pi / 6) * np.cos(Y * np.pi / 10), outside)
        with hc.Simulation(in_pores(model=model), start=start) as simulation:
            state = simulation.advance_to(200)
            fields.append(state.local_field())
            assert (state.minimum, state.maximum) == pytest.approx(
                (fields[-1][PORES].min(), fields[-1][PORES].max()), abs=0.01
            )
    assert fields[0] == pytest.approx(fields[1], abs=1e-9) and np.ptp(fields[0]) > 0.6


def test_measurements_count_the_inside_alone():
    start = "where(hypot(x - 24, y - 20) < 6, 1, -1)"
    output = {"domains": {"at": [0]}, "profiles": {"at": [0], "along": "x"}, "fields": {"at": [0]}}
    run = hc.run(in_disc(initial={"expression": start}, output=output, stop__time=1), "run")
    assert float(run.series["mean"][0]) == pytest.approx(2 * (6 / 15) ** 2 - 1, abs=0.01)
    assert int(run.domains["count"][0]) == 1
    profile = run.profiles.phi.isel(time=0).values
    assert np.isnan(profile[:8]).all() and profile[24] == pytest.approx(2 * 6 / 15 - 1, abs=0.05)
    weight = run.reader.read_field(0, name="domain")[0]
    assert weight.sum() == pytest.approx(np.pi * 15**2, rel=0.003) and np.isfinite(run.field()).all()


@pytest.mark.parametrize("scheme", [{"name": "eyre", "dt": 0.002}, {"name": "euler", "dt": 0.002}, {"dt": 0.02}])
def test_fixed_steps_agree_with_the_default(scheme):
    start = 0.3 * np.cos(X * np.pi / 6) * np.sin(Y * np.pi / 10)
    found = []
    for each in (scheme, {}):
        with hc.Simulation(in_pores(scheme=each, grid__refine=False), start=start) as simulation:
            mean = simulation.state.mean
            state = simulation.advance_to(4)
            found.append(state.local_field()[PORES])
            assert state.mean == pytest.approx(mean, abs=1e-12)
    assert found[0] == pytest.approx(found[1], abs=5e-3)


def test_pictures_leave_the_outside_out():
    run = hc.run(in_pores(stop__time=1, output__frames={"at": [1]}), "run")
    assert np.array_equal(
        np.isnan(run.reader.read_picture(-1, 100)[0]), run.reader.read_field(-1, name="domain")[0] <= 0.5
    )
    sequence = FrameSequence(run.reader)
    is_grey = (np.asarray(Stills(sequence).draw(sequence.last)) == OUTSIDE).all(axis=-1)
    assert is_grey.sum() / (512 * 427) == pytest.approx(1 - PORES.mean(), abs=0.02)


def test_the_size_of_grains_counts_the_domains_volume():
    model = {"name": "allen-cahn", "energy": "sum(eta^4/4 - eta^2/2) + 0.75*(sum(eta^2)^2 - sum(eta^4))"}
    model["fields"] = {"eta": {"count": 4}}
    output = {"domains": {"field": "eta", "at": [1]}, "picture": False}
    reader = hc.run(in_disc(model=model, initial={"grains": 6}, output=output, stop__time=1), "run").reader
    assert reader.lengths["length"] ** 2 * reader.domains["count"] == pytest.approx(np.pi * 15**2, rel=0.003)


def test_a_uniform_field_stays_so_and_has_no_structure():
    with hc.Simulation(in_pores(initial={"mean": 0.8, "amplitude": 0}, model__mobility="1 + phi^2")) as simulation:
        state = simulation.advance_to(100)
        assert state.local_field() == pytest.approx(0.8, abs=1e-9)
        assert state.energy == pytest.approx((0.8**2 - 1) ** 2 / 4) and state.structure_factor().S.max() < 1e-20


def test_a_kernel_can_move_the_mean():
    model = {"name": "allen-cahn", "energy": "convolve(1 + k2/4, phi)^2/2", "kappa": 0}
    with hc.Simulation(in_disc(model=model, initial={"mean": 1, "amplitude": 0})) as simulation:
        assert simulation.advance_to(1).mean == pytest.approx(np.exp(-1), rel=0.01)


@pytest.mark.parametrize("domain", ["14 - hypot(x - 24, y - 20)", False])
def test_a_run_does_not_resume_in_another_domain(domain):
    hc.run(in_disc(stop__time=1), "run")
    with pytest.raises(hc.InputError, match="domain"):
        hc.resume("run", {"grid.domain": domain, "stop.time": 2})


def test_a_field_that_is_set_is_read_back():
    values = 0.3 * np.cos(X * np.pi / 12)
    with hc.Simulation(in_pores()) as simulation:
        assert simulation.set_field(values).local_field()[PORES] == pytest.approx(values[PORES], abs=1e-12)


def test_a_picture_gives_what_its_array_does():
    Image.fromarray(PORES.T[::-1].astype(np.uint8) * 255).save("pores.png")
    found = []
    for case in (in_pores(), in_disc(grid__domain={"file": "pores.png"})):
        with hc.Simulation(case) as simulation:
            found.append(simulation.step(5).local_field())
    assert np.array_equal(*found)


@pytest.mark.parametrize("make", [in_disc, in_pores])
def test_a_run_resumes_bit_for_bit_without_its_file(make):
    case = make(model={"energy": "(phi^2 - 1)^2/4*(1 + t/6)", "kappa": 2, "mobility": "1 + phi^2/2"}, stop__time=25)
    whole = hc.run(case, "whole")
    assert len(whole.info["grids"]) > 1 and Path("whole/summary.png").exists()
    hc.run(override(case, {"stop.steps": whole.info["steps"] - 40}), "parts")
    Path("pores.npy").unlink(missing_ok=True)
    parts = hc.resume("parts", {"stop.steps": 10**6})
    assert np.array_equal(parts.field(), whole.field())


@pytest.mark.long
@pytest.mark.parametrize("make", [in_disc, in_pores])
def test_ranks_and_back_ends_agree(make):
    case = case_file(make(model={"mobility": "1 + phi^2/2", "contact_angle": 70}, stop__time=10, output__picture=False))
    coarsen("run", case, "-o", "one")
    coarsen("run", case, "-o", "three", ranks=3)
    coarsen("run", case, "-o", "numpy", "--backend", "numpy")
    for other in ("three", "numpy"):
        assert_same_run("one", other, 1e-7)


CHARGED = "(c^2 - 1)^2/4 + 0.1*(c - mean(c))*V - dot(grad(V), grad(V))/2"
SYSTEMS = {
    "noise": {"temperature": 0.02, "mobility": "1 + phi^2/2"},
    "solved": {"energy": CHARGED, "fields": {"c": {"kappa": 2}, "V": {"solve": "mu(V)"}}},
    "flow": {"flow": {"force": [0.01, 0]}},
}


@pytest.mark.long
@pytest.mark.parametrize("model", SYSTEMS)
def test_noise_solved_fields_and_flow_resume_and_agree_on_ranks_and_back_ends(model):
    case = case_file(in_pores(model=SYSTEMS[model], stop__time=3, output__picture=False))
    whole = hc.run(hc.read_case(case), "one")
    hc.run(hc.read_case(case, {"stop.steps": 20}), "parts")
    assert np.array_equal(hc.resume("parts", {"stop.steps": 10**6}).field(), whole.field())
    coarsen("run", case, "-o", "three", ranks=3)
    coarsen("run", case, "-o", "numpy", "--backend", "numpy")
    for other in ("three", "numpy"):
        # Many steps of conjugate gradients magnify rounding, as far as the error that the solve may leave.
        assert_same_run("one", other, 1e-4 if model == "flow" else 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("model", ["solved", "flow"])
def test_a_solved_field_and_a_flow_survive_a_refinement(model):
    energy = SYSTEMS[model].get("energy", "(phi^2 - 1)^2/4").replace("^2/4", "^2/4*(1 + t/6)")
    with hc.Simulation(in_disc(model=SYSTEMS[model] | {"energy": energy}, initial__mean=0.1)) as simulation:
        state = simulation.advance_to(18)
        assert len(simulation.grids) > 1 and state.mean == pytest.approx(0.1, abs=1e-12)


def test_single_precision_and_other_units_give_the_same_fields():
    start = 0.3 * np.cos(X * np.pi / 6) * np.sin(Y * np.pi / 10)
    found = []
    for metre, joule, precision in ((1, 1, "double"), (1e-9, 1e8, "single")):
        model = {"energy": f"{joule}*(phi^2 - 1)^2/4*(1 + 0*x + t/1e9)", "kappa": joule * metre**2}
        model |= {"mobility": f"{metre**2 / joule}*(1 + phi^2)", "wall_energy": f"{0.1 * joule * metre}*phi"}
        case = in_pores(model=model, grid__spacing=metre, grid__precision=precision, grid__refine=False)
        with hc.Simulation(case, start=start) as simulation:
            found.append(simulation.advance_to(10).local_field()[PORES])
    assert found[1] == pytest.approx(found[0], abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid.domain": "-1 - x"}, "grid.domain is empty"),
        (
            {"grid.domain": f"max({DISC}, 1 - abs(y - 20))"},
            "the domain has parts under 3 cells thick, as at x = 0, y = 20",
        ),
        ({"grid.domain": f"min({DISC}, abs(x - 24) - 1)"}, "the outside has parts under 3 cells thick, as at x = 24"),
        ({"grid.domain": "x - t"}, "grid.domain may depend on x, y, and it depends on t"),
        ({"grid.domain": 3}, "should be an expression that is positive inside, or a file"),
        ({"grid.domain": {"file": "none.png"}}, "grid.domain: .*none.png"),
        ({"grid.dealias": True}, "dealias can't be used with a domain"),
        ({"model.temperature": 0.1, "model.flow.viscosity": 1}, "model.flow or model.temperature, but not both"),
        ({"model.flow": {"viscosity": 0, "friction": 1}}, "so it needs a viscosity"),
        ({"model.elasticity": {"young": 1, "poisson": 0.3, "misfit": "0.1*phi"}}, "whether the outside is empty"),
        ({"model.linear": "0.1/k2"}, "must be a polynomial in k2"),
        ({"model.value": 1}, "a conserved field can't be held"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(hc.InputError, match=message):
        hc.Simulation(override(in_disc(), changes))


def test_a_checkpoint_of_weighted_fields_is_no_start():
    hc.run(in_disc(stop__time=1), "run")
    checkpoint = next(Path("run").rglob("checkpoint*/*.h5"))
    with pytest.raises(hc.InputError, match="weighted by a domain"):
        hc.Simulation(in_disc(initial={"file": str(checkpoint)}))
