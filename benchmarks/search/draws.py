"""Drawing a problem from a seed, and restating it as a case in any units."""

import re
from dataclasses import replace

from benchmarks.search import derivatives, problems
from benchmarks.search.problems import DECADES, NAMES, Dice, Problem, Units

WITH_DERIVATIVES = 10**6  # every seed from this one on draws at least one term from derivatives.py


def draw(seed, dimension=1):
    """The first field does what it does in the run's time. The others may be far slower, or settle far sooner."""
    dice = Dice(seed, dimension)
    if seed < WITH_DERIVATIVES:
        return _drawn(dice, dimension, (64, 72, 75), problems.KINDS, problems.PAIRS, problems.EXTRAS)
    *earlier, noise = problems.EXTRAS.items()
    kinds, pairs = (*problems.KINDS, *derivatives.KINDS), (*problems.PAIRS, *derivatives.PAIRS * 2)
    new = {each.__name__ for each in (*derivatives.KINDS, *derivatives.PAIRS, *derivatives.EXTRAS)}
    while True:  # odd sizes have no Nyquist mode, whose derivative is a matter of choice
        problem = _drawn(dice, dimension, (63, 75), kinds, pairs, dict([*earlier, *derivatives.EXTRAS.items(), noise]))
        if new.intersection(problem.tags):
            return problem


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
    for extra, probability in extras.items():
        before = repr(problem)
        if dice.chance(probability):
            extra(dice, problem)
        problem.tags += [extra.__name__] * (repr(problem) != before)
    return problem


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
    boundary = "no-flux" if problem.has_walls else "periodic"
    grid = {
        "shape": problem.shape,
        "spacing": problem.spacing * units.length,
        "boundary": boundary,
        "precision": precision,
    }
    return {"model": model, "grid": grid, "initial": starts, "stop": {"time": units.time}}
