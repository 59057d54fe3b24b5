"""The kinds of problem and the extra terms that hold derivatives, means, μ or rates, or that act at the walls.

Each call of those functions is written inside brackets of its own, so that `case` can put a unit before it.
"""

import math

from benchmarks.search.problems import NAMES, Field, double_well, layer, side, waves


def steepness(u, v=None):
    return f"(dot(grad({u}), grad({v or u})))"


def by_source(start, duration, source, **others):
    return Field(start, duration, kappa=0.0, mobility="0", source=source, **others)


def shock(dice, box, u):
    """Burgers' equation."""
    source = f"-{u}*(dx({u})) + {dice.uniform(0.5, 2)}*(lap({u}))"
    return [by_source(f"{dice.log_uniform(0.1, 1)}*{waves(dice, box)}", dice.log_uniform(1, 50), source)]


def growing_surface(dice, box, u):
    """The equation of Kardar, Parisi and Zhang, or of Kuramoto and Sivashinsky."""
    linear = dice.choice((f"(lap({u}))", f"-0.5*(lap({u})) - (lap((lap({u}))))"))
    return [by_source(waves(dice, box), dice.log_uniform(1, 20), f"{linear} + {steepness(u)}/2")]


def nonlinear_diffusion(dice, box, u):
    source = dice.choice((f"(div(({dice.log_uniform(0.05, 1)} + {u}**2)*grad({u})))", f"(lap({u}**3 + 0.2*{u}))"))
    return [by_source(f"0.5 + {waves(dice, box)}", dice.log_uniform(0.5, 30), source, settles=True)]


def active_layers(dice, box, u):
    """Active model B+, which has no energy that falls."""
    active = f"{dice.uniform(-0.3, 0.3)}*(lap({steepness(u)})) - {dice.uniform(-0.5, 0.5)}*(div((lap({u}))*grad({u})))"
    width = dice.uniform(4.5, 7)
    start = f"{layer(box, 0.27 * side(box), width)} + {layer(box, 0.7 * side(box), width + dice.uniform(0.5, 2))} + 1"
    duration = math.exp(math.sqrt(2) * width) * dice.uniform(0.01, 0.1)
    return [Field(start, duration, double_well(u), conserved=True, source=active)]


def constant_current(dice, box, u):
    """A reaction that μ drives, at the voltage which gives it a fixed mean rate."""
    duration, forward, backward = dice.log_uniform(5, 100), f"exp(-(mu({u}))/2)", f"exp((mu({u}))/2)"
    current = f"{dice.uniform(0.1, 0.8) / duration:.4g}"
    drive = f"(({current} + sqrt({current}**2 + 4*(mean({forward}))*(mean({backward}))))/(2*(mean({forward}))))"
    source = f"{forward}*{drive} - {backward}/{drive}"
    return [Field(f"-0.5 + 0.3*{waves(dice, box)}", duration, double_well(u), mobility="0", source=source)]


def chemotaxis(dice, box, u, v):
    """Keller and Segel's cells climb the gradient of what they make."""
    duration, drift = dice.log_uniform(3, 40), f"{dice.uniform(0.5, 3)}*(div({u}/(1 + {u}**2)*grad({v})))"
    return [
        by_source(f"1 + 0.5*{waves(dice, box)}", duration, f"(lap({u})) - {drift}"),
        by_source("1", duration, f"{dice.log_uniform(1, 5)}*(lap({v})) + {u} - {v}"),
    ]


def dispersion(dice, box, u, v):
    """The two parts of the complex Ginzburg-Landau equation, which diffuse into each other."""
    duration, b, c, size = dice.uniform(2, 10), dice.uniform(-2, 2), dice.uniform(-0.4, 0.4), f"({u}**2 + {v}**2)"
    return [
        by_source(f"0.8 + {waves(dice, box)}", duration, f"{u} + (lap({u} - {b}*{v})) - {size}*({u} - {c}*{v})"),
        by_source(waves(dice, box), duration, f"{v} + (lap({v} + {b}*{u})) - {size}*({v} + {c}*{u})"),
    ]


KINDS = (shock, growing_surface, nonlinear_diffusion, active_layers, constant_current)
PAIRS = (chemotaxis, dispersion)


def _one(dice, problem, is_fit=lambda field: True):
    """The name of a field that has a gradient energy, a mobility and no held value, and the field; or two Nones."""
    fit = [u for u, f in problem.fields.items() if f.kappa and f.mobility != "0" and not f.value and is_fit(f)]
    return (u := dice.choice(fit), problem.fields[u]) if fit else (None, None)


def held_value(dice, problem):
    u, field = _one(dice, problem, lambda field: not field.conserved and "log" not in field.energy)
    if u and problem.has_walls:
        change = dice.choice(("0", str(dice.uniform(-0.3, 0.3)), f"0.2*sin({dice.uniform(2, 20)}*t)"))
        field.value = {dice.choice(("x_low", "x_high")): f"{field.start} + {change}"}


def typed_out(dice, problem):
    u, field = _one(dice, problem)
    if u:
        field.energy, field.kappa = f"{field.energy} + {field.kappa / 4}*{steepness(u)}", field.kappa / 2


def variable_kappa(dice, problem):
    u, field = _one(dice, problem)
    if u:
        by_field = f"{dice.uniform(-0.2, 1)}*tanh({dice.choice(list(problem.fields))})**2"
        factor = dice.choice((by_field, by_field, "exp(-3*t)", f"0.5*{steepness(u)}", f"0.3*{waves(dice, problem, 1)}"))
        field.energy += f" + {field.kappa / 2}*{factor}*{steepness(u)}"


def bending_energy(dice, problem):
    u, field = _one(dice, problem)
    if u:
        field.energy += f" + {dice.log_uniform(0.01, 0.3)}*(1 + {dice.choice((0, 1))}*tanh({u})**2)*(lap({u}))**2"


def anisotropy(dice, problem):
    u, field = _one(dice, problem)
    if u and len(problem.shape) > 1:
        angle, in_plane = f"atan2((dy({u})), (dx({u})))", f"((dx({u}))**2 + (dy({u}))**2)"
        field.energy += f" + {field.kappa * dice.uniform(0.01, 0.04)}*cos(4*{angle})*{in_plane}"


def _pair(dice, problem):
    u, one = _one(dice, problem)
    v, other = _one(dice, problem, lambda field: field is not one)
    return (u, v, one, other) if v else None


def cross_kappa(dice, problem):
    if pair := _pair(dice, problem):
        u, v, one, other = pair
        size = dice.choice((-1, 1)) * dice.log_uniform(1e-3, 0.6) * math.sqrt(one.kappa * other.kappa)
        problem.coupling += f" + {size:.4g}*{dice.choice(('1', '1', f'tanh({u})'))}*{steepness(u, v)}"


def cross_mobility(dice, problem):
    if (pair := _pair(dice, problem)) and pair[2].conserved == pair[3].conserved:
        u, v, one, other = pair
        share = f"{dice.uniform(-0.95, 0.95)}*{dice.choice(('1', '1', f'tanh({u})'))}"
        entry = f"{share}*sqrt({one.speed * other.speed!r}*({one.mobility})*({other.mobility}))"
        one.cross_mobility, other.cross_mobility = {v: f"{entry}/{one.speed}"}, {u: f"{entry}/{other.speed}"}


def steep_mobility(dice, problem):
    u, field = _one(dice, problem, lambda field: not field.cross_mobility)
    if u:
        field.mobility = f"({field.mobility})/(1 + {dice.log_uniform(0.3, 10)}*{steepness(u)})"


def mobility_by_axis(dice, problem):
    u, field = _one(dice, problem, lambda field: field.conserved and not field.cross_mobility)
    if u and len(problem.shape) > 1:
        field.by_axis = tuple(dice.log_uniform(0.1, 1) for _ in problem.shape)


def as_source(dice, problem):
    """The same equation, in a form that shows the controller no energy."""
    u, field = _one(dice, problem, lambda field: not (field.cross_mobility or field.by_axis))
    if u:
        pull = f"(div(({field.mobility})*grad((mu({u})))))" if field.conserved else f"-({field.mobility})*(mu({u}))"
        field.source, field.mobility = f"{field.source} + {pull}", "0"


def advection(dice, problem):
    u, field = _one(dice, problem)
    if u:
        shape = dice.choice(("1", "1", f"(1 + {waves(dice, problem, 1)})", f"cos({dice.uniform(2, 20)}*t)"))
        field.source += f" - {dice.log_uniform(0.03, 10) / max(field.speed, 10):.4g}*{shape}*(dx({u}))"


def driven_by_mu(dice, problem):
    u, field = _one(dice, problem)
    if u:
        field.source += f" - {dice.log_uniform(1e-4, 0.3)}*(1 + tanh({u})**2)*tanh((mu({u})))"


def fixed_mean(dice, problem):
    u, field = _one(dice, problem, lambda field: not field.conserved)
    if u:
        held = f"({field.mobility})*(mean(({field.mobility})*(mu({u}))))/(mean({field.mobility} + 0*{u}))"
        field.source += " + " + dice.choice((held, f"-{dice.log_uniform(1e-3, 0.3)}*tanh({u})*(mean(tanh({u})**2))"))


def latent_heat(dice, problem):
    """One more field, which takes up the change of another, diffuses, and may act back."""
    u, field = _one(dice, problem)
    if u and len(problem.fields) < len(NAMES):
        heat, speed = NAMES[len(problem.fields)], float(f"{field.speed * dice.log_uniform(0.1, 10):.4g}")
        factor = dice.choice(("0.5", "0.5", f"(1 + tanh({u})**2)"))
        problem.fields[heat] = by_source("0", 1.0, f"(lap({heat})) + {factor}*(rate({u}))/{speed}", speed=speed)
        problem.coupling += f" + {dice.log_uniform(0.01, 3)}*{heat}*tanh({u})"


def wall_flux(dice, problem):
    u, field = _one(dice, problem)
    if u and problem.has_walls:
        size = f"{dice.log_uniform(0.03, 2) / max(field.speed, 20):.4g}"
        by_mu = f"{dice.log_uniform(1e-3, 1)}*({dice.choice((0, 0.01))} - (mu({u})))"
        field.flux = {dice.choice(("x_low", "x_high")): dice.choice((size, f"{size}*sin(9*t)", by_mu))}


EXTRAS = {
    held_value: 0.25,
    typed_out: 0.1,
    variable_kappa: 0.2,
    bending_energy: 0.1,
    anisotropy: 0.5,
    cross_kappa: 0.25,
    cross_mobility: 0.4,
    steep_mobility: 0.1,
    mobility_by_axis: 0.5,
    advection: 0.15,
    driven_by_mu: 0.1,
    fixed_mean: 0.15,
    latent_heat: 0.12,
    wall_flux: 0.3,
    as_source: 0.15,
}
