"""The problems with conditions at walls, in 1D and 2D. `finite_volumes.py` judges them.

Its answer is that of the differential equation, so these grids are fine enough to resolve the layers at the walls.
"""

from dataclasses import replace

from benchmarks.search import problems
from benchmarks.search.derivatives import by_source, steepness
from benchmarks.search.problems import Field, Problem, double_well, waves


def _across(box):
    """The name of the axis that has the walls."""
    return "xy"[len(box.shape) - 1]


def _start(dice, box):
    return f"{dice.uniform(0.4, 1)} + {dice.choice((0, 0.3))}*{waves(dice, box, 1)}"


def _carried(dice, box, source):
    return by_source(_start(dice, box), dice.log_uniform(2, 20), source)


def conduction(dice, box):
    factor = dice.choice(("1", f"(1 + 0.5*{waves(dice, box, 1)})", "(1 + tanh(a)**2)"))
    return [_carried(dice, box, f"{factor}*(lap(a)) - {dice.choice((0, 0.1))}*a")]


def nonlinear_conduction(dice, box):
    size = dice.log_uniform(0.1, 1.5)
    forms = (
        f"(div((1 + {size}*a**2)*grad(a)))",
        f"(lap(a + {size / 3:.4g}*a**3))",
        f"(div(exp({size}*a)*grad(a)))",
        f"(div((1 + {size}*{steepness('a')})*grad(a)))",
    )
    return [_carried(dice, box, dice.choice(forms))]


def drift(dice, box):
    across, size = _across(box), dice.uniform(-0.7, 0.7)
    velocity = [dice.uniform(-0.7, 0.7) for _ in box.shape]
    forms = (
        f"(div(grad(a) - a*{velocity}))",
        f"(div(grad(a) + {size}*a*grad({across}**2/L{across})))",
        f"(div(grad(a) - a/(1 + a**2)*{velocity}))",
        f"(lap(a*exp({size}*{across}/L{across})))",
        f"(lap(a)) - {size}*(d{across}(a))",
        f"(lap(a)) + {size}*{steepness('a')}",
    )
    return [_carried(dice, box, dice.choice(forms))]


def crossed(dice, box):
    one, other = dice.uniform(-0.8, 0.8), dice.choice((0, dice.uniform(-0.5, 0.5)))
    cross = dice.choice((f"{one}*(lap(b))", f"{one}*(div(tanh(a)*grad(b)))"))
    first = _carried(dice, box, f"(lap(a)) + {cross}")
    return [first, replace(first, start=_start(dice, box), source=f"(lap(b)) + {other}*(lap(a))", flux={}, value={})]


def ordering(dice, box):
    mobility = dice.choice(("1", "1", "1/(1 + a**2)"))
    return [Field(_start(dice, box), dice.log_uniform(1, 10), double_well("a"), mobility=mobility)]


def demixing(dice, box):
    energy = dice.choice((double_well("a"), "a**2/2"))
    mobility, kappa = dice.choice(("1", "1/(1 + a**2)")), 1.0 if "- 1" in energy else dice.choice((0.0, 1.0))
    return [Field(f"0.3 + {_start(dice, box)}", dice.log_uniform(2, 20), energy, True, kappa, mobility=mobility)]


KINDS = (conduction, nonlinear_conduction, nonlinear_conduction, drift, drift, crossed, ordering, demixing)


def _variation(dice, box):
    """1, or something like it that changes in time or along the wall."""
    along = [f"(1 + 0.5*cos(2*pi*x/Lx + {dice.uniform(0, 6)}))"] * 2 * (len(box.shape) - 1)
    return dice.choice(["1", "1", f"(1 + 0.5*sin({dice.uniform(2, 12)}*t))", *along])


def closed(dice, problem, u, side):
    pass


def held(dice, problem, u, side):
    if not problem.fields[u].conserved:
        problem.fields[u].value[side] = f"{dice.uniform(0, 1.2)}*{_variation(dice, problem)}"


def given_flux(dice, problem, u, side):
    problem.fields[u].flux[side] = (
        f"{dice.choice((-0.3, 1)) * dice.log_uniform(0.02, 0.2):.4g}*{_variation(dice, problem)}"
    )


def exchange(dice, problem, u, side):
    """Robin's condition, or radiation, or a reservoir of μ."""
    field, level = problem.fields[u], f"{dice.uniform(0, 1.2)}*{_variation(dice, problem)}"
    gap = f"{level} - (mu({u}))" if field.conserved else f"{level} - {u}**{dice.choice((1, 1, 3))}"
    field.flux[side] = f"{dice.log_uniform(0.05, 2 if field.conserved else 20)}*({gap})"


def wetted(dice, problem, u, side):
    field = problem.fields[u]
    if field.kappa and not field.value and side.endswith("high"):
        problem.wall_energy = f"{dice.uniform(-0.3, 0.3)}*tanh({u})"
        if len(problem.shape) > 1:  # a wall energy is of first order in the cells beside the wall, so it needs more
            problem.shape, problem.spacing = (21, 28), 0.125


CONDITIONS = (closed, held, held, given_flux, exchange, exchange, wetted)


def with_walls(dice, dimension):
    shape, spacing = ((dice.choice((40, 45)),), 0.125) if dimension == 1 else ((15, 20), 0.2)
    problem, kind = Problem(shape, spacing, has_walls=True, wall_axes="xy"[dimension - 1]), dice.choice(KINDS)
    problem.tags, problem.is_continuum = [kind.__name__], True
    for u, field in zip(problems.NAMES, kind(dice, problem), strict=False):
        problem.fields[u] = replace(field, speed=field.duration)
        for end in ("low", "high"):
            condition = dice.choice(CONDITIONS)
            problem = problems.with_extras(dice, problem, {condition: 1}, u, f"{_across(problem)}_{end}")
    return problem
