"""Writing out the vectors of an expression, such as grad(phi) and [1, 0], as a tree for each component."""

from __future__ import annotations

from hpc_coarsen.errors import InputError
from hpc_coarsen.formulas.tree import CONVOLVE, DERIVATIVES, FLUX, Tree, apply, by_identity

_LINEAR = ("negative", "mean", *DERIVATIVES)  # these act on each component
_LINEAR_IN = {"/": [0], CONVOLVE: [1]}  # and these, if the vector is this operand


def components(tree: Tree, dimension: int) -> Tree | list[Tree]:
    """A tree with no vectors in it, or if its value is a vector, a list of such trees."""

    def vector(value: Tree | list[Tree], use: str) -> list[Tree]:
        if value == 0:  # as 0 * grad(phi) has become
            return [0.0] * dimension
        if not isinstance(value, list):
            raise InputError(f"{use} needs a vector, such as grad(phi) or [1, 0], and was given a scalar")
        return value

    @by_identity
    def written_out(part: Tree) -> Tree | list[Tree]:
        if not isinstance(part, tuple):
            return part
        name = part[0]
        operands = [written_out(each) for each in part[1:]]
        vectors = [place for place, each in enumerate(operands) if isinstance(each, list)]
        if name == "div":
            return apply("+", 0.0, *map(apply, DERIVATIVES, [(FLUX, each) for each in vector(operands[0], name)]))
        if name == "dot":
            pairs = zip(*(vector(each, name) for each in operands), strict=True)
            return apply("+", 0.0, *(apply("^", a, 2.0) if a == b else apply("*", a, b) for a, b in pairs))
        if not vectors:
            return _of_scalars(part, operands, dimension)
        if name in ("+", "-") or (name == "where" and vectors[0] > 0):
            first = int(name == "where")
            operands[first:] = [vector(each, "adding to a vector" if not first else name) for each in operands[first:]]
        elif not (name in _LINEAR or (name == "*" and len(vectors) == 1) or vectors == _LINEAR_IN.get(name)):
            raise _not_for_vectors(name)
        return [
            apply(name, *(each[axis] if isinstance(each, list) else each for each in operands))
            for axis in range(dimension)
        ]

    return written_out(tree)


def _of_scalars(part: tuple, operands: list[Tree], dimension: int) -> Tree | list[Tree]:
    if part[0] == "grad":
        return [apply(name, *operands) for name in DERIVATIVES[:dimension]]
    if part[0] != "vector":
        return part if all(a is b for a, b in zip(operands, part[1:], strict=True)) else apply(part[0], *operands)
    if len(operands) != dimension:
        hint = "; brackets that only group should be round" if len(operands) == 1 else ""
        raise InputError(f"a vector in [ ] needs {dimension} components on this grid, not {len(operands)}{hint}")
    return operands


def _not_for_vectors(name: str) -> InputError:
    if name in ("*", "^", "abs"):
        return InputError("a product of vectors is written as dot(v, w), and the length of one as sqrt(dot(v, v))")
    if name == "vector":
        return InputError("a vector can't hold another; brackets that only group should be round")
    return InputError(f"{name} can't take a vector; dot([1, 0], v) gives one of its components")
