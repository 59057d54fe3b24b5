"""A step's speed over that of release 0.2.0, on two ranks.

    python benchmarks/against_release.py [SHAPE...] [--variants] [--rounds N]

Start it without mpirun, in a git checkout. Where the processor has AVX-512, the step is compiled for AVX2 as well.
--variants times FFTW and the other ways to exchange instead, each over the default. The pretend nodes need
what scripts/pretend-nodes.sh needs.
"""

import argparse

from workers import released, side_by_side

from hpc_coarsen.backends.cpu.codegen.processor import vector_bits

SHAPES = ["256x256", "2048x2048", "4096x4096", "256x256x256", "3000x3000", "240x240x240", "2039x2039"]
NODES = {"NODES": "1,1"}


def speed_ups(case, old, rounds):
    widths = {f"{bits} bits": {"HPC_COARSEN_VECTOR_BITS": str(bits)} for bits in (512, 256) if bits <= vector_bits()}
    field = {"old": old, **(widths or {"128 bits": {}})}
    seconds = side_by_side({label: ("ours", 2, {**case, **more}) for label, more in field.items()}, rounds)
    then = seconds.pop("old")
    return {"0.2.0, ms": 1000 * then, **{label: then / now for label, now in seconds.items()}}


def variants(case, old, rounds):
    field = {
        "default": (2, {}),
        "one rank": (1, {}),
        "messages": (2, {"HPC_COARSEN_SHARED_MEMORY": "0"}),
        "fftw": (2, {"HPC_COARSEN_FFT": "fftw"}),
        "two nodes": (2, NODES),
        "0.2.0 on two nodes": (2, {**NODES, **old}),
    }
    seconds = side_by_side({label: ("ours", n, {**case, **more}) for label, (n, more) in field.items()}, rounds)
    default = seconds.pop("default")
    return {"default, ms": 1000 * default, **{label: each / default for label, each in seconds.items()}}


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("shapes", nargs="*", default=SHAPES)
parser.add_argument("--variants", action="store_true")
parser.add_argument("--rounds", type=int, default=15, help="the turns that each contender gets")
options, has_header = parser.parse_args(), False
with released("cea1d85") as old:
    for text in options.shapes:
        for scheme in ("bdf2", "eyre"):
            case = {"shape": tuple(map(int, text.split("x"))), "scheme": scheme}
            row = (variants if options.variants else speed_ups)(case, old, options.rounds)
            if not has_header:
                has_header = not print(f"| | {' | '.join(row)} |\n|{'---|' * (1 + len(row))}")
            print(f"| {text}, {scheme} | {' | '.join(f'{each:.3g}' for each in row.values())} |", flush=True)
