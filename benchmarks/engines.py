"""A step's time with FFTW and with the other ways to exchange, over the default's, on two ranks.

    python benchmarks/engines.py [SHAPE...]

Start it without mpirun. The pretend nodes need what scripts/pretend-nodes.sh needs.
"""

import sys

from workers import side_by_side

VARIANTS = {
    "default": {},
    "FFTW": {"HPC_COARSEN_FFT": "fftw"},
    "messages": {"HPC_COARSEN_SHARED_MEMORY": "0"},
    "two nodes": {"NODES": "1,1"},
}

for text in sys.argv[1:] or ["2048x2048", "256x256x256"]:
    shape = tuple(map(int, text.split("x")))
    seconds = side_by_side(
        {label: ("ours", 2, {"shape": shape, "scheme": "bdf2", **more}) for label, more in VARIANTS.items()}
    )
    default = seconds.pop("default")
    print(text, *(f"{label}: {each / default:.2f}" for label, each in seconds.items()), sep="  ", flush=True)
