"""Pulses in time, in every place that takes an expression, and the problems that they are put into.

A pulse may be far briefer than the steps around it. The problem's `moments` tell its reference solver where it is.
"""

from dataclasses import replace

from benchmarks.search import mechanics, problems
from benchmarks.search.problems import Field, Problem, double_well, waves


def pulse(dice, problem, briefest, may_be_local=True):
    """A pulse of height 1, and its duration at speed 1. It is over well before the next time that is judged."""
    width = dice.log_uniform(briefest, 0.015)
    middle = dice.choice((0, 0.25, 0.5, 0.75)) + dice.uniform(0.06, 0.12)
    start, end = middle - width / 2, middle + width / 2
    square = dice.choice((f"(t > {start!r})*(t < {end!r})", f"(abs(t - {middle!r}) <= {width / 2!r})"))
    smooth = dice.choice((f"exp(-((t - {middle!r})/{width})**2)", f"1/(1 + ((t - {middle!r})/{width})**2)**4"))
    if is_square := dice.chance(0.5):
        problem.moments += [start, end]
    else:
        problem.moments += [middle + width * each for each in (-4, -1, 1, 4)]
    text, tags = square if is_square else smooth, ["square" if is_square else "smooth"]
    if may_be_local and dice.chance(0.4):
        axes = "xy"[: len(problem.shape)]
        distance = " + ".join(f"({axis} - {dice.uniform(0.3, 0.7)}*L{axis})**2" for axis in axes)
        text += f"*exp(-({distance})/{dice.uniform(1.5, 3)})"
        tags.append("local")
    problem.tags += tags
    return f"({text})", width * problem.fields["a"].speed


def _kick(dice, problem, size, most, briefest=1e-6, **options):
    """A pulse whose integral is about `size`, unless it would then be higher than `most`."""
    text, duration = pulse(dice, problem, briefest, **options)
    return f"{min(size * dice.uniform(0.3, 1) / duration, most):.4g}*{text}"


def in_source(dice, problem):
    problem.fields["a"].source += f" + {_kick(dice, problem, 0.15, 1e6)}"


def in_energy(dice, problem):
    term = dice.choice(("(a - 0.5)**2/2", f"a*{waves(dice, problem, 1)}"))
    problem.coupling += f" + {_kick(dice, problem, 0.5, 2, 1e-4)}*{term}"


def in_mobility(dice, problem):
    """It does most of the field's moving."""
    field, rest = problem.fields["a"], dice.log_uniform(1e-6, 0.3)
    text, duration = pulse(dice, problem, 1e-5)
    field.mobility = f"({rest} + {min(field.speed, 20) / duration:.4g}*{text})"


def in_wall_energy(dice, problem):
    problem.wall_energy += f" + {_kick(dice, problem, 0.3, 0.3, 1e-3, may_be_local=False)}*tanh(a)"


def in_flux(dice, problem):
    field, side = problem.fields["a"], f"{problem.wall_axes}_low"
    if side not in field.value:
        field.flux[side] = f"{field.flux.get(side, 0)} + {_kick(dice, problem, 0.1, 2, 1e-4, may_be_local=False)}"


def in_value(dice, problem):
    for side, text in list(problem.fields["a"].value.items())[:1]:
        problem.fields["a"].value[side] = f"{text} + {_kick(dice, problem, 1, 0.5, 1e-3, may_be_local=False)}"


def in_force(dice, problem):
    flow, speed = problem.flow, problem.fields["a"].speed
    resistance = speed * (float(flow["viscosity"]) * 0.2 + flow.get("friction", 0))
    shape = "1" if "friction" in flow or flow.get("walls") == "no-slip" else "cos(2*pi*y/Ly)"
    flow["force"] = [f"{_kick(dice, problem, 1.5 * resistance, 10, 1e-4)}*{shape}", "0"]


def in_viscosity(dice, problem):
    if float(problem.flow["viscosity"]):
        problem.flow["force"] = [f"{dice.log_uniform(1e-3, 0.01)}*cos(2*pi*y/Ly)", "0"]
        problem.flow["viscosity"] += f"*(1 - 0.9*{pulse(dice, problem, 3e-3, may_be_local=False)[0]})"


def in_wall_velocity(dice, problem):
    if problem.has_walls and float(problem.flow["viscosity"]):
        kick = _kick(dice, problem, 2, 3, 1e-4, may_be_local=False)
        problem.flow |= {"walls": "no-slip", "wall_velocity": {"y_high": [f"{problem.fields['a'].speed}*{kick}", "0"]}}


def in_load(dice, problem):
    problem.elasticity["misfit"] += " + 0.01*a**2"
    problem.elasticity["stress"] = {"xx": _kick(dice, problem, 30, 20, 1e-3, may_be_local=False)}


def in_misfit(dice, problem):
    problem.elasticity["misfit"] += f" + {_kick(dice, problem, 0.1, 0.04, 1e-3)}*a"


def in_moduli(dice, problem):
    factor = f"(1 + {_kick(dice, problem, 3, 2, 1e-3)})"
    for key in ("C11", "C12", "C44"):
        problem.elasticity[key] += f"*{factor}"


IN_FIELDS, AT_WALLS = (in_source, in_energy, in_mobility), (in_source, in_flux, in_value)
IN_FLOWS, IN_SOLIDS = (in_force, in_force, in_viscosity, in_wall_velocity), (in_load, in_misfit, in_moduli)


def at_rest(dice, box, u):
    """Nothing happens until the pulse, so the steps have grown long."""
    level, conserved = dice.choice((0, 1)), dice.chance(0.5)
    start = dice.choice((str(level), f"{level} + 0.5*{waves(dice, box)}"))
    return [Field(start, dice.log_uniform(1, 100), f"0.02*({u} - {level})**2", conserved)]


KINDS = (at_rest, at_rest, problems.quench, problems.relaxation, problems.driven_front, problems.reaction_front)


def on_a_line(dice):
    problem, kind = Problem((48,), dice.uniform(0.5, 0.6), dice.chance(0.4)), dice.choice(KINDS)
    (field,) = kind(dice, problem, "a")
    problem.fields["a"], problem.tags = replace(field, speed=field.duration), [kind.__name__]
    places = (*IN_FIELDS, in_wall_energy) if problem.has_walls else IN_FIELDS
    if field.start in ("0", "1"):  # only a push would move it, and a field that stays put can't be judged
        places = (in_source, *places[3:])
    return problems.with_extras(dice, problem, {dice.choice(places): 1, problems.faint_noise: 0.15})


def layers(dice, box):
    """Their force is a gradient, so they drive no flow."""
    width, first = dice.uniform(5, 7), dice.uniform(3, 5)
    start = f"tanh((x - {first})/sqrt(2)) - tanh((x - {first + width:.4g})/sqrt(2)) - 1"
    return Field(f"{dice.uniform(0.7, 0.95)}*({start})", dice.log_uniform(3, 100), double_well("a"), conserved=True)


def one_wave(dice, box):
    return Field(f"{dice.uniform(0.05, 0.3)}*cos(2*pi*x/Lx)", dice.uniform(10, 40), double_well("a"), conserved=True)


def resting_drop(dice, box):
    start = f"0.08 + tanh(({dice.uniform(4, 4.5)} - sqrt((x - Lx/2)**2 + (y - Ly/2)**2))/sqrt(2))"
    return Field(start, dice.log_uniform(3, 100), double_well("a"), conserved=True)


PLANE_KINDS = (layers, one_wave, resting_drop, mechanics.small_quench)


def on_a_plane(dice):
    """With a flow, a strain or neither. Some have no pulse."""
    kind = dice.choice(PLANE_KINDS)
    shape = (27, 15) if kind in (layers, one_wave) else (27, 27)
    problem = Problem(shape, dice.uniform(0.55, 0.62), dice.chance(0.4), wall_axes="y", tags=[kind.__name__])
    field = kind(dice, problem)
    problem.fields["a"], places = replace(field, speed=field.duration), IN_FIELDS[:2]
    if dice.chance(0.65):
        problem.flow, places = dice.choice(mechanics.FLUIDS)(dice, field.duration), IN_FLOWS
    elif dice.chance(0.6):
        problem.elasticity = {"C11": "250", "C12": "150", "C44": "100", "misfit": f"{dice.uniform(0.005, 0.03)}*a"}
        places = IN_SOLIDS
    return problems.with_extras(dice, problem, {dice.choice(places): 0.7})
