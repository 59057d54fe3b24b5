"""Drawing a problem from a seed, and restating it as a case in any units."""

import re
from dataclasses import replace

from benchmarks.search import derivatives, mechanics, problems, pulses, walls
from benchmarks.search.problems import DECADES, NAMES, Dice, Problem, Units

WITH_DERIVATIVES = 10**6  # every seed from this one on draws at least one term from derivatives.py
WITH_FLOW, WITH_ELASTICITY = 2 * 10**6, 3 * 10**6  # and from these on, a problem of mechanics.py, which is in 2D
WITH_PULSES = 4 * 10**6  # and from this one on, one of pulses.py or walls.py, in 1D or 2D


def draw(seed, dimension=1):
    """The first field does what it does in the run's time. The others may be far slower, or settle far sooner."""
    dice = Dice(seed, dimension)
    if seed >= WITH_PULSES:
        return _with_pulses_or_walls(dice)
    if seed >= WITH_FLOW:
        return mechanics.with_flow(dice) if seed < WITH_ELASTICITY else mechanics.with_elasticity(dice)
    if seed < WITH_DERIVATIVES:
        return _drawn(dice, dimension, (64, 72, 75), problems.KINDS, problems.PAIRS, problems.EXTRAS)
    *earlier, noise = problems.EXTRAS.items()
    kinds, pairs = (*problems.KINDS, *derivatives.KINDS), (*problems.PAIRS, *derivatives.PAIRS * 2)
    new = {each.__name__ for each in (*derivatives.KINDS, *derivatives.PAIRS, *derivatives.EXTRAS)}
    while True:  # odd sizes have no Nyquist mode, whose derivative is a matter of choice
        problem = _drawn(dice, dimension, (63, 75), kinds, pairs, dict([*earlier, *derivatives.EXTRAS.items(), noise]))
        if new.intersection(problem.tags):
            return problem


def _with_pulses_or_walls(dice):
    if dice.chance(0.6):
        return pulses.on_a_plane(dice) if dice.chance(0.35) else pulses.on_a_line(dice)
    problem = walls.with_walls(dice, 2 if dice.chance(0.1) else 1)
    return problems.with_extras(dice, problem, {dice.choice(pulses.AT_WALLS): 0.4})


def _drawn(dice, dimension, sizes, kinds, pairs, extras):
    shape = {1: (dice.choice(sizes),), 2: (48, 30), 3: (40, 12, 10)}[dimension]
    problem = Problem(shape, dice.uniform(0.5, 0.65) if dimension == 1 else 0.75, has_walls=dice.chance(0.4))
    count = dice.choice((1, 1, 2, 2, 2, 3, 4))
    while free := NAMES[len(problem.fields) : count]:
        kind = dice.choice(pairs if len(free) > 1 and dice.chance(0.15) else kinds)
        drawn = kind(dice, problem, *free[: 1 + (kind in pairs)])
        pace = dice.log_uniform(1e-2, 1e3 if drawn[0].settles else 1) if problem.fields and dice.chance(0.6) else 1
        for name, each in zip(free, drawn, strict=False):
            problem.fields[name] = replace(each, speed=float(f"{each.duration * pace:.4g}"))
        problem.tags.append(kind.__name__)
    return problems.with_extras(dice, problem, extras)


def draw_units(seed, problem):
    dice = Dice(seed, 0)
    length, time, energy, *fields = (dice.log_uniform(10 ** (-DECADES / 2), 10 ** (DECADES / 2)) for _ in range(7))
    return Units(dict(zip(problem.fields, fields, strict=False)), length, time, energy)


def no_units(problem):
    return Units(dict.fromkeys(problem.fields, 1.0))


def case(problem, units, precision="double"):
    """The tables of a case, with nothing said of the scheme."""
    sizes = {**units.fields, "t": units.time, "k2": units.length**-2}
    sizes |= dict.fromkeys(("x", "y", "z", "Lx", "Ly", "Lz"), units.length)

    factors = {f"rate({u})": units.time / size for u, size in units.fields.items()}
    factors |= {f"mu({u})": size / units.energy for u, size in units.fields.items()}
    factors |= {**dict.fromkeys(("dx", "dy", "grad", "div"), units.length), "lap": units.length**2}

    def in_units(match):
        word = match[0]
        return (
            f"({word}/{sizes[word]!r})" if word in sizes else f"{factors[word]!r}*{word}" if word in factors else word
        )

    def restated(text, unit):
        inside = re.sub(r"(?<![\w.])(?:(?:mu|rate)\(\w\)|[A-Za-z]\w*)", in_units, text)
        return f"{unit!r}*({inside})"

    tables, starts = {}, {}
    for name, each in problem.fields.items():
        size = units.fields[name]
        stiffness, rate = units.energy / size**2, each.speed / units.time
        unit = rate / stiffness * units.length ** (2 * each.conserved)
        mobility = [restated(each.mobility, unit * share) for share in each.by_axis] or restated(each.mobility, unit)
        others = {u: restated(text, unit * units.fields[u] / size) for u, text in each.cross_mobility.items()}
        tables[name] = {
            "conserved": bool(each.conserved),
            **({} if each.advected else {"advected": False}),
            "kappa": each.kappa * stiffness * units.length**2,
            "linear": restated(each.linear, stiffness),
            "mobility": {name: mobility, **others} if others else mobility,
            **({} if each.source == "0" else {"source": restated(each.source, rate * size)}),
        }
        for key, unit in (("flux", rate * size * units.length), ("value", size)):
            if by_side := getattr(each, key):
                tables[name][key] = {side: restated(text, unit) for side, text in by_side.items()}
        starts[name] = {"expression": restated(each.start, size)}
    model = {"energy": restated(problem.energy, units.energy), "fields": tables}
    if problem.wall_energy != "0":
        model["wall_energy"] = restated(problem.wall_energy, units.energy * units.length)
    if problem.temperature:
        model["temperature"] = problem.temperature * units.energy * units.length ** len(problem.shape)
    speed, stress = units.length / units.time, units.energy
    of_flow = {"viscosity": stress * units.time, "density": stress / speed**2, "force": stress / units.length}
    of_flow |= {"friction": stress / speed / units.length, "wall_velocity": speed}
    of_solid = {**dict.fromkeys(("C11", "C12", "C44", "stress"), stress), "misfit": 1.0, "strain": 1.0}

    def entry(given, unit):
        if isinstance(given, dict):
            return {key: entry(each, unit) for key, each in given.items()}
        return [entry(each, unit) for each in given] if isinstance(given, list) else restated(str(given), unit)

    if problem.flow:
        model["flow"] = {key: entry(problem.flow[key], unit) for key, unit in of_flow.items() if key in problem.flow}
        model["flow"]["walls"] = problem.has_walls and problem.flow.get("walls", "free-slip")
    if problem.elasticity:
        model["elasticity"] = {key: entry(given, of_solid[key]) for key, given in problem.elasticity.items()}
    axes = "xyz"[: len(problem.shape)]
    boundary = ["no-flux" if problem.has_walls and axis in problem.wall_axes else "periodic" for axis in axes]
    grid = {
        "shape": problem.shape,
        "spacing": problem.spacing * units.length,
        "boundary": boundary,
        "precision": precision,
        "refine": False,  # the independent solvers use these very points
    }
    return {"model": model, "grid": grid, "initial": starts, "stop": {"time": units.time}}
