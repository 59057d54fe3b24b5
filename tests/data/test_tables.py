import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import hpc_coarsen as hc
from hpc_coarsen.case.data.table_file import read_rows
from hpc_coarsen.formulas.splines import Spline
from hpc_coarsen.formulas.tree import evaluate

ROWS = [(0, 1.5), (2, 1.5), (2.5, -3), (7, 0.25)]


def write(rows, name="table.csv"):
    np.savetxt(name, rows, delimiter=",")
    return name


def case(source="g", of="t", rows=ROWS, start="0", shape=(8,), **tables):
    parameters = {"g": {"table": write(rows), "of": of}}
    model = {"energy": "0", "fields": {"u": {"mobility": 0, "source": source}}, "parameters": parameters}
    tables = {"output": {"picture": False}, **tables}
    return hc.Case(model=model, grid={"shape": shape}, initial={"expression": start}, **tables)


@given(st.integers(2, 70), st.booleans(), st.booleans(), st.integers(0, 2), st.integers(0, 1000))
def test_a_program_s_search_finds_what_numpy_does(count, is_straight, is_even, order, seed):
    dice = np.random.default_rng(seed)
    knots = np.cumsum(np.full(count, 0.3) if is_even else dice.uniform(0.01, 1, count))
    values = dice.normal(size=count)
    spline = Spline("g", np.column_stack([knots, values]).tobytes(), is_straight, order)
    points = dice.uniform(knots[0] - 1, knots[-1] + 1, 200)
    assert evaluate(spline.written_out("u"), {"u": points}) == pytest.approx(spline(points), rel=1e-7, abs=1e-7)
    if not order:
        inside = points.clip(knots[0], knots[-1])
        exact = np.interp(inside, knots, values) if is_straight else CubicSpline(knots, values)(inside)
        assert spline(points) == pytest.approx(exact, abs=1e-9)
    if is_straight and not order:
        low, high = np.sort(points.reshape(2, -1), axis=0)
        between = [np.concatenate([[a, b], knots[(a < knots) & (knots < b)]]) for a, b in zip(low, high, strict=True)]
        least, most = spline.extremes(low, high)
        assert least == pytest.approx([spline(each).min() for each in between])
        assert most == pytest.approx([spline(each).max() for each in between])


@pytest.mark.parametrize("backend", ["cpu", "numpy", "cuda-emulator"])
def test_a_table_of_a_field_has_the_spline_s_values_and_slopes(backend):
    knots = np.array([-2, -1.1, -0.3, 0, 0.9, 1.3, 2.2])
    rows = np.column_stack([knots, np.sin(knots)])
    given = case("0*g", "u", rows, "2*sin(2*pi*x/16 + y)", (16, 6))
    given = hc.Case(**{**given.given(), "model": {**given.model.given(), "energy": "g", "kappa": 0}})
    with hc.Simulation(given, backend=backend) as simulation:
        u, g, mu = (np.array(simulation.state.quantity(each)) for each in ("u", "g", "mu(u)"))
    assert g == pytest.approx(CubicSpline(*rows.T)(u), abs=1e-12)
    assert mu == pytest.approx(CubicSpline(*rows.T)(u, 1), abs=1e-12)


@pytest.mark.parametrize(("of", "scale"), [("t", 1), ("t/60", 60), ("t % 100", 1)])
def test_steps_land_on_the_corners_and_the_integral_is_right(of, scale):
    with hc.Simulation(case(of=of)) as simulation:
        times = [0.0]
        while times[-1] < 6.5 * scale:
            times.append(simulation.step().time)
        assert all(np.isclose(times, corner * scale, rtol=1e-11).any() for corner in (2, 2.5))
        t = np.linspace(0, times[-1] / scale, 10**5)
        assert simulation.state.mean == pytest.approx(
            scale * np.trapezoid(np.interp(t, *zip(*ROWS, strict=True)), t), rel=5e-3
        )


def test_a_brief_pulse_in_a_long_table_is_not_stepped_over():
    rows = [(0, 0), (5e5, 0), (5e5 + 1, 2), (5e5 + 2, 0), (1e6, 0)]
    assert float(hc.run(case(rows=rows, stop={"time": 1e6}), "run").series["mean"][-1]) == pytest.approx(2, rel=5e-3)


def test_a_noisy_log_takes_a_few_steps_for_each_row():
    t = np.arange(1001.0)
    log = 900 - 0.4 * t + np.random.default_rng(0).normal(0, 0.3, len(t))
    run = hc.run(case(rows=np.column_stack([t, log]), stop={"time": 1000}), "run")
    assert float(run.series["mean"][-1]) == pytest.approx(np.trapezoid(log), rel=1e-4) and run.info["steps"] < 3000


def test_leaving_a_table_stops_the_run_with_the_value():
    with pytest.raises(hc.InputError, match=r"table of g covers t from 0 to 7, and not 8, which stop\.time"):
        hc.run(case(stop={"time": 8}), "run")
    assert not Path("run").exists()
    with pytest.raises(hc.RunError, match=r"table of g covers u from 0 to 7, and not 7\.\d"):
        hc.run(case("5 + 0.1*g", "u", start="1", stop={"time": 8}), "run")
    with pytest.raises(hc.InputError, match="covers u from 0 to 7, and not -1"):
        hc.Simulation(case(of="u", start="-1"))
    with pytest.raises(hc.InputError, match="covers 9 from 0 to 7, and not 9"):
        hc.Simulation(case(of="9"))
    with pytest.raises(hc.InputError, match=r"covers k2 from 0 to 7, and not 9\.8\d*, which the grid has"):
        hc.Simulation(case("convolve(g, u)", "k2"))
    with pytest.raises(hc.InputError, match="starting field is nan"):
        hc.Simulation(case("0", "2*x", start="g"))


def test_a_table_of_k2_is_a_linear_operator():
    k2 = np.linspace(0, 30, 61)
    model = {"energy": "0", "kappa": 0, "linear": "g", "name": "allen-cahn"}
    model["parameters"] = {"g": {"table": write(np.column_stack([k2, 1 + k2**2])), "of": "k2"}}
    given = hc.Case(model=model, grid={"shape": [16]}, initial={"expression": "cos(pi*x/4)"})
    with hc.Simulation(given) as simulation:
        assert simulation.advance_to(1).maximum == pytest.approx(np.exp(-1 - (np.pi / 4) ** 4), rel=3e-3)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("0,1.5\n2,1.5\n2.5,-3\n7,0.25", None),
        ("\ufeffFurnace 2\r\ntime (s);T (°C)\r\n0;1,5\r\n2;1,5\r\n2,5;-3\r\n7;0,25\r\n;\r\n", None),
        ('"t","T"\n"0","1.5"\n"2","1.5"\n"2","1.5"\n"2.5","-3"\n"7","0.25"\n', None),
        ("# newest first\n7\t2.5e-1\n2.5\t−3\n2\t1.5\n0\t1.5\n", None),
        ("n,T,t\n1,1.5,0\n2,1.5,2\n3,-3,2.5\n4,0.25,7\n", ["t", "T"]),
        ("date,t,T\n1 May,0,1.5\n1 May,2,1.5\n2 May,2.5,-3\n2 May,7,0.25\n", [2, 3]),
    ],
)
def test_tables_as_people_save_them(text, columns):
    Path("log").write_text(text, encoding="utf-8", newline="")
    assert read_rows(Path("log"), columns) == np.array(ROWS, float).tobytes()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,T\n0,1\n2,1\n1,3\n4,1\n", "line 4: the rows are out of order, as 1 follows 2"),
        ("0,1\n2,1\n2,3\n4,1\n", "line 3: the rows are out of order, as 2 follows 2; for a jump"),
        ("0,1\n1,hot\n2,3\n", "line 2: 'hot' is not a number"),
        ("0,n/a\n1,2\n2,3\n", "line 1: 'n/a' is not a number"),
        ("0,1\n1,2\n2,#DIV/0!\n", "line 3: '#DIV/0!' is not a number"),
        ("0,1\n1,2\n2,\n", "line 3: it has 1 value"),
        ("0,1\n1,2\n2O,3\n", "line 3: '2O' is not a number"),
        ("t,T\nn/a,1\n1,2\n2,3\n", "line 2: 'n/a' is not a number"),
        ("0;1\n900;2\n1 100;1 700\n", "line 3: '1 100' is not a number"),
        ("0,1\n1,nan\n2,3\n", "line 2: a value is not a finite number"),
        ("t,a,b\n0,1,2\n1,2,3\n", "has 3 columns, which are t, a, b; choose two"),
        ("t,T\n0,1\n", "at least two"),
        ("12:00:00,1\n12:00:01,2\n", "'12:00:00' is not a number"),
        ("", "is empty"),
        ("PK\3\4\0\0", "is not text"),
        pytest.param("1,1\n" * 300_000, "the limit is 100,000 rows", id="long"),
    ],
)
def test_a_bad_table_is_refused_by_its_line(text, message):
    Path("log").write_text(text)
    with pytest.raises(hc.InputError, match=re.escape(message)):
        read_rows(Path("log"), None)


def test_the_noise_follows_a_temperature_that_changes():
    """Each point is an Ornstein-Uhlenbeck process, whose variance v has v′ = 2 (kT − v)."""
    model = {"name": "allen-cahn", "energy": "phi^2/2", "kappa": 0, "temperature": "T"}
    model["parameters"] = {"T": {"table": write([(0, 0), (8, 2), (9, 0), (12, 0)]), "of": "t"}}
    given = hc.Case(
        model=model, grid={"shape": [256, 256]}, initial={"amplitude": 0}, stop={"time": 10}, scheme={"dt": 0.02}
    )
    with hc.Simulation(given) as simulation:
        for time in (4, 10):
            t = np.linspace(0, time, 10**4)
            exact = np.trapezoid(2 * np.interp(t, [0, 8, 9], [0, 2, 0]) * np.exp(2 * (t - time)), t)
            assert simulation.advance_to(time).average("phi^2") == pytest.approx(exact, rel=0.03)
    with pytest.raises(hc.RunError, match=r"model\.temperature is -"):
        hc.run(hc.Case(model={"temperature": "0.01*(1 - t)"}, grid={"shape": [8, 8]}, stop={"time": 2}), "run")
