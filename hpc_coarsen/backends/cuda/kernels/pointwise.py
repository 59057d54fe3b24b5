"""Writing a stage's assignments at one item of a tile, or of the stored modes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from hpc_coarsen.backends.cuda.devices.device import Buffer
from hpc_coarsen.backends.cuda.kernels.arithmetic import write_trees
from hpc_coarsen.backends.cuda.kernels.source import KernelSource
from hpc_coarsen.backends.cuda.kernels.spaces import ModeSpace, Space
from hpc_coarsen.backends.normals import noise_key
from hpc_coarsen.backends.scalars import Scalars
from hpc_coarsen.formulas.tree import Tree, Variable, substitute, variables_in
from hpc_coarsen.program import graph
from hpc_coarsen.program.graph import AxisValues, GridValues, InTransit, Noise, NyquistModes, Spectrum, StoredState

ARRAYS = InTransit | Spectrum | NyquistModes | GridValues


class Bindings(NamedTuple):
    """What a stage's variables mean. The numbers and the states are looked up at each launch."""

    space: Space
    scalars: Scalars
    state: Callable[[StoredState], Buffer]
    seeds: Sequence[int]
    points: int  # in the whole grid


class Pointwise:
    """The writer of the work at one item, once the kernel has found out where that is.

    Call `load`, and then `evaluate`, which opens a loop over the item's two parts. `in_transit` has the expression for
    each array in transit that is read.
    """

    def __init__(self, source: KernelSource, bindings: Bindings, trees: Sequence[Tree]) -> None:
        self._source = source
        self._bindings = bindings
        self._trees = substitute(list(trees), bindings.space.definitions)
        self._loaded: dict[Variable, str] = {}

    def load(self, in_transit: Mapping[Variable, str]) -> None:
        """Read both parts of each array. That is done first, so that the reads are all under way together."""
        space = self._bindings.space
        arrays = [each for each in variables_in(*self._trees) if isinstance(each, ARRAYS)]
        if isinstance(space, ModeSpace) and any(isinstance(each, NyquistModes) for each in arrays):
            space.find_nyquist(self._source)
        for variable in arrays:
            if isinstance(variable, InTransit):
                value = in_transit[variable]
            else:
                value = space.load(variable, self._pointer("const Complex*", "read", variable))
            self._loaded[variable] = f"old{len(self._loaded)}"
            self._source.add(f"const Complex {self._loaded[variable]} = {value};")

    def evaluate(self) -> list[str]:
        """Open the loop over `part`, and return the expression for each tree's value. The caller closes the loop."""
        self._source.add("#pragma unroll", "for (unsigned part = 0; part < 2; part++) {")
        self._bindings.space.begin_part(self._source)
        return write_trees(self._source, self._trees, self._value_of)

    def store(self, variable: Variable, value: str) -> None:
        """Set the item of a stored array."""
        self._source.add(self._bindings.space.store(variable, self._pointer("Complex*", "written", variable), value))

    def _pointer(self, kind: str, name: str, variable: Variable) -> str:
        if isinstance(variable, StoredState):
            return self._source.parameter(kind, name, partial(self._bindings.state, variable))
        return self._source.parameter(kind, name, self._bindings.space.array(variable))

    def _value_of(self, variable: Variable) -> str:
        source = self._source
        space, scalars, _, seeds, points = self._bindings
        if variable in self._loaded:
            return f"{self._loaded[variable]}[part]"
        if isinstance(variable, AxisValues):
            return space.along_axis(source, variable)
        if isinstance(variable, Noise):
            draw = space.noise(source)
            key = source.parameter("Index", "key", noise_key(variable, seeds))
            step = source.parameter("Index", "step", lambda: int(scalars[graph.STEP]))
            return f"{draw(key, step)} + {draw(key, f'{step} + 1')}"
        if variable == graph.NORMALISATION:
            return source.parameter("double", "normalisation", 1 / points)
        return source.parameter("double", "scalar", scalars.cells[variable].item)
