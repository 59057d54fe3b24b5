"""The butterflies of `backends/butterflies.py`, as CUDA."""

from __future__ import annotations

from functools import cache

from hpc_coarsen.backends.butterflies import butterfly


class _Register:
    """A complex number in a function that is being written. Making one adds its line to `lines`."""

    def __init__(self, lines: list[str], expression: str) -> None:
        self._lines = lines
        self.name = f"t{len(lines)}"
        lines.append(f"const Complex {self.name} = {expression};")

    def __add__(self, other: _Register) -> _Register:
        return _Register(self._lines, f"{self.name} + {other.name}")

    def __sub__(self, other: _Register) -> _Register:
        return _Register(self._lines, f"{self.name} - {other.name}")

    def times_i(self) -> _Register:
        return _Register(self._lines, f"times_i({self.name})")

    def times_plus(self, factor: float, term: _Register) -> _Register:
        if abs(factor) == 1:
            return term + self if factor > 0 else term - self
        return _Register(self._lines, f"times_plus({self.name}, real({factor!r}), {term.name})")


@cache
def butterfly_function(radix: int, sign: int) -> str:
    """The function that replaces so many registers by their transform, with this sign in its exponent."""
    lines: list[str] = []
    results = butterfly([_Register(lines, f"values[{j}]") for j in range(radix)], sign)
    lines += [f"values[{j}] = {each.name};" for j, each in enumerate(results)]
    body = "".join(f"    {line}\n" for line in lines)
    return f"template <>\nDEVICE void butterfly<{radix}, {sign}>(Complex* values) {{\n{body}}}\n"
