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
    "volume": ("ℓᵈ", "case's units"),
    "volume rate": ("ℓᵈ/t₀", "case's units"),
    "cube rate": ("ℓ³/t₀", "case's units"),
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
        return (f"{match[1]} × " if match[1] != "1" else "") + "10" + str(int(match[2])).translate(RAISED)

    return _SCIENTIFIC.sub(power, text)


def listed(run: RunReader) -> str:
    """All of a run's fields in a few words, such as "c and eta1 to eta4"."""
    *others, last = (named(run, name) for name in dict.fromkeys(map(run.case.model.table_name, run.fields)))
    return f"{', '.join(others)} and {last}" if others else last


def named(run: RunReader, name: str) -> str:
    """A field's or a quantity's name as a label shows it. A counted field's gives its first and last member."""
    return " to ".join(dict.fromkeys([members[0], members[-1]])) if (members := run.counted.get(name)) else symbol(name)


def literal(text: str) -> str:
    """A user's text as a label. Matplotlib reads $ as mathematics, and hides a label that starts with _."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def own_unit(run: RunReader, kind: str) -> str | None:
    """The unit of a kind of quantity, from output.units, or None if that does not tell it."""
    units = run.case.output.units
    length, time, energy = (units.length, units.time, units.energy) if units else (None, None, None)
    power = str(run.grid.dimension).translate(RAISED) * (run.grid.dimension > 1)
    base = length and (length if length.isalpha() else f"({length})")
    density = base and energy and f"{energy}/{base}{power}"
    if energy and energy.replace(" ", "").endswith((f"/{base}³", f"/{base}^3")):
        density = energy
    return {
        "time": time,
        "length": length,
        "wavenumber": base and f"1/{base}",
        "energy": density,
        "volume": base and base + power,
        "structure": base and base + power,
        "volume rate": base and time and f"{base}{power}/{time}",
        "cube rate": base and time and f"{base}³/{time}",
    }[kind]


def with_unit(symbol: str, kind: str, runs: Sequence[RunReader]) -> str:
    """An axis label for a kind of quantity, such as "time", with the unit that these runs have for it."""
    own = {own_unit(run, kind) for run in runs}
    if len(own) == 1 and (unit := own.pop()):
        return f"{symbol}  [{literal(unit)}]"
    scaled, other = _UNITS[kind]
    dimensions = {run.grid.dimension for run in runs}
    if len(dimensions) == 1:
        scaled = scaled.replace("ᵈ", str(*dimensions).translate(RAISED))
    return f"{symbol}  [{scaled if all(run.is_dimensionless for run in runs) else other}]"


def when(run: RunReader, reading: float, digits: int = 4) -> str:
    """A clock reading, such as "t = 20 s". The unit is the user's text as it is."""
    return f"{CLOCK_SYMBOL[run.clock]} = {number(reading, digits)} {own_unit(run, 'time') or ''}".rstrip()
