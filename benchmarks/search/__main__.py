"""Draw problems at random, and give the distribution of the errors at default settings.

python -m benchmarks.search [--first SEED] [--count N] [--precision double]

The seeds from 1000000 on draw problems with derivatives, those from 2000000 with a flow, those from 3000000 with a
strain, and those from 4000000 with pulses or conditions at walls.
"""

import argparse

from benchmarks.search import draws, judge

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--precision", nargs="+", choices=judge.PRECISIONS, default=judge.PRECISIONS)
    options = parser.parse_args()
    verdicts = judge.judge_all(range(options.first, options.first + options.count), options.precision)
    print(judge.table(verdicts))
    wrong = [each for each in verdicts if each.is_wrong]
    for each in (each for each in verdicts if each.is_wrong or each.has_stopped):
        print(f"\n{each}\n{draws.draw(each.seed)}")
    raise SystemExit(bool(wrong))
