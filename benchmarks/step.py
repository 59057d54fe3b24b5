"""The time of a step beside the peers' and the bare transforms', and then the time to a solution of equal error.

    python benchmarks/step.py [SHAPE...] [--ours] [--no-solution]

Start it without mpirun: it starts its own ranks.
"""

import argparse
import subprocess
from pathlib import Path

from workers import launch, side_by_side

HERE = Path(__file__).parent
OURS = "hpc_coarsen, eyre"
COPOLYMER = {"file": str(HERE.parent / "examples/ohta_kawasaki.py"), "name": "ohta_kawasaki"}


def contenders(shape, ours_only):
    if max(shape) <= 256 and len(shape) == 2:
        return {
            OURS: ("ours", 1, {}),
            "the same, bdf2": ("ours", 1, {"scheme": "bdf2"}),
            "plain NumPy": ("plain_numpy", 1, {}),
        }
    variants = {
        OURS: ("ours", 2, {}),
        "the same, bdf2": ("ours", 2, {"scheme": "bdf2"}),
        "the same, single precision": ("ours", 2, {"precision": "single"}),
        "the same, one rank": ("ours", 1, {}),
        "the same, two one-rank runs at once": ("ours", 2, {"apart": True}),
        "the same, Ohta-Kawasaki from a file": ("ours", 2, COPOLYMER),
        **({"the same, 1x2 pencils": ("ours", 2, {"process_grid": (1, 2)})} if len(shape) == 3 else {}),
        "the memory traffic of eyre": ("memory_traffic", 2, {"scheme": "eyre"}),
        "the memory traffic of bdf2": ("memory_traffic", 2, {"scheme": "bdf2"}),
        "bare transforms, ducc0, one core": ("bare_ducc0", 1, {}),
        "bare transforms, FFTW, one core": ("bare_fftw", 1, {}),
    }
    peers = {
        "plain mpi4py-fft script": ("plain_mpi4py_fft", 2, {}),
        "exponax, order 1": ("exponax", 1, {}),
        "py-pde, Euler": ("py_pde", 1, {}),
    }
    return variants if ours_only else {**variants, **peers}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shapes", nargs="*", default=["128x128", "2048x2048", "4096x4096", "256x256x256"])
    parser.add_argument("--ours", action="store_true", help="leave out the peers")
    parser.add_argument("--no-solution", action="store_true", help="time steps only")
    options = parser.parse_args()
    for text in options.shapes:
        shape = tuple(map(int, text.split("x")))
        field = {
            label: (f, ranks, {"shape": shape, **k}) for label, (f, ranks, k) in contenders(shape, options.ours).items()
        }
        seconds = side_by_side(field)
        if bare := [value for label, value in seconds.items() if label.startswith("bare")]:
            seconds["the faster of the bare transforms, halved"] = min(bare) / 2
        print(f"\n| {text} | ms per step | relative to ours |\n|---|---|---|")
        for label, value in seconds.items():
            print(f"| {label} | {1000 * value:.4g} | {value / seconds[OURS]:.2f} |", flush=True)
    if not (options.ours or options.no_solution):
        subprocess.run(launch(1, HERE / "solution.py"), check=True)


if __name__ == "__main__":
    main()
