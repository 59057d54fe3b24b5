"""The Gibbs energy of a substitutional phase from a TDB file, as the text of an expression. It needs pycalphad."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpc_coarsen.case.text import open_text
from hpc_coarsen.errors import InputError, suggestion

TEMPERATURE = "T"
PRESSURE = 101325.0  # in pascals
VACANCY = "VA"
_JOINS = {"Add": "+", "Mul": "*", "Pow": "^", "And": " and ", "Or": " or ", "LessThan": "<=", "StrictLessThan": "<"}
_CONSTANTS = {"BooleanTrue": "1", "BooleanFalse": "0", "Infinity": "1e300", "NegativeInfinity": "(-1e300)"}


def fraction_name(element: str) -> str:
    """The name of an element's mole fraction in the text."""
    return f"X_{element.upper()}"


def gibbs_energy(path: Path, phase: str, elements: Sequence[str], balance: str | None) -> str:
    """The energy in J for a mole of atoms, in the TEMPERATURE and the `fraction_name` of each of some elements. The
    `balance` makes up the rest, and need not be given if the phase has just one other element.
    """
    try:
        import pycalphad
    except ImportError:
        raise InputError('a TDB file needs pycalphad; install it with: pip install "hpc-coarsen[calphad]"') from None
    try:
        with open_text(path) as file, warnings.catch_warnings(action="ignore"):
            database = pycalphad.Database.from_string(file.read(), fmt="tdb")
    except Exception as error:  # its parser has no one kind of error
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise InputError(f"can't read {path}: {cause:.300}") from None
    if (phase := phase.upper()) not in database.phases:
        raise InputError(f"{path} has no phase {phase}; {suggestion(phase, sorted(database.phases) or ['none'])}")

    elements = [each.upper() for each in elements]
    known = sorted({each.name for site in database.phases[phase].constituents for each in site} - {VACANCY})
    balance = _balance(phase, known, elements, balance and balance.upper())
    fractions = {each: fraction_name(each) for each in elements}
    fractions[balance] = f"(1 - {' - '.join(fractions.values())})"
    try:
        with warnings.catch_warnings(action="ignore"):
            model = pycalphad.Model(database, [*fractions, *{VACANCY} & database.elements], phase)
    except Exception as error:
        raise InputError(f"pycalphad can't model {phase} of {path} with {', '.join(fractions)}: {error}") from None

    sites = [sorted(each.name for each in site) for site in model.constituents]
    if [site for site in sites if site != [VACANCY]] != [sorted(fractions)]:
        raise InputError(
            f"{phase} is not substitutional, as its sublattices hold {' : '.join(map(','.join, sites))}. All its "
            "elements must mix on one sublattice, and any other must be vacant"
        )
    meanings = {str(each): fractions.get(each.species.name, "1") for each in model.site_fractions}
    return _text(model.GM, {**meanings, "T": TEMPERATURE, "P": repr(PRESSURE)}, path)


def _balance(phase: str, known: list[str], elements: list[str], given: str | None) -> str:
    for element in [*elements, *filter(None, [given])]:
        if element not in known:
            raise InputError(f"{phase} holds no {element}; its elements are {', '.join(known)}")
    others = [each for each in known if each not in elements]
    if given in elements or not others:
        raise InputError("composition must leave out one element, which makes up the rest")
    if given is None and len(others) > 1:
        raise InputError(f'say which of {", ".join(others)} makes up the rest, as with balance = "{others[0]}"')
    return given or others[0]


def _text(expression: Any, meanings: dict[str, str], path: Path) -> str:
    """One of SymEngine's expressions in our own syntax."""
    kind = type(expression).__name__
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if not expression.free_symbols and not expression.is_Boolean and kind != "Piecewise":
        return f"({float(expression)!r})"
    if expression.is_Symbol:
        if str(expression) not in meanings:
            raise InputError(f"{path} uses {expression}, which it does not define")
        return meanings[str(expression)]
    if kind == "Piecewise":
        return _branches(list(zip(expression.args[::2], expression.args[1::2], strict=True)), meanings, path)
    operands = [_text(each, meanings, path) for each in expression.args]
    if kind == "Pow" and type(expression.args[0]).__name__ == "Exp1":
        return f"exp({operands[1]})"
    if kind in _JOINS:
        return f"({_JOINS[kind].join(operands if kind == 'Pow' or '<' in _JOINS[kind] else sorted(operands))})"
    return f"{kind.lower()}({', '.join(operands)})"


def _branches(pieces: list[tuple[Any, Any]], meanings: dict[str, str], path: Path) -> str:
    if not pieces:
        return "0"
    (value, condition), *others = pieces
    # pycalphad hides the edge of y log y behind a constant. Here it must stay, as it keeps y above 0.
    is_guard = type(condition).__name__ == "StrictLessThan" and type(condition.args[1]).__name__ == "SiteFraction"
    if is_guard or type(condition).__name__ == "BooleanTrue":
        return _text(value, meanings, path)
    otherwise = _branches(others, meanings, path)
    return f"where({_text(condition, meanings, path)}, {_text(value, meanings, path)}, {otherwise})"
