import sys

import numpy as np
import pytest
from helpers import execute, small, solved
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_coarsen as hc
from hpc_coarsen.formulas.calculus import gradient
from hpc_coarsen.formulas.parser import parse
from hpc_coarsen.formulas.tree import FUNCTIONS, evaluate, substitute

AT = {"u": np.array([0.13, 0.41, 0.77]), "v": 0.35}
TEXTS = [
    *(f"{name}(u*v + 0.1)" for name, (count, _) in FUNCTIONS.items() if count == 1),
    *(f"{name}(u^2, v - u/3)" for name, (count, _) in FUNCTIONS.items() if count == 2),
    "where(u > v, u^3, log(u))",
    "u^v + v^u + u^-2 + (u*v)^1.5 + u^-0.5",
    "(3*u) % v + (u < v <= 1)*u^2 - -u",
]


def tree_of(text):
    return substitute(parse(text, AT), {})


def assert_is_slope(tree):
    for name, derivative in zip(AT, gradient(tree, list(AT)), strict=True):
        above, below = (evaluate(tree, {**AT, name: AT[name] + h}) for h in (1e-6, -1e-6))
        assert evaluate(derivative, AT) + 0 * AT["u"] == pytest.approx(
            (above - below) / 2e-6 + 0 * AT["u"], rel=1e-6, abs=1e-7
        )


@pytest.mark.parametrize("text", TEXTS)
def test_first_and_second_derivatives(text):
    assert_is_slope(tree_of(text))
    assert_is_slope(gradient(tree_of(text), ["u"])[0])


def combine(parts):
    return st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts) | st.builds(
        str.format, st.sampled_from(["sin({})", "({})^2", "1/(2 + cos({}))", "-{}"]), parts
    )


@settings(max_examples=60)
@given(st.recursive(st.sampled_from(["u", "v", "0.7", "1"]), combine, max_leaves=8))
def test_any_tree_has_the_slope_of_its_values(text):
    assert_is_slope(tree_of(text))


def test_compiled_functions_have_numpys_values():
    """An Euler step of dt = 1 adds a source to the field."""
    u = np.linspace(0.05, 0.9, 24)
    wide = ["log(1e-300*u)", "log(1e250*u)", "log(1 + 1e-9*u)*1e9"]
    fields = {f"f{i}": {"source": text.replace("u", "own")} for i, text in enumerate([*TEXTS, *wide])}
    model = {
        "name": "allen-cahn",
        "energy": "0",
        "kappa": 0,
        "parameters": {"v": 0.35},
        "fields": {"own": {}, **fields},
    }
    case = small([24], model=model, initial={"expression": "0"}, scheme={"name": "euler", "dt": 1})
    found, _ = solved(case, 1, start={"own": u})
    for name, text in zip(fields, [*TEXTS, *wide], strict=True):
        assert found[name] == pytest.approx(
            evaluate(tree_of(text), {"u": u, "v": 0.35}), rel=1e-6 if "1e9" in text else 1e-12, abs=1e-14
        ), text


@pytest.mark.parametrize(
    "energy",
    ["9^9^9^9 * phi", "^".join(["phi"] * 200), "(" * 90 + "phi+phi" + ")^9" * 90, "sin(" * 150 + "phi" + ")" * 150],
)
def test_a_monster_is_refused_before_sympy_sees_it(energy, monkeypatch):
    monkeypatch.setitem(sys.modules, "hpc_coarsen.formulas.symbolic", None)
    with pytest.raises(hc.InputError, match=r"model.energy: .*(not a finite number|too intricate)"):
        hc.Simulation(small(model={"energy": energy}))


@pytest.mark.long
def test_a_warm_start_loads_neither_sympy_nor_numba(tmp_path):
    script = (
        "import sys, hpc_coarsen as hc;"
        "hc.Simulation(hc.Case(model={'energy': 'phi^4 - phi^2', 'source': '-phi/9'}, grid={'shape': [8]})).step();"
        "print(sorted({'sympy', 'numba'} & set(sys.modules)))"
    )
    runs = [execute([sys.executable, "-c", script], XDG_CACHE_HOME=str(tmp_path / "cache")).stdout for _ in range(2)]
    assert runs == ["['sympy']\n", "[]\n"]
