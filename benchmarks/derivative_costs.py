"""What terms with derivatives cost: a bdf2 step on two ranks, over the plain Cahn-Hilliard step.

    python benchmarks/derivative_costs.py [SHAPE...]

Start it without mpirun. Each cell has the whole step, and then its pointwise loops alone, with no transforms. The plain
step has two transforms, so at its rate n of them cost n/2.
"""

import sys

from workers import side_by_side

import hpc_coarsen as hc
from hpc_coarsen.planning.program import program_of

WELL, STEEPNESS = "(phi^2 - 1)^2/4", "dot(grad(phi), grad(phi))"
LIQUIDS = {"a": {"mobility": {"a": 2, "b": -1}}, "b": {"mobility": {"a": -1, "b": 2}}}


def cases(dimension):
    fourth_powers = " + ".join(f"d{axis}(phi)^4" for axis in "xyz"[:dimension])
    width = (
        "1 + 0.05*cos(4*atan2(dy(phi), dx(phi)))" if dimension == 2 else f"0.88 + 0.16*({fourth_powers})/{STEEPNESS}^2"
    )
    gradients = "dot(grad(a), grad(a)) + dot(grad(a), grad(b)) + dot(grad(b), grad(b))"
    return {
        "The gradient energy typed out": {"energy": f"{WELL} + {STEEPNESS}/2"},
        "A mobility by axis": {"mobility": [2, 0.5, 1][:dimension]},
        "Two fields, with matrices of kappa and mobility": {
            "energy": f"(a^2 - 1)^2/4 + (b^2 - 1)^2/4 + {gradients}",
            "fields": LIQUIDS,
        },
        "A fixed volume, by `mean`": {"name": "allen-cahn", "source": "mean(phi^3 - phi)"},
        "Advection along x": {"source": "-dx(phi)/10"},
        "A flux that depends on μ": {"flux": {"x_low": "-mu(phi)/10"}},
        "kappa(φ)": {"energy": f"{WELL} + (1 + phi^2)*{STEEPNESS}/2"},
        "Anisotropy": {"energy": f"{WELL} + ({width})^2*{STEEPNESS}/2"},
        "Active model B+": {"source": f"lap({STEEPNESS})/4 - div(lap(phi)*grad(phi))/4"},
    }


rows = {}
shapes = sys.argv[1:] or ["2048x2048", "256x256x256"]
for text in shapes:
    shape = tuple(map(int, text.split("x")))
    for label, model in cases(len(shape)).items():
        case = {"shape": shape, "model": model, **({"boundary": "no-flux"} if "flux" in model else {})}
        field = {"plain": ("from_case", 2, {"shape": shape}), "step": ("from_case", 2, case)}
        seconds = side_by_side({**field, "loops": ("pointwise_loops", 2, case)})
        grid = {"shape": shape, "boundary": case.get("boundary", "periodic")}
        transforms = program_of(hc.Case(model=model, grid=grid)).transforms
        ratios = (f"{seconds[each] / seconds['plain']:.2f}" for each in ("step", "loops"))
        rows.setdefault(label, []).append(f"{transforms} | {', '.join(ratios)}")
print(f"| | {' | '.join(f'Transforms | {each}' for each in shapes)} |\n{'|---' * (1 + 2 * len(shapes))}|")
for label, cells in rows.items():
    print(f"| {label} | {' | '.join(cells)} |")
