"""Writing a tree as text."""

from __future__ import annotations

from hpc_coarsen.formulas.tree import COMPARISONS, Tree

_BINDING = {**dict.fromkeys(COMPARISONS, 0), "+": 1, "-": 1, "negative": 2, "*": 2, "/": 2, "%": 2, "^": 3}


def text_of(tree: Tree, least: int = 0) -> str:
    """In brackets, if it binds less tightly than `least`."""
    if isinstance(tree, str):
        return tree
    if not isinstance(tree, tuple):
        return f"({tree:.6g})" if tree < 0 and least > 2 else f"{tree:.6g}"
    operation, *operands = tree
    if operation not in _BINDING:
        return f"{operation}({', '.join(map(text_of, operands))})"
    binding = _BINDING[operation]
    if operation == "negative":
        text = "-" + text_of(operands[0], binding)
    else:
        first = text_of(operands[0], binding + (binding in (0, 3)))
        rest = [text_of(each, binding + (operation != "+")) for each in operands[1:]]
        text = (f" {operation} " if binding < 2 else operation).join([first, *rest])
        text = text.replace("+ -", "- ").replace("- -", "+ ")
    return f"({text})" if binding < least else text
