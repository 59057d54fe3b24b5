"""A seeded generator of small problems. A new kind of term joins the search by a function in `KINDS` or `EXTRAS`,
here, or in derivatives.py, mechanics.py, pulses.py or walls.py.

A problem is drawn without units. Its expressions are text that both hpc_coarsen and Python can read, and
`draws.case` restates them in any units.
"""

import math
from dataclasses import dataclass, field

import numpy as np

NAMES = "abcd"
DECADES = 20  # that each unit may lie anywhere in
MOST_NOISY_TIMES = 60  # noise needs a fixed step, so it is only added to runs no longer than this, in relaxation times


@dataclass
class Field:
    """∂u/∂t = speed × [∇·(mobility ∇μ) or −mobility μ, plus source], where μ = ∂f/∂u − kappa ∇²u + linear u."""

    start: str
    duration: float  # in which something happens at speed 1
    energy: str = "0"
    conserved: bool = False
    kappa: float = 1.0
    linear: str = "0"
    mobility: str = "1"
    source: str = "0"
    settles: bool = False  # it comes to rest, so it may be much faster than the run is long
    speed: float = 1.0
    cross_mobility: dict = field(default_factory=dict)  # by the field whose μ it multiplies
    by_axis: tuple = ()  # factors of the mobility
    flux: dict = field(default_factory=dict)  # by side
    value: dict = field(default_factory=dict)
    advected: bool = True


@dataclass
class Problem:
    """In expressions, t runs from 0 to 1."""

    shape: tuple
    spacing: float
    has_walls: bool
    fields: dict = field(default_factory=dict)
    coupling: str = "0"  # a part of the energy
    wall_energy: str = "0"
    temperature: float = 0.0
    tags: list = field(default_factory=list)
    wall_axes: str = "xyz"  # if it has walls
    flow: dict = field(default_factory=dict)  # the keys of the case's tables
    elasticity: dict = field(default_factory=dict)
    moments: list = field(default_factory=list)  # the times at which its pulses begin and end
    is_continuum: bool = False  # its grid resolves its walls, so it is judged as a differential equation

    @property
    def energy(self):
        return " + ".join([*(each.energy for each in self.fields.values()), self.coupling])


@dataclass
class Units:
    fields: dict
    length: float = 1.0
    time: float = 1.0
    energy: float = 1.0  # of the density


class Dice:
    def __init__(self, *seed):
        self._generator = np.random.default_rng(seed)

    def uniform(self, low, high):
        return float(f"{self._generator.uniform(low, high):.4g}")

    def log_uniform(self, low, high):
        return float(f"{math.exp(self._generator.uniform(math.log(low), math.log(high))):.4g}")

    def chance(self, probability):
        return self._generator.random() < probability

    def choice(self, options):
        return options[self._generator.integers(len(options))]


def waves(dice, box, count=3):
    """A smooth function of size 1 that fits the box."""

    def wave(axis):
        has_walls = box.has_walls and axis in box.wall_axes
        turns, phase = dice.choice((1, 2, 3, 4)), 0 if has_walls else dice.uniform(0, 6.28)
        return f"cos({turns * (2 - has_walls)}*pi*{axis}/L{axis} + {phase})"

    terms = ("*".join([str(dice.uniform(0.3, 1) / count), *map(wave, "xyz"[: len(box.shape)])]) for _ in range(count))
    return f"({' + '.join(terms)})"


def layer(box, middle, width):
    """1 inside and −1 outside, with the profile of a flat interface. In 2D and 3D it is a drop."""
    across = "".join(f" + ({axis} - L{axis}/2)**2" for axis in "yz"[: len(box.shape) - 1])
    r = f"sqrt((x - {middle:.5g})**2{across})"
    return f"(tanh(({r} + {width / 2})/sqrt(2)) - tanh(({r} - {width / 2})/sqrt(2)) - 1)"


def side(box):
    return box.shape[0] * box.spacing


def double_well(u):
    return f"({u}**2 - 1)**2/4"


def kinks(dice, box, u):
    """Two interfaces attract each other with a force that falls exponentially with their distance."""
    width = dice.uniform(5, 11)
    collapse = math.exp(math.sqrt(2) * width) / 48
    return [
        Field(
            layer(box, side(box) * dice.uniform(0.45, 0.55), width), collapse * dice.uniform(0.1, 0.8), double_well(u)
        )
    ]


def layers(dice, box, u):
    """A thin layer loses matter to a thicker one."""
    width = dice.uniform(4.5, 7)
    start = f"{layer(box, 0.27 * side(box), width)} + {layer(box, 0.7 * side(box), width + dice.uniform(0.5, 2))} + 1"
    return [Field(start, math.exp(math.sqrt(2) * width) * dice.uniform(0.03, 0.3), double_well(u), conserved=True)]


def driven_front(dice, box, u):
    tilt = dice.log_uniform(1e-4, 0.1)
    energy = f"{double_well(u)} - {tilt}*({u} - {u}**3/3)"
    return [Field(layer(box, side(box) / 2, 13), dice.uniform(0.2, 2.5) / tilt, energy)]


def quench(dice, box, u):
    start = f"{dice.uniform(-0.1, 0.1)} + {dice.log_uniform(0.03, 0.5)}*{waves(dice, box)}"
    conserved = dice.chance(0.5)
    return [Field(start, dice.log_uniform(2, 20) * (1 + 4 * conserved), double_well(u), conserved)]


def mixture(dice, box, u):
    energy = f"{u}*log({u}) + (1 - {u})*log(1 - {u}) + {dice.uniform(1.5, 2.5)}*{u}*(1 - {u})"
    start = f"{dice.uniform(0.4, 0.6)} + 0.15*{waves(dice, box)}"
    return [Field(start, dice.log_uniform(10, 200), energy, conserved=True, kappa=2.0)]


def stripes(dice, box, u):
    energy = f"{u}**4/4 - {dice.uniform(0.05, 0.4)}*{u}**2/2"
    start = f"0.3*cos(x)*exp(-(x - Lx/2)**2/25) + 0.05*{waves(dice, box)}"
    return [Field(start, dice.log_uniform(3, 60), energy, kappa=0.0, linear="(1 - k2)**2")]


def relaxation(dice, box, u):
    """Diffusion or decay, about a level that may be far above the change."""
    level, conserved = dice.choice((0, 0, 1, 30)), dice.chance(0.4)
    energy = f"{dice.choice((conserved, 1, 0.1)) * 1.0}*({u} - {level})**2/2"
    kappa = 1.0 if conserved else dice.choice((1.0, 1.0, 0.0 if energy[0] != "0" else 1.0))
    return [Field(f"{level} + {waves(dice, box)}", dice.log_uniform(0.3, 20), energy, conserved, kappa, settles=True)]


def ramp(dice, box, u):
    """It decays while the well is single, and grows back when that has become double."""
    decay = dice.log_uniform(1, 25)  # e-folds
    start = f"{dice.uniform(0.05, 0.5)}*(1 + {dice.choice((0, 0.5))}*{waves(dice, box)})"
    turn = dice.uniform(0.25, 0.5)
    return [Field(start, 2 * decay / turn, f"{u}**4/4 - (t/{turn} - 1)*{u}**2/2")]


def cooling(dice, box, u):
    """A mixture that is quenched part of the way through the run."""
    cold = f"tanh((t - {dice.uniform(0.05, 0.3)})/{dice.log_uniform(0.005, 0.2)})"
    energy = f"{u}**4/4 - (0.4 + 0.6*{cold})*{u}**2/2"
    return [Field(f"0.3*{waves(dice, box)}", dice.log_uniform(20, 150), energy, conserved=True)]


def reaction_front(dice, box, u):
    threshold = 0.5 - dice.log_uniform(1e-3, 0.25)
    start, source = f"(1 + {layer(box, side(box) / 2, 13)})/2", f"{u}*(1 - {u})*({u} - {threshold})"
    return [Field(start, dice.uniform(0.3, 4) / (0.5 - threshold), kappa=0.5, source=source)]


def invasion(dice, box, u):
    """Fisher's equation: a front that is pulled along by its leading edge."""
    start = f"{dice.log_uniform(0.01, 1)}*exp({dice.uniform(1, 4)}*(cos(2*pi*x/Lx) - 1))"
    return [Field(start, dice.uniform(2, 10), source=f"{u}*(1 - {u})")]


def reacting_mixture(dice, box, u):
    source = f"-{dice.log_uniform(1e-3, 0.05)}*({u} - {dice.uniform(-0.3, 0.3)})"
    return [Field(f"0.5*{waves(dice, box)}", dice.log_uniform(10, 200), double_well(u), True, source=source)]


def forced(dice, box, u):
    """By a wave or a pulse in time, which may be weak beside what is there already."""
    periodic = f"sin({dice.log_uniform(3, 100)}*t + {dice.choice((0, 1))})"
    pulse = f"exp(-((t - {dice.uniform(0.2, 0.8)})/{dice.log_uniform(0.005, 0.1)})**2)"
    source = f"{dice.log_uniform(1e-3, 0.2)}*{dice.choice((periodic, pulse))}*(1 + {waves(dice, box)})"
    if dice.chance(0.5):
        return [Field(layer(box, side(box) / 2, 14), dice.log_uniform(1, 30), double_well(u), source=source)]
    return [Field(dice.choice(("0", "1")), dice.log_uniform(0.01, 30), f"{u}**2/2", dice.chance(0.3), source=source)]


def predator_and_prey(dice, box, u, v):
    start = f"{dice.log_uniform(1.3, 12)}*(1 + {dice.choice((0, 0.2))}*{waves(dice, box)})"
    duration = dice.uniform(5, 25)
    return [Field(start, duration, source=f"{u}*(1 - {v})"), Field("1", duration, source=f"{v}*({u} - 1)")]


def brusselator(dice, box, u, v):
    b, duration = dice.uniform(1.5, 3), dice.uniform(5, 25)
    return [
        Field(f"1 + 0.3*{waves(dice, box)}", duration, source=f"1 - {b + 1:.5g}*{u} + {u}**2*{v}"),
        Field(f"{b} + 0.2", duration, kappa=dice.choice((0.0, 1.0, 4.0)), source=f"{b}*{u} - {u}**2*{v}"),
    ]


SLOW = (kinks, layers, driven_front, reaction_front)
KINDS = (
    *SLOW,
    *SLOW,
    quench,
    mixture,
    stripes,
    relaxation,
    relaxation,
    ramp,
    cooling,
    invasion,
    reacting_mixture,
    forced,
    forced,
)
PAIRS = (predator_and_prey, brusselator)


def variable_mobility(dice, problem):
    u = dice.choice(list(problem.fields))
    other = dice.choice(list(problem.fields))
    if problem.fields[u].mobility == "0":
        return
    by_field, by_place = f"1/(1 + {dice.log_uniform(0.3, 10)}*tanh({other})**2)", f"1 + 0.7*{waves(dice, problem, 1)}"
    problem.fields[u].mobility = dice.choice((by_field, by_field, by_place, "2*exp(-5*exp(-8*t))"))


def energy_coupling(dice, problem):
    if len(problem.fields) > 1:
        u, v = _two_fields(dice, problem)
        term = dice.choice((f"tanh({u})*tanh({v})", f"tanh({u})**2*tanh({v})**2"))
        problem.coupling += f" + {dice.log_uniform(1e-6, 0.2)}*{term}"


def source_coupling(dice, problem):
    if len(problem.fields) > 1:
        u, v = _two_fields(dice, problem)
        strength = dice.log_uniform(1e-3, 0.5) / max(problem.fields[u].duration, 3)
        problem.fields[u].source += f" + {strength:.4g}*tanh({v})*tanh({u})"


def follower(dice, problem):
    """One more field, which is fast and is tied to another."""
    if len(problem.fields) < len(NAMES):
        leader, u = dice.choice(list(problem.fields)), NAMES[len(problem.fields)]
        start = dice.choice(("0", f"tanh({problem.fields[leader].start})"))
        pull, speed = f"({u} - tanh({leader}))", problem.fields[leader].speed * dice.log_uniform(0.1, 100)
        terms = {"energy": f"{dice.log_uniform(0.01, 0.3)}*{pull}**2"} if dice.chance(0.5) else {"source": f"-{pull}"}
        problem.fields[u] = Field(start, 1.0, speed=float(f"{speed:.4g}"), **terms)


def wetting(dice, problem):
    if problem.has_walls:
        problem.wall_energy = f"{dice.log_uniform(1e-3, 0.05)}*tanh({dice.choice(list(problem.fields))})"


def faint_noise(dice, problem):
    """So faint that the path without it is still the right answer."""
    fields = problem.fields.values()
    has_meaning = any(each.mobility != "0" for each in fields) and not any(
        "rate(" in each.source or (each.conserved and "grad(" in each.mobility) for each in fields
    )
    if has_meaning and max(each.speed for each in fields) < MOST_NOISY_TIMES:
        problem.temperature = 1e-26


EXTRAS = {
    follower: 0.15,
    energy_coupling: 0.4,
    source_coupling: 0.25,
    variable_mobility: 0.25,
    wetting: 0.2,
    faint_noise: 0.1,
}


def with_extras(dice, problem, extras, *arguments):
    """The problem, with each of some extra terms by its probability."""
    for extra, probability in extras.items():
        before = repr(problem)
        if dice.chance(probability):
            extra(dice, problem, *arguments)
        problem.tags += [extra.__name__] * (repr(problem) != before)
    return problem


def _two_fields(dice, problem):
    u = dice.choice(list(problem.fields))
    return u, dice.choice([name for name in problem.fields if name != u])
