"""A step beside the first release's, with each engine, on one rank, and with messages in place of shared memory.

    python benchmarks/against_release.py [SHAPE...]

Start it without mpirun, in a git checkout. MKL is timed if it is installed, or if MKLROOT is set.
"""

import sys

from workers import RELEASED, released, side_by_side

from hpc_coarsen.spectral.transforms.fft.libraries import installed

FFTW = {"HPC_COARSEN_FFT": "fftw"}

with released() as old:
    columns = {
        RELEASED: (2, old),
        "one rank": (1, FFTW),
        "messages": (2, {**FFTW, "HPC_COARSEN_SHARED_MEMORY": "0"}),
        **({"MKL": (2, {"HPC_COARSEN_FFT": "mkl"})} if "mkl" in installed() else {}),
    }
    print(f"| Time over ours | ours, ms | {' | '.join(columns)} |\n|{'---|' * (2 + len(columns))}")
    for text in sys.argv[1:] or ["256x256", "2048x2048", "4096x4096", "256x256x256"]:
        for scheme in ("eyre", "bdf2"):
            case = {"shape": tuple(map(int, text.split("x"))), "scheme": scheme}
            field = {"ours": (2, FFTW), **columns}
            seconds = side_by_side({label: ("ours", n, {**case, **more}) for label, (n, more) in field.items()})
            ratios = " | ".join(f"{seconds[label] / seconds['ours']:.2f}" for label in columns)
            print(f"| {text}, {scheme} | {1000 * seconds['ours']:.3g} | {ratios} |", flush=True)
