"""The time of an eyre step against the size of the grid, on one rank and on two.

    python benchmarks/sizes.py [SHAPE...]

All sizes are timed side by side, so they must fit in memory together: the default needs 20 GB.
"""

import math
import sys

from workers import side_by_side

SQUARES = [f"{n}x{n}" for n in (256, 1024, 2048, 4096, 8192, 16384)]
CUBES = [f"{n}x{n}x{n}" for n in (64, 128, 256, 512)]

for texts in [sys.argv[1:]] if sys.argv[1:] else [SQUARES, CUBES]:
    shapes = {text: tuple(map(int, text.split("x"))) for text in texts}
    field = {(text, ranks): ("ours", ranks, {"shape": shape}) for text, shape in shapes.items() for ranks in (1, 2)}
    seconds = side_by_side(field, rounds=3)
    print("\n| Grid | ms, one rank | ms, two ranks | Speed-up | ns / (N log₂ N), two ranks |\n|---|---|---|---|---|")
    for text, shape in shapes.items():
        one, two, points = seconds[text, 1], seconds[text, 2], math.prod(shape)
        work = 1e9 * two / (points * math.log2(points))
        print(f"| {text} | {1e3 * one:.4g} | {1e3 * two:.4g} | {one / two:.2f} | {work:.2f} |")
