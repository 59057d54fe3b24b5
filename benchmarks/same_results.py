"""Whether a change has left the results alone: twenty fixed steps of every example, beside an earlier commit's.

    python benchmarks/same_results.py COMMIT

Start it without mpirun, in a git checkout. The boxes are made smaller. It fails if a field differs by
more than rounding, or if a step takes more transforms. The table names the examples that the commit refuses.
"""

import os
import pickle
import subprocess
import sys

import numpy as np
from small_examples import EXAMPLES, smaller
from workers import released

import hpc_coarsen as hc

STEPS, ROUNDING = 20, 1e-12


def fixed_step_settings(path):
    """Half the step that the example has come to after a while."""
    settings = {**smaller(path), "ensemble.members": 1}
    with hc.Simulation(hc.read_case(path, settings)) as simulation:
        scheme = simulation.case.scheme
        return {**settings, "scheme": {"name": scheme.name, "dt": scheme.dt or simulation.step(60).dt / 2}}


def result(path, settings):
    with hc.Simulation(hc.read_case(path, settings)) as simulation:
        before = simulation._solver.stepper.save()["transforms"]
        state = simulation.step(STEPS)
        transforms = simulation._solver.stepper.save()["transforms"] - before
        return np.array([state.local_field(name) for name in state.fields]), transforms / STEPS


def result_unless_refused(path, settings):
    try:
        return result(path, settings)
    except hc.InputError:
        return None


if sys.argv[1] == "--serve":
    pickle.dump([result_unless_refused(*task) for task in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)
    sys.exit()

environment = dict(os.environ)  # before MPI starts and adds to it
tasks = [(path, fixed_step_settings(path)) for path in EXAMPLES]
with released(sys.argv[1]) as old:
    command = [sys.executable, __file__, "--serve"]
    theirs = pickle.loads(subprocess.check_output(command, input=pickle.dumps(tasks), env=environment | old))
print("| Example | Largest difference | Transforms in a step, then and now |\n|---|---|---|")
is_same = True
for task, earlier in zip(tasks, theirs, strict=True):
    if earlier is None:
        print(f"| {task[0].stem} | refused by {sys.argv[1]} | |")
        continue
    (then, transforms_then), (now, transforms_now) = earlier, result(*task)
    difference = np.abs(now - then).max() / np.abs(then).max()
    is_same &= bool(difference < ROUNDING and transforms_now <= transforms_then)
    print(f"| {task[0].stem} | {difference:.0e} | {transforms_then:g}, {transforms_now:g} |")
sys.exit(not is_same)
