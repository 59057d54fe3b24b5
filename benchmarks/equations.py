"""What an equation's features cost: the time of a bdf2 step on two ranks, over that of the built-in, periodic one.

    python benchmarks/equations.py [SHAPE...] [--only WORD] [--against COMMIT] [--rounds N]

Start it without mpirun. With --against, each time is over that of the same case at an earlier commit.
"""

import argparse

from workers import released, side_by_side


def coupled(count):
    names = [f"c{i}" for i in range(count)]
    energy = " + ".join(f"({name}^2 - 1)^2 / 4" for name in names) + f" + ({' + '.join(names)})^2 / 10"
    return {"model": {"energy": energy, "fields": {name: {} for name in names}}}


BASE = "built-in"
BLEND = {"energy": "phi*log(phi) + (1-phi)*log(1-phi) + 2.5*phi*(1-phi)"}
CASES = {
    "The double well as `energy`": {"model": {"energy": "(phi^2 - 1)^2 / 4"}},
    "Flory-Huggins": {"model": BLEND},
    "Walls on every axis": {"boundary": "no-flux"},
    "Walls, with a contact angle": {"boundary": "no-flux", "model": {"contact_angle": 60}},
    "A source": {"model": {"source": "-phi / 100"}},
    "A mobility that varies": {"model": {"mobility": "1 - phi^2"}},
    "Two fields": coupled(2),
    "Five fields": coupled(5),
    "The langevin step, with no noise": {"scheme": "langevin"},
    "The langevin step, with noise": {"scheme": "langevin", "model": {"temperature": 0.01}},
    "The langevin step, and a mobility that varies": {"scheme": "langevin", "model": {"mobility": "1 - phi^2"}},
    "The langevin step, a mobility that varies and noise": {
        "scheme": "langevin",
        "model": {"mobility": "1 - phi^2", "temperature": 0.01},
    },
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("shapes", nargs="*", default=["2048x2048", "256x256x256"])
parser.add_argument("--only", default="", help="a part of the names of the cases to time")
parser.add_argument("--against", metavar="COMMIT")
parser.add_argument("--rounds", type=int, default=15, help="the turns that each case gets")
options = parser.parse_args()
cases = {BASE: {}, **{label: case for label, case in CASES.items() if options.only in label}}
columns = []
for text in options.shapes:
    shape = tuple(map(int, text.split("x")))
    field = {label: ("from_case", 2, {"shape": shape, **case}) for label, case in cases.items()}
    if options.against:
        with released(options.against) as old:
            pairs = {label: {"now": ours, "then": (*ours[:2], {**ours[2], **old})} for label, ours in field.items()}
            times = {label: side_by_side(pair, rounds=options.rounds) for label, pair in pairs.items()}
        columns.append({label: seconds["now"] / seconds["then"] for label, seconds in times.items()})
    else:
        seconds = side_by_side(field, rounds=options.rounds)
        columns.append({label: seconds[label] / seconds[BASE] for label in list(cases)[1:]})
print(f"| | {' | '.join(options.shapes)} |\n|{'---|' * (1 + len(columns))}")
for label in columns[0]:
    print(f"| {label} | {' | '.join(f'{ratios[label]:.2f}' for ratios in columns)} |")
