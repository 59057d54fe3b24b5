"""The cases, models and job scripts that come with the package."""

from __future__ import annotations

import re
import shlex
import sys
from pathlib import Path

import tomli_w

from hpc_coarsen.errors import InputError, suggestion

SHIPPED = Path(__file__).parents[1] / "shipped"
KINDS = {"Cases": "examples/*.toml", "Models and drivers in Python": "examples/*.py", "SLURM scripts": "jobs/*.sbatch"}


def listing() -> str:
    """The name of each example, with what it shows."""
    lines = []
    for title, pattern in KINDS.items():
        lines += [f"{title}:", *(f"  {name:<21}{_summary(path)}" for name, path in _files(pattern).items()), ""]
    return "\n".join([*lines, "To use one: hpc-coarsen example critical-quench > case.toml", ""])


def text_of(name: str) -> str:
    """The text of an example. It works wherever it is saved: a case names its model's file and its tables in
    full, and a job script this Python.
    """
    known = {each: path for pattern in KINDS.values() for each, path in _files(pattern).items()}
    path = known.get(name) or next((path for path in known.values() if name in (path.name, path.stem)), None)
    if path is None:
        raise InputError(f"there is no example called {name!r}; {suggestion(name, known)}")
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".sbatch":
        return text.replace("$PWD/.venv/bin/python", shlex.quote(sys.executable))

    def in_full(line: re.Match[str]) -> str:
        return tomli_w.dumps({line[1]: str(path.with_name(line[2]).resolve())}).strip()

    return re.sub(r'\b(file|table) = "(\w+\.(?:py|csv))"', in_full, text)


def _files(pattern: str) -> dict[str, Path]:
    return {path.name.removesuffix(".toml"): path for path in sorted(SHIPPED.glob(pattern))}


def _summary(path: Path) -> str:
    """The first sentence of its opening comment."""
    first = next(line for line in path.read_text(encoding="utf-8").splitlines() if not line.startswith("#!"))
    return first.strip('#" ').partition(". ")[0].rstrip(".:,")
