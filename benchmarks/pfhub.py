"""PFHub's benchmarks from the shipped case files, on one rank, beside published results.

    python benchmarks/pfhub.py [--plot FILE.png]

The uploads are those to PFHub (NIST and CHiMaD). The values for 8a are from the finite-difference Julia code at
github.com/joseam2/PF_Nucleation_Benchmark_Julia (arXiv:2210.16866).
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hpc_coarsen as hc

AREA = 200**2
OSTWALD = (1, 10, 20, 100, 1000)
PUBLISHED = {
    "1b": (
        (20, 100, 200, 500, 1000),
        {"MEMPHIS": (206.01, 128.07, 109.34, 90.58, 72.77), "MOOSE": (211.02, 130.75, 111.45, 91.34, 74.41)},
    ),
    "2a": (
        OSTWALD,
        {"MOOSE": (3485.6, 2067.6, 1302.6, 916.3, 647.1), "FEniCS": (3479.4, 2068.9, 1348.3, 990.7, 653.7)},
    ),
    "2b": (
        OSTWALD,
        {"MOOSE": (3495.6, 2211.2, 1411.9, 806.1, 576.5), "FEniCS": (3487.4, 2118.3, 1448.7, 867.0, 637.3)},
    ),
    "8a": ((0, 20, 40, 60, 80, 100), {"Julia": (0.008596, 0.008768, 0.009258, 0.010310, 0.012459, 0.016548)}),
}


def solve(name, directory, **overrides):
    """The run, and the quantity that PFHub compares."""
    case = hc.read_case(
        Path(__file__).parents[1] / f"examples/pfhub-{name}.toml", {"output.picture": False, **overrides}
    )
    run = hc.run(case, directory, quiet=True)
    return run, run.series["mean"] if name == "8a" else run.series.energy * AREA


def outside_the_span(name, curve):
    """At each published time, as a share of the nearer value."""
    times, published = PUBLISHED[name]
    ours, theirs = curve.sel(time=list(times)).values, np.array(list(published.values()))
    return ours / ours.clip(theirs.min(axis=0), theirs.max(axis=0)) - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plot")
    options = parser.parse_args()
    figure = Figure(figsize=(13, 3.2), layout="constrained")
    print("| Benchmark | Steps | Seconds | Outside the published span, by time |\n|---|---|---|---|")
    for axes, (name, (times, published)) in zip(figure.subplots(1, 4), PUBLISHED.items(), strict=True):
        with tempfile.TemporaryDirectory() as folder:
            run, curve = solve(name, folder)
        gaps = ", ".join(f"{t}: {gap:+.1%}" for t, gap in zip(times, outside_the_span(name, curve), strict=True))
        print(f"| {name} | {run.info['steps']:,} | {run.info['timings']['total']:.1f} | {gaps} |", flush=True)
        shown = curve.sel(time=slice(0 if name == "8a" else 0.5, None))
        axes.plot(shown.time, shown, "k-", label="hpc_coarsen")
        for (code, values), marker in zip(published.items(), "os", strict=False):
            axes.plot(times, values, marker, fillstyle="none", label=code)
        axes.set(title=f"PFHub {name}", xlabel="t", ylabel="solid fraction" if name == "8a" else "F")
        axes.set_xscale("linear" if name == "8a" else "log")
        axes.legend(frameon=False)
    if options.plot:
        figure.savefig(options.plot, dpi=90)


if __name__ == "__main__":
    main()
