"""Whatever a model reads, a run gets its present value, in a later process and on every rank."""

import sys
from pathlib import Path

import pytest
from helpers import execute, on_ranks

from hpc_coarsen.backends.cpu.codegen.fingerprint import Fingerprint

PARTS = """
import enum, numba, numpy as np
RATE = {rate}
class Whole(enum.Enum):
    DECAY = RATE
@numba.vectorize(["float64(float64)"])
def scaled(p):
    return RATE * p
@numba.njit
def compiled(p):
    return RATE * p
COLUMN = np.full((3, 2), RATE)[:, 1]
LARGE = np.full(200_000, RATE)
"""

SCRIPT = """
import hpc_coarsen as hc
import package.parts
from package.parts import COLUMN, LARGE, Whole, compiled, scaled

forces = [
    lambda p: package.parts.RATE * p,  # which becomes a tree, where `float` keeps the others as Python
    lambda p: package.parts.RATE * float(p),
    lambda p: Whole.DECAY.value * float(p),
    lambda p: scaled(p),
    lambda p: compiled(p),
    lambda p: COLUMN[int(abs(p))] * p,
    lambda p: LARGE[int(1000 * abs(p))] * p,
]
case = hc.Case(grid={"shape": [8, 8]}, scheme={"name": "euler", "dt": 0.01})
for force in forces:
    potential = (lambda f: lambda p: p * f(p) / 2)(force)
    model = hc.Model(mobility=lambda k2: 1.0, linear=lambda k2: k2, potential=potential, force=force)
    with hc.Simulation(case, model=model, start=lambda x, y: 1) as simulation:
        mean = simulation.step().mean
        if simulation.comm.rank == 0:
            print(mean)
"""

COUNTING = """
from hpc_coarsen.backends.cpu.codegen.compiler import Compiler
compiled, compile_kernel = [], Compiler.__call__
Compiler.__call__ = lambda *given: compiled.append(given) or compile_kernel(*given)
"""


@pytest.mark.long
def test_a_changed_value_is_never_served_from_the_cache():
    Path("package").mkdir()
    for rate, ranks in ((1.0, 1), (2.0, 2), (2.0, 1)):
        Path("package/parts.py").write_text(PARTS.format(rate=rate))
        printed = execute(on_ranks(ranks, sys.executable, "-B", "-c", SCRIPT)).stdout
        assert list(map(float, printed.split())) == pytest.approx([1 - 0.01 * rate] * 7)


@pytest.mark.long
def test_other_values_of_the_parameters_need_no_compiling():
    script = """
import sys, hpc_coarsen as hc
model = {"name": "allen-cahn", "energy": f"{sys.argv[1]}*phi^2/2"}
case = hc.Case(model=model, grid={"shape": [8]}, initial={"expression": "1"}, scheme={"name": "euler", "dt": 1})
print(round(hc.Simulation(case).step().mean, 9), bool(compiled))
"""
    script = COUNTING + script
    cache = str(Path("cache").absolute())
    printed = [execute([sys.executable, "-c", script, rate], XDG_CACHE_HOME=cache).stdout for rate in (0.13, 0.17)]
    assert printed == ["0.87 True\n", "0.83 False\n"]


def test_a_constant_slice_does_not_defeat_the_cache():
    """Python 3.14 keeps one among a function's constants."""

    def taking(part):
        return Fingerprint(lambda values: values[part])

    assert not taking(slice(4)).pinned and taking(slice(4)).key == taking(slice(4)).key != taking(slice(4, None)).key


@pytest.mark.long
def test_a_warm_start_compiles_nothing_and_a_cold_one_needs_no_numba():
    script = """
import sys, hpc_coarsen as hc
hc.Simulation(hc.Case(grid={"shape": [8, 8]})).step().structure_factor()
print(bool(compiled), "numba" in sys.modules)
"""
    script = COUNTING + script
    cache = str(Path("cache").absolute())
    loaded = [execute([sys.executable, "-c", script], XDG_CACHE_HOME=cache).stdout for _ in range(2)]
    assert loaded == ["True False\n", "False False\n"]


def test_a_failed_write_leaves_nothing_in_the_cache():
    script = """
import resource
from hpc_coarsen.cache import keep
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
assert keep("key", bytes(100000)) == bytes(100000)
"""
    execute([sys.executable, "-B", "-c", script], XDG_CACHE_HOME=str(Path("cache").absolute()))
    assert list(Path("cache/hpc_coarsen").iterdir()) == []
