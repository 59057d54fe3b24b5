"""Whole commands on two ranks, from the launch to the picture, beside those of earlier commits.

    python benchmarks/commands.py COMMIT... [--only NAME...]

Each runs at default settings, with its kernels cached. The commits take turns, and each gets the median of its own.
"""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from workers import launch, released, with_bytecode

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
CASES = {
    "a quench on 96²": ("critical-quench", "grid.shape=[96,96]", "stop.time=1e5"),
    "a quench on 512²": ("critical-quench", "grid.shape=[512,512]", "stop.time=1e4"),
    "a quench on 64³": ("critical-quench", "grid.shape=[64,64,64]", "stop.time=1e3"),
    "a quench on 128³": ("critical-quench", "grid.shape=[128,128,128]", "stop.time=300"),
    "flow": ("viscous-growth", "grid.shape=[192,192]", "stop.time=200"),
    "strain": ("superalloy", "grid.shape=[128,128]"),
    "grains": ("grain-growth", "grid.shape=[128,128]", "initial.grains=94", "stop.time=100"),
}


def seconds_of(case, environment):
    example, *settings = case
    options = [part for setting in settings for part in ("--set", setting)]
    command = launch(2, "-m", "hpc_coarsen", EXAMPLES / f"{example}.toml", *options, "-o", "run")
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run(
            command, cwd=folder, env=with_bytecode(os.environ) | environment, check=True, capture_output=True
        )
        return time.perf_counter() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commits", nargs="*")
    parser.add_argument("--only", nargs="+", default=list(CASES))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    ratios = {commit: [] for commit in options.commits}
    with ExitStack() as stack:
        environments = {"ours": {}} | {commit: stack.enter_context(released(commit)) for commit in options.commits}
        for name in options.only:
            turns = [
                [seconds_of(CASES[name], each) for each in environments.values()] for _ in range(1 + options.rounds)
            ]
            ours, *others = map(statistics.median, zip(*turns[1:], strict=True))  # the first turn compiles
            for commit, seconds in zip(ratios, others, strict=True):
                ratios[commit].append(seconds / ours)
            print(f"| {name} | {ours:.1f} s |", *(f"{each[-1]:.2f} |" for each in ratios.values()), flush=True)
    print("| Geometric mean | |", *(f"{statistics.geometric_mean(each):.2f} |" for each in ratios.values()))
