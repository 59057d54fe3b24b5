"""What a tolerance, or single precision, buys: errors from the quench onward against a converged run, on one rank.

python benchmarks/tolerance.py
"""

import numpy as np

import hpc_coarsen as hc
from hpc_coarsen.analysis.fits.comparison import structure_error

PROBLEMS = {
    "Cahn-Hilliard, 256², to t = 10⁴": ("cahn-hilliard", [256, 256], 0.0, 1e4),
    "the same at mean 0.4": ("cahn-hilliard", [256, 256], 0.4, 1e4),
    "Cahn-Hilliard, 48³, to t = 300": ("cahn-hilliard", [48, 48, 48], 0.0, 300),
    "Allen-Cahn, 256², to t = 500": ("allen-cahn", [256, 256], 0.0, 500),
}
SETTINGS = [(3e-3, "double"), (1e-3, "double"), (3e-4, "double"), (1e-4, "double"), (3e-4, "single")]


def solve(model, shape, mean, end, tolerance, precision="double"):
    case = hc.Case(
        model={"name": model},
        grid={"shape": shape, "precision": precision, "refine": False},
        initial={"mean": mean},
        scheme={"tolerance": tolerance},
    )
    with hc.Simulation(case) as simulation:
        energies = [(state := simulation.advance_to(time)).energy for time in np.geomspace(0.01, end, 121)]
        factor = state.structure_factor()
        return state.step, np.array(energies), factor, state.local_field()


def main():
    print("| Problem | Tolerance | Steps | Worst error of E(t) | S(k) at the end | Field at the end |")
    print("|---|---|---|---|---|---|")
    for name, problem in PROBLEMS.items():
        _, energies, factor, field = solve(*problem, 1e-5)
        for tolerance, precision in SETTINGS:
            steps, our_energies, our_factor, our_field = solve(*problem, tolerance, precision)
            errors = (
                f"{np.abs(our_energies / energies - 1).max():.3%}",
                f"{structure_error(our_factor.S, factor.S, factor.modes):.2%}",
                f"{np.sqrt(np.mean((our_field - field) ** 2)):.2g}",
            )
            label = f"{tolerance:g}" + (", single" if precision == "single" else "")
            print(f"| {name} | {label} | {steps:,} | {' | '.join(errors)} |", flush=True)


if __name__ == "__main__":
    main()
