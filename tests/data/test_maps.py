import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import assert_same_run, case_file, coarsen, solved, the_message
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import hpc_coarsen as hc
from hpc_coarsen.case.file import override
from hpc_coarsen.start.refit import bounded

WELL = "(phi^2 - 1)^2/4"
SMOOTH = "1 + 0.6*cos(2*pi*x/lx)*cos(4*pi*y/ly)"
START = {"expression": "0.4*cos(4*pi*x/lx) + 0.3*cos(2*pi*x/lx)*cos(4*pi*y/ly)"}
CUBIC = {"C11": "250*D", "C12": "150*D", "C44": 100}


def mapped(values, name="D.npy", **keys):
    np.save(name, values)
    return {"file": name, **keys}


@pytest.mark.parametrize("backend", ["cpu", "numpy", "cuda-emulator"])
@pytest.mark.parametrize("shape", [(13,), (18, 10), (5, 7, 6)])
def test_a_map_is_never_altered_and_a_start_may_use_it(shape, backend):
    values = np.random.default_rng(0).uniform(0, 1e-30, shape).clip(3e-31) - 3e-31
    model = {"energy": WELL, "parameters": {"D": mapped(values)}}
    grid = {"shape": shape, "boundary": "no-flux", "refine": False}
    with hc.Simulation(
        hc.Case(model=model, grid=grid, initial={"expression": "1e30*D"}), backend=backend
    ) as simulation:
        assert np.array_equal(simulation.state.quantity("D"), values)
        assert simulation.state.local_field() == pytest.approx(1e30 * values, abs=1e-14)


@pytest.mark.parametrize(
    ("model", "boundary"),
    [
        ({"energy": f"{WELL} + 0.2*D*phi", "mobility": "D"}, "periodic"),
        ({"energy": f"{WELL} + D*dot(grad(phi), grad(phi))/2", "source": "0.3*div(phi*grad(D))"}, "no-flux"),
        ({"energy": f"{WELL} + 0.1*dot(grad(D), grad(phi))", "kappa": 1, "source": "0.1*exp(-(t - D)^2)"}, "periodic"),
        ({"energy": WELL, "flow": {"viscosity": "D", "force": ["0.01*D*phi", 0]}}, "periodic"),
        ({"energy": WELL, "elasticity": {**CUBIC, "misfit": "0.02*D*phi"}}, "periodic"),
    ],
    ids=["mobility", "drift", "slope", "flow", "strain"],
)
def test_a_smooth_map_gives_what_its_formula_does(model, boundary):
    grid = {"shape": [32, 24], "spacing": 0.6, "boundary": boundary}
    points = [(np.arange(n) + 0.5 * (boundary != "periodic")) / n for n in grid["shape"]]
    values = 1 + 0.6 * np.outer(np.cos(2 * np.pi * points[0]), np.cos(4 * np.pi * points[1]))
    cases = (
        hc.Case(model={**model, "parameters": {"D": each}}, grid=grid, initial=START)
        for each in (mapped(values), SMOOTH)
    )
    one, other = (solved(each, 3)[0] for each in cases)
    assert np.abs(one - other).max() < 2e-3


@given(st.integers(2, 40), st.integers(1, 70), st.booleans(), st.integers(0, 1000))
def test_a_finer_grid_has_no_ripples_beside_a_jump(count, more, has_walls, seed):
    mask = np.where(np.random.default_rng(seed).random(count) < 0.5, 1e-3, 1.0)
    finer = bounded(mask, count + more, 0, has_walls)
    assert finer.min() >= 1e-3 and finer.max() <= 1


def test_a_finer_grid_has_a_smooth_map_s_own_values():
    def wave(n):
        return np.cos(2 * np.pi * np.arange(n) / n + 0.3)

    assert bounded(wave(16), 50, 0, False) == pytest.approx(wave(50), abs=1e-12)


def test_diffusion_through_layers_from_a_picture_has_the_harmonic_mean():
    Image.fromarray(np.tile(np.repeat([0, 255, 0, 255], 8).astype("u1"), (4, 1))).save("layers.png")
    fields = {"u": {"mobility": 0, "source": "div(D*grad(u))", "value": {"x_low": 0, "x_high": 1}}}
    model = {"energy": "0", "fields": fields, "parameters": {"D": {"file": "layers.png", "black": 0.25, "white": 1}}}
    grid = {"shape": [32, 4], "boundary": ["no-flux", "periodic"]}
    u = solved(hc.Case(model=model, grid=grid, initial={"expression": "0"}), 5000)[0][:, 0]
    flux = 1 / (16 / 0.25 + 16)
    assert [(u[6] - u[2]) / 4, (u[14] - u[10]) / 4] == pytest.approx([flux / 0.25, flux], rel=0.04)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": "absent.npy"}, "model.parameters.D: can't read .*absent.npy"),
        ({"file": "small.npy"}, "model.parameters.D: .* has the shape 4x4, and grid.shape is 8x8; resample = true"),
        ({"file": "holed.npy"}, r"model.parameters.D: the map is nan at the point with index \[2, 2\]"),
        ({"file": "grey.png"}, "give their values as black and white"),
        ({"file": "small.npy", "tile": True, "resample": True}, "model.parameters.D: give resample or tile"),
        ({"file": "small.npy", "blak": 1}, "did you mean black"),
        ({"of": "t"}, "data with one of the keys file, table and tdb"),
        ({"table": "log.csv"}, "model.parameters.D: of: must be given"),
    ],
)
def test_bad_data_is_refused_before_any_work(keys, message):
    np.save("small.npy", np.ones((4, 4)))
    np.save("holed.npy", np.where(np.arange(64).reshape(8, 8) == 18, np.nan, 1))
    Image.linear_gradient("L").resize((8, 8)).save("grey.png")
    with pytest.raises(hc.InputError, match=message):
        hc.run(hc.Case(model={"mobility": "D", "parameters": {"D": keys}}, grid={"shape": [8, 8]}), "run")
    assert not Path("run").exists()


def everything(shape=(24, 20)):
    """A case with each kind of data and of solved field, whose grid is too coarse."""
    np.savetxt("log.csv", [(0, 1.0), (3, 0.8), (100, 1.1)], delimiter=",")
    bump = np.add.outer(*(np.cos(2 * np.pi * np.arange(n) / n) for n in shape[:2]))
    parameters = {
        "D": mapped(2 + 0.5 * np.multiply.outer(bump, np.ones(shape[2:]))),
        "T": {"table": "log.csv", "of": "t"},
    }
    fields = {
        "c": {},
        "V": {"solve": "div(D*grad(V)) - 0.1*sinh(V) + W", "value": {"x_low": 0.2}},
        "W": {"solve": "W^3 + W - c"},
    }
    return hc.Case(
        model={"energy": "c^4/4 - T*c^2/2 + 0.02*c*V", "fields": fields, "parameters": parameters},
        grid={"shape": shape, "spacing": 1.4, "boundary": ["no-flux", *["periodic"] * (len(shape) - 1)]},
        initial={"expression": "0.5*cos(6*pi*x/lx)*cos(4*pi*y/ly) + 0.1*(D - 2)"},
        stop={"time": 20},
        output={"picture": False, "fields": {"every": 10}, "series": {"every": 2}},
    )


def test_a_run_resumes_bit_for_bit_without_its_files():
    case = everything()
    assert hc.run(case, "whole").info["grids"][-1]["shape"] > [24, 20]
    hc.run(override(case, {"stop.time": 10}), "parts")
    for name in ("D.npy", "log.csv"):
        Path(name).unlink()
    Path("parts").rename("moved")
    run = hc.resume("moved", {"stop.time": 20})
    assert_same_run("whole", "moved")
    assert hc.run(case, "whole").status == "finished"
    with h5py.File(run.path / "fields/field-000002.h5") as snapshot:
        assert snapshot["W"][()] ** 3 + snapshot["W"][()] == pytest.approx(snapshot["c"][()], abs=0.01)


@pytest.mark.parametrize("name", ["D.npy", "log.csv"])
def test_a_run_is_not_passed_off_as_one_of_other_data(name):
    case = override(everything(), {"stop.time": 0.01, "grid.refine": False})
    hc.run(case, "run")
    np.save(name, np.load(name) + 1e-6) if name == "D.npy" else Path(name).write_text("0,1\n100,1\n")
    with pytest.raises(hc.InputError, match=f"holds a run with other data .*{name} has changed"):
        hc.run(case, "run")
    assert hc.resume("run", {"stop.time": 0.02}).status == "finished"
    assert hc.run(case, "run", overwrite=True).status == "finished"


def test_the_copy_is_checked_and_never_replaces_a_file_of_the_user_s():
    case = override(everything(), {"stop.time": 0.01, "grid.refine": False})
    Path("mine").mkdir()
    Path("mine/case-data.h5").write_text("mine")
    with pytest.raises(hc.InputError, match=r"case-data\.h5 is not part of a run"):
        hc.run(case, "mine")
    hc.run(case, "run")
    with h5py.File("run/case-data.h5", "r+") as file:
        file["D"][3, 3] = 7
    with pytest.raises(hc.InputError, match=r"case-data\.h5: it fails its checksum"):
        hc.resume("run", {"stop.time": 0.02})


@pytest.mark.long
@pytest.mark.parametrize(("shape", "ranks"), [((24, 20), 2), ((12, 10, 4), 4)])
def test_the_ranks_do_not_matter(shape, ranks):
    name = case_file(override(everything(shape), {"stop.time": 1, "grid.refine": ranks == 2}))
    coarsen(name, "-o", "one")
    coarsen(name, "-o", "many", ranks=ranks)
    assert_same_run("one", "many", 1e-9)
    np.save("D.npy", np.where(np.arange(shape[-1]) == 3, np.inf, np.load("D.npy")))
    assert "the map is inf" in the_message(coarsen(name, "-o", "bad", ranks=ranks, status=2))


@pytest.mark.long
def test_an_ensemble_goes_on_without_its_files_and_a_case_names_them_from_its_own_folder():
    Path("study").mkdir()
    os.chdir("study")
    changes = {"stop.time": 0.1, "grid.refine": False, "initial.amplitude": 0.01, "ensemble.members": 2}
    case_file(override(everything(), changes))
    os.chdir("..")
    coarsen("study/case.toml", "-o", "run", ranks=2)
    for name in ("D.npy", "log.csv"):
        Path("study", name).unlink()
    coarsen("resume", "run", "--set", "ensemble.members=3", ranks=2)
    assert hc.open_run("run").info["finished_members"] == 3
