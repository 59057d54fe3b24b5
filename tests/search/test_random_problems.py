"""Problems that nobody chose, at default settings: against an independent solver, and against themselves."""

import math
from dataclasses import replace

import numpy as np
import pytest

import hpc_coarsen as hc
from benchmarks.search import (
    derivatives,
    draws,
    finite_volumes,
    judge,
    materials,
    mechanics,
    problems,
    pulses,
    reference,
    walls,
)

NEW = draws.WITH_DERIVATIVES
PULSES = draws.WITH_PULSES
FIRSTS = (0, NEW, PULSES)
FLOW, STRAIN = draws.WITH_FLOW, draws.WITH_ELASTICITY


def assert_right(verdicts):
    assert [each for each in verdicts if each.is_wrong] == []
    double = [each for each in verdicts if each.precision == "double"]
    assert sum(each.has_stopped for each in double) <= 0.01 * len(double)
    assert sum(math.isnan(each.error) for each in double) < 0.1 * len(double)


@pytest.mark.long
@pytest.mark.parametrize("first", FIRSTS)
def test_a_dozen_draws(first):
    assert_right(judge.judge_all(range(first, first + 12)))


@pytest.mark.long
@pytest.mark.parametrize(
    "seed",
    [
        NEW + 421,
        NEW + 435,
        NEW + 440,
        NEW + 560,
        NEW + 694,
        FLOW + 15,
        FLOW + 85,
        STRAIN + 1,
        STRAIN + 11,
        PULSES + 1873,
        PULSES + 1_000_307,
        PULSES + 1_000_425,
    ],
)
def test_the_draws_that_have_found_a_fault(seed):
    assert all(each.error < judge.MOST_ERROR for each in judge.judge(seed))


@pytest.mark.slow
@pytest.mark.parametrize("first", FIRSTS)
def test_a_thousand_draws(first):
    assert_right(judge.judge_all(range(first, first + 1000)))


@pytest.mark.slow
@pytest.mark.parametrize("first", [FLOW, STRAIN])
def test_two_hundred_draws_with_mechanics(first):
    assert_right(judge.judge_all(range(first, first + 200)))


@pytest.mark.long
def test_a_pattern_that_grows_back_from_its_rounding_is_stopped():
    problem = draws.draw(FLOW + 26)
    assert judge.solve(problem, draws.no_units(problem), "double").warnings == []
    with pytest.raises(hc.RunError, match="it has grown back"):
        judge.solve(problem, draws.no_units(problem), "single")


@pytest.mark.long
def test_a_step_that_rounding_holds_back_gets_the_advice_that_cures_it():
    """A field decays by five decades, while a load adds a constant to its force."""
    problem = draws.draw(STRAIN + 54)
    units = draws.draw_units(STRAIN + 54, problem)
    assert judge.solve(problem, units, "double").warnings == []
    with pytest.raises(hc.RunError, match=r'collapsed.*try grid\.precision = "double"'):
        judge.solve(problem, units, "single")


def test_the_draws_hold_every_kind_of_term():
    tags = {tag for seed in range(200) for tag in draws.draw(seed).tags}
    assert tags == {each.__name__ for each in (*problems.KINDS, *problems.PAIRS, *problems.EXTRAS)}
    more = {tag for seed in range(300) for tag in draws.draw(NEW + seed, 1 + seed % 2).tags}
    assert more - tags == {each.__name__ for each in (*derivatives.KINDS, *derivatives.PAIRS, *derivatives.EXTRAS)}
    drawn = {tag for first in (FLOW, STRAIN) for seed in range(200) for tag in draws.draw(first + seed).tags}
    kinds = ("KINDS", "EXTRAS", "FLUIDS", "FLOW_EXTRAS", "MISFITS", "ELASTIC_EXTRAS")
    assert drawn == {each.__name__ for kind in kinds for each in getattr(mechanics, kind)}


def test_the_draws_hold_every_kind_of_pulse_and_wall():
    drawn = [draws.draw(PULSES + seed) for seed in range(1000)]
    places = (*pulses.IN_FIELDS, *pulses.AT_WALLS, *pulses.IN_FLOWS, *pulses.IN_SOLIDS, pulses.in_wall_energy)
    kinds = (*places, *pulses.KINDS, *pulses.PLANE_KINDS, *walls.KINDS, *walls.CONDITIONS[1:])
    assert {tag for each in drawn for tag in each.tags} >= {"square", "smooth", "local", *(k.__name__ for k in kinds)}
    assert {(len(each.shape), each.is_continuum) for each in drawn} == {(1, False), (1, True), (2, False), (2, True)}


@pytest.mark.parametrize("shape", [(20,), (3, 20)])
def test_finite_volumes_give_the_exact_uptake_through_a_held_wall(shape):
    across = "xy"[len(shape) - 1]
    rod = problems.Field("0", 1, kappa=0.0, mobility="0", source="lap(a)", value={f"{across}_low": "1"})
    answer = finite_volumes.solve(problems.Problem(shape, 0.1, True, {"a": rod}, wall_axes=across))
    x, k = np.arange(0.05, 2, 0.1), (np.arange(50) + 0.5) * np.pi / 2
    exact = 1 - np.exp(-np.outer(reference.TIMES, k**2)) / k @ np.sin(np.outer(k, x))
    assert answer.fields[:, 0, :20] == pytest.approx(exact, abs=3e-5) and not answer.is_too_sensitive


@pytest.mark.parametrize("has_walls", [False, True])
def test_the_reference_gives_a_wave_its_exact_rate(has_walls):
    wave = problems.Field("cos(2*pi*x/Lx)", 1, "a**2/2", conserved=True, kappa=2.0, source="-0.5*a", speed=1.5)
    problem, k = problems.Problem((16,), 0.5, has_walls, {"a": wave}), 2 * np.pi / 8
    x = (np.arange(16) + has_walls / 2) / 2
    exact = np.exp(-1.5 * (k**2 * (1 + 2 * k**2) + 0.5) * np.array(reference.TIMES))[:, None] * np.cos(k * x)
    answer = reference.solve(problem)
    assert answer.fields[:, 0] == pytest.approx(exact, abs=1e-6) and not answer.is_too_sensitive
    assert answer.errors(1.1 * answer.fields) > judge.MOST_ERROR


@pytest.mark.long
def test_the_reference_knows_when_rounding_decides():
    on_the_ridge = problems.Field("1", 1, "((a - 1)**2 - 1)**2/4", speed=60.0)
    assert reference.solve(problems.Problem((16,), 0.5, False, {"a": on_the_ridge})).is_too_sensitive


MORE = [(1, 9), (2, 3), (2, 6), (3, 0), (2, NEW + 3), (2, NEW + 13), (3, NEW + 3)]
MORE += [(2, first + seed) for first in (FLOW, STRAIN) for seed in (1, 2, 3, 5, 6, 7, 9)] + [(2, STRAIN + 160)]


def difference(problem, one, other):
    """At half the run, as a share of each field's change."""
    start = judge.solve(problem, draws.no_units(problem), times=[0]).fields[0]
    return (reference.rms(one - other) / reference.rms(one - start)).max()


@pytest.mark.long
@pytest.mark.parametrize(
    ("dimension", "seed"),
    [
        *[(1, 2), (2, 1), (3, 4), (2, NEW + 8), (2, FLOW + 10), (2, STRAIN + 10)],
        *(pytest.param(*each, marks=pytest.mark.slow) for each in MORE),
    ],
)
def test_units_order_and_bystanders_do_not_change_the_answer(dimension, seed):
    problem = replace(draws.draw(seed, dimension), temperature=0.0)

    def solved(problem, units=None):
        found = judge.solve(problem, units or draws.no_units(problem), times=[0.5])
        steps.append(found.steps)
        return dict(zip(problem.fields, found.fields[0], strict=True))

    steps = []
    plain = solved(problem)
    bystander = problems.Field("1e12*(1 + 0.01*cos(2*pi*x/Lx))", 1, speed=50.0, advected=not problem.flow)
    others = {
        "units": (solved(problem, draws.draw_units(seed, problem)), 1e-3),
        "order": (solved(replace(problem, fields=dict(reversed(problem.fields.items())))), 1e-6),
        "bystander": (solved(replace(problem, fields={"u": bystander, **problem.fields})), judge.MOST_ERROR),
    }
    for change, (fields, allowed) in others.items():
        pair = (np.array([each[name] for name in problem.fields]) for each in (plain, fields))
        assert difference(problem, *pair) < allowed, change
    assert steps[1] == pytest.approx(steps[0], rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 7, 9, 26, 40, 43])
def test_problems_with_data_and_solved_fields_are_right_in_either_precision(seed):
    assert all(verdict.error < 0.02 for verdict in materials.judge(seed, ("double", "single")))
