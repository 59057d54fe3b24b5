"""Numbers and axis labels, as a journal prints them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hpc_coarsen.analysis.reader import RunReader

CLOCK_SYMBOL = {"time": "t", "tau": "τ"}
RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SCIENTIFIC = re.compile(r"(?<![\w./])(\d(?:\.\d+)?)e([-+]\d\d+)(?![\w/])")

# By kind: the unit in a model whose own scales are all 1, and in any other.
_UNITS = {
    "time": ("t₀", "case's time unit"),
    "length": ("ℓ", "case's length unit"),
    "wavenumber": ("1/ℓ", "1 / case's length unit"),
    "energy": ("e₀", "case's energy / volume"),
    "structure": ("ℓᵈ", "case's φ² × volume"),
}


def number(value: float, digits: int = 4) -> str:
    """A number to so many digits, with any power of ten written out."""
    return typeset(f"{value:.{digits}g}")


def symbol(field: str) -> str:
    """A field's name as a label shows it."""
    return "φ" if field == "phi" else field


def typeset(text: str) -> str:
    """Text with its powers of ten written out: 2e+04 becomes 2 × 10⁴."""

    def power(match: re.Match[str]) -> str:
        return f"{match[1]} × " * (match[1] != "1") + "10" + str(int(match[2])).translate(RAISED)

    return _SCIENTIFIC.sub(power, text)


def with_unit(symbol: str, kind: str, runs: Sequence[RunReader]) -> str:
    """An axis label for a kind of quantity, such as "time", with the unit that these runs have for it."""
    scaled, other = _UNITS[kind]
    dimensions = {run.grid.dimension for run in runs}
    if len(dimensions) == 1:
        scaled = scaled.replace("ᵈ", str(*dimensions).translate(RAISED))
    return f"{symbol}  [{scaled if all(run.is_dimensionless for run in runs) else other}]"
