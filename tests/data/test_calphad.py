import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import hpc_coarsen as hc

DATABASE = Path(__file__).with_name("alloy.tdb")


def gibbs(phase, fraction, temperature, **keys):
    return {"tdb": str(DATABASE), "phase": phase, "composition": {"ni": fraction}, "temperature": temperature, **keys}


@pytest.mark.long
@pytest.mark.parametrize("phase", ["LIQUID", "FCC_A1"])
def test_the_energy_is_pycalphad_s_across_the_curie_point_and_a_break_in_the_temperature(phase):
    import pycalphad

    model = {"energy": "0", "parameters": {"G": gibbs(phase, "phi", "300 + 100*y")}}
    case = hc.Case(model=model, grid={"shape": [9, 16], "refine": False}, initial={"expression": "(x + 0.9)/9"})
    with hc.Simulation(case) as simulation:
        found = np.array(simulation.state.quantity("G"))
    nickel = (np.arange(9) + 0.9) / 9
    points = np.column_stack([1 - nickel, nickel, np.ones(9)])[:, : 2 + (phase == "FCC_A1")]
    conditions = {"T": 300 + 100 * np.arange(16), "P": 101325, "N": 1}
    theirs = pycalphad.calculate(pycalphad.Database(DATABASE), ["CU", "NI", "VA"], phase, points=points, **conditions)
    assert found == pytest.approx(theirs.GM.values.squeeze().T, rel=1e-10)


@pytest.mark.long
def test_a_kks_alloy_finds_pycalphad_s_tie_line_and_resumes_without_it(monkeypatch):
    import pycalphad
    from pycalphad import variables as v

    shutil.copy(DATABASE, "own.tdb")
    parameters = {"Ga": gibbs("liquid", "ca", 1500, tdb="own.tdb"), "Gb": gibbs("FCC_A1", "cb", 1500)}
    fields = {"c": {"kappa": 0}, "eta": {"conserved": False}}
    fields |= {name: {"solve": f"mu({name})"} for name in ("ca", "cb", "m")}
    model = {
        "energy": "((1 - h)*Ga + h*Gb)/1e4 + m*(c - (1 - h)*ca - h*cb) + eta^2*(1 - eta)^2",
        "parameters": {"h": "eta^3*(10 - 15*eta + 6*eta^2)", **parameters},
        "fields": fields,
    }
    case = hc.Case(
        model=model,
        grid={"shape": [48], "size": [24], "boundary": "no-flux"},
        initial={"c": {"expression": "0.33"}, "eta": {"expression": "(1 - tanh(x - 10))/2"}},
        stop={"time": 10},
        output={"picture": False, "fields": {"at": [5000]}},
    )
    hc.run(case, "run")
    conditions = {v.T: 1500, v.P: 101325, v.N: 1, v.X("NI"): 0.33}
    theirs = pycalphad.equilibrium(pycalphad.Database(DATABASE), ["CU", "NI", "VA"], ["LIQUID", "FCC_A1"], conditions)
    tie_line = np.sort(theirs.X.sel(component="NI").values.ravel())[:2]

    Path("own.tdb").unlink()
    monkeypatch.setitem(sys.modules, "pycalphad", None)
    c = hc.resume("run", {"stop.time": 5000}).field()["c"].values
    assert [c[-1], c[0]] == pytest.approx(tie_line, rel=1e-3)
    with pytest.raises(hc.InputError, match=r"needs pycalphad.*hpc-coarsen\[calphad\]"):
        hc.run(case, "other")


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "change", "message"),
    [
        ({"phase": "FCC"}, ("", ""), "has no phase FCC; did you mean FCC_A1"),
        ({"composition": {"AL": "phi"}}, ("", ""), "holds no AL; its elements are CU, NI"),
        ({"composition": {"CU": "phi", "NI": "1 - phi"}}, ("", ""), "must leave out one element"),
        ({}, (":CU,NI:VA:", ":CU:NI,VA:"), "FCC_A1 is not substitutional"),
        ({}, ("GNI#; 3200", "GXX#; 3200"), "GXX"),
        ({}, ("PHASE LIQUID % 1 1 !", "PHASE !"), "can't read"),
    ],
)
def test_what_is_not_a_substitutional_phase_is_refused(keys, change, message):
    Path("own.tdb").write_text(DATABASE.read_text().replace(*change))
    parameters = {"G": {**gibbs("FCC_A1", "phi", 900, tdb="own.tdb"), **keys}}
    with pytest.raises(hc.InputError, match=f"model.parameters.G: .*{message}"):
        hc.Simulation(hc.Case(model={"energy": "G", "parameters": parameters}, grid={"shape": [8]}))
