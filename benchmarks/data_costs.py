"""What data and solved fields cost: a bdf2 step on two ranks, over the same step without them.

    python benchmarks/data_costs.py [SHAPE...]

Start it without mpirun. Each is compared with the plain step, and with its nearest neighbour among the equations that
need no data: the same term with a function of x in place of the map, or with its kernel in `linear`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from workers import side_by_side

WELL = "(phi^2 - 1)^2/4"


def models(folder, shape):
    np.save(folder / "map.npy", np.random.default_rng(0).uniform(-1, 1, shape))
    phi = np.linspace(-2, 2, 101)
    np.savetxt(folder / "well.csv", np.column_stack([phi, (phi**2 - 1) ** 2 / 4]))
    poisson = {"phi": {}, "V": {"solve": "lap(V) + phi - mean(phi)"}}
    return {
        "plain": {},
        "linear": {"energy": WELL, "linear": "0.05/k2"},
        "Poisson": {"energy": f"{WELL} + 0.05*phi*V", "fields": poisson},
        "function of x": {"energy": f"{WELL} + 0.1*x/lx*phi"},
        "map": {"energy": f"{WELL} + 0.1*b*phi", "parameters": {"b": {"file": str(folder / "map.npy")}}},
        "table": {"energy": "g", "parameters": {"g": {"table": str(folder / "well.csv"), "of": "phi"}}},
    }


if __name__ == "__main__":
    for text in sys.argv[1:] or ["2048x2048", "256x256x256"]:
        shape = tuple(map(int, text.split("x")))
        with tempfile.TemporaryDirectory() as folder:
            cases = models(Path(folder), shape)
            field = {name: ("from_case", 2, {"shape": shape, "model": model}) for name, model in cases.items()}
            seconds = side_by_side(field, rounds=7)
        print(text, *(f"{name}: {each / seconds['plain']:.2f}" for name, each in seconds.items()), sep="  ")
