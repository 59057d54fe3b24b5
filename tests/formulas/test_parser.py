import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_coarsen import InputError
from hpc_coarsen.formulas.parser import parse
from hpc_coarsen.formulas.printing import text_of
from hpc_coarsen.formulas.tree import evaluate

POINT = {"x": 0.7, "y": -1.3, "z": 2.0, "lx": 10.0, "ly": 20.0, "lz": 30.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 * x^2", 0.98),
        ("-x**2", -0.49),
        ("1 \N{EN DASH} x \N{MINUS SIGN} 2", -1.7),
        ("COS(PI) + Lx", 9),
        ("(0 < x < 1) - (y > 0)", 1),
        ("where(x > y, 3,\n 4)", 3),
        ("atan2(1, 1)", math.pi / 4),
        ("9**9**9", math.inf),
        ("+".join("x" * 300) + " - y - z", 209.3),
        ("if(x > y, 3, 4)", 3),
        ("(x > 0) & (y > 0) | (z > 0)", 1),
        ("x > 0 and not y > 0 && z", 1),
        ("2.5d-1 + x.^2 .* 2./4", 0.495),
        ("pow(z, 3) + np.log(e) + math.sqrt(4)", 11),
        ("atanh(x) + arcsinh(y)", math.atanh(0.7) + math.asinh(-1.3)),
    ],
)
def test_values(text, value):
    assert evaluate(parse(text, POINT), POINT) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "not arithmetic"),
        ("[x for x in y]", "not arithmetic"),
        ("'a'", "not arithmetic"),
        ("0,5 * x", "decimals with a point"),
        ("cso(x)", "did you mean cos"),
        ("cos(x, y)", "takes 1 argument"),
        ("2x", r"write 2\*x"),
        ("0.25(x + 1)", r"write 0.25\*\("),
        ("Log[x]", r"should be round: log\(x\)"),
        ("sech(x)", r"write 1/cosh"),
        ("x +", "can't read"),
        ("(" * 300 + "x" + ")" * 300, "nested too deeply"),
        ("-" * 9000 + "x", "nested too deeply"),
        ("/".join("x" * 300), "nested too deeply"),
        ("x" * 200_000, "limit is 100000"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, POINT)


def combine(parts):
    operators = st.sampled_from([("+", np.add), ("-", np.subtract), ("*", np.multiply)])
    binary = st.builds(lambda a, op, b: (f"({a[0]} {op[0]} {b[0]})", op[1](a[1], b[1])), parts, operators, parts)
    return binary | parts.map(lambda a: (f"tanh({a[0]})", np.tanh(a[1])))


@given(st.recursive(st.sampled_from(list(POINT.items())) | st.floats(-9, 9).map(lambda v: (repr(v), v)), combine))
def test_a_tree_has_the_value_it_was_built_with(pair):
    tree = parse(pair[0], POINT)
    assert evaluate(tree, POINT) == pytest.approx(pair[1], rel=1e-12)


@pytest.mark.parametrize("text", ["x - (y - z)", "x/(y*z)", "(-x)^2", "-x^2", "(x^y)^z", "(x < y)*(z + 1)", "2^(-x)"])
def test_a_tree_is_printed_with_the_brackets_that_it_needs(text):
    assert text_of(parse(text, POINT)) == text


def test_letter_case_counts_only_where_it_tells_names_apart():
    tree = parse("T + t + E + e + LAMBDA + lambda + χ", ["t"], ["T", "E", "lambda", "χ"])
    assert evaluate(tree, {"T": 1, "t": 10, "E": 100, "lambda": 1000, "χ": 1e4}) == pytest.approx(12111 + math.e)


@given(st.text("xy01.e+-*/^(),<=j[]'_ cosnmi\0", max_size=12))
def test_any_text_gives_a_number_or_a_message(text):
    try:
        tree = parse(text, POINT)
    except InputError as error:
        assert str(error)
    else:
        assert np.asarray(evaluate(tree, POINT)).dtype == float
