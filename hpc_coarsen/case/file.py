"""Reading and writing case files, and applying `--set KEY=VALUE`."""

from __future__ import annotations

import os
import re
import shlex
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from hpc_coarsen.case.data_files import with_contents
from hpc_coarsen.case.tables.data_tables import KINDS
from hpc_coarsen.case.tables.initial_table import InitialTable
from hpc_coarsen.case.tables.output_table import OUTPUTS, Schedule
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.case.tables.values import Table, canonical
from hpc_coarsen.case.text import open_text
from hpc_coarsen.errors import InputError

LARGEST_FILE = 4_000_000  # characters

# A string or a comment, or else something outside them that TOML spells otherwise.
_TOKEN = re.compile(
    r'''(?P<kept>"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*)'''
    r"|(?P<word>\b(?:true|false|inf)\b)|(?P<space>[\u00a0\u2009\u202f\u200b\ufeff\x1a])",
    re.IGNORECASE,
)


def read_case(path: str | os.PathLike[str] | None = None, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read a case file, or take the default case, and apply overrides such as `{"stop.time": 100}`."""
    if path is None:
        return Case(**_overridden({}, overrides or {}))
    path = Path(path)
    try:
        with open_text(path) as file:
            text = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"can't read the case file {path}: {error.strerror}") from None
    if len(text) > LARGEST_FILE or re.search(r"[\0-\x08]", text):
        raise InputError(f"{path} is not a case file, which is TOML text of at most {LARGEST_FILE:,} characters")
    tables = _parse(text, path)
    outer = {name: table for name, table in tables.items() if isinstance(table, dict)}
    with_files = ("initial", "grid")
    inner = [each for name, table in outer.items() if canonical(name) in with_files for each in table.values()]
    for table in [*outer.values(), *inner, *_parameters(outer)]:
        if isinstance(table, dict):
            for key, value in table.items():
                if canonical(key) in KINDS and isinstance(value, str):
                    table[key] = str(path.parent / os.path.expanduser(value))  # noqa: PTH111, as it never raises
    try:
        return Case(**_overridden(tables, overrides or {}))
    except InputError as error:
        raise InputError(f"{_locate(str(error), text, path, overrides or {})}{error}") from None


def _parameters(tables: dict[str, Any]) -> list[Any]:
    """The values in [model.parameters], unless they are those of a model from a file."""
    model = tables.get(_spelling(tables, "model"), {})
    parameters = model.get(_spelling(model, "parameters"))
    return list(parameters.values()) if isinstance(parameters, dict) and _spelling(model, "file") not in model else []


def override(case: Case, overrides: Mapping[str, Any]) -> Case:
    """A case with some dotted keys replaced. It keeps the data that it has read, if its parameters stay the same."""
    found = Case(**_overridden(case.given(), overrides))
    return with_contents(found, case.model.contents) if found.model.parameters == case.model.parameters else found


def resumed_case(path: Path, overrides: Mapping[str, Any]) -> Case:
    """A run directory's case. A directory may come from anyone, so it can't choose which code is run."""
    if not path.exists():
        raise InputError(f"{path} is missing, so there is no case to resume; repeat the command that began the run")
    stored = read_case(path)
    if stored.model.file is not None and "model.file" not in map(canonical, overrides):
        raise InputError(
            "this run has a model of its own, whose code is run only if you name it: "
            f"add --set {shlex.quote(f'model.file={stored.model.file}')}"
        )
    return override(stored, overrides)


def case_text(case: Case) -> str:
    """A case as the text of a TOML file."""
    tables = case.given()
    for key in ("spacing", "boundary"):
        if len(values := tables["grid"].get(key, ())) == 1:
            tables["grid"][key] = values[0]
    return tomli_w.dumps(tables)


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """The overrides in a list of KEY=VALUE. A value is TOML, or failing that, text."""
    overrides = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not key or not text:
            raise InputError(f"--set takes KEY=VALUE, as in stop.time=100, not {setting!r}")
        try:
            (value,) = tomllib.loads("value = " + _respelt(text)).values()
        except (ValueError, RecursionError):
            value = text
        is_name = canonical(key).endswith((".file", ".dataset")) and not isinstance(value, str | bool)
        overrides[key] = text if is_name else value
    return overrides


def _respelt(text: str) -> str:
    return _TOKEN.sub(lambda match: match["kept"] or (match["word"] or " ").lower(), text)


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(_respelt(text))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", str(error))
        lines = text.rstrip().split("\n")
        number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
        cause = str(error)[: place.start() if place else None]
        raise InputError(
            f"{path}, line {number}: {_hint(lines[number - 1]) or cause}: {lines[number - 1].strip()[:80]}"
        ) from None


def _hint(line: str) -> str | None:
    hints = {
        r"[“”‘’„]": "use straight quotes",
        r"=\s*[-+]?\d+,\d": "write decimals with a point, and lists in [brackets]",
        r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "write a digit on each side of the decimal point",
        r'=\s*"[^"]*\\': "write paths with / or in 'single quotes'",
        r"=\s*(?!true|false|inf)[A-Za-z]": 'put text in "quotes"',
    }
    return next((hint for pattern, hint in hints.items() if re.search(pattern, line.partition("#")[0])), None)


def _locate(message: str, text: str, path: Path, overrides: Mapping[str, Any]) -> str:
    """Where the key that a message is about was given, to put before it."""
    match = re.match(r"([\w.]+(?=: ))?(?:(?:: )?unknown key '(.*?)')?", message)
    keys = [canonical(key) for key in ".".join(filter(None, match.groups() if match else ())).split(".")]
    if any(canonical(key).split(".")[: len(keys)] == keys for key in overrides):
        return ""
    table = ""
    for number, line in enumerate(text.split("\n"), 1):
        code = line.partition("#")[0]
        if header := re.match(r"\s*\[([^\]=]*)\]\s*$", code):
            table = header[1]
        if code.strip() and set(keys) <= set(map(canonical, re.findall(r"[\w-]+", f"{table} {code}"))):
            return f"{path}, line {number}: "
    return f"{path}: "


def _overridden(tables: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    fresh: set[tuple[str, ...]] = set()
    for dotted, value in overrides.items():
        *parents, leaf = (part.strip() for part in dotted.split("."))
        table = tables
        for parent in parents:
            parent = _spelling(table, parent)
            # A copy, as an earlier override may have put the caller's own table here.
            table[parent] = dict(inner) if isinstance(inner := table.get(parent), dict) else {}
            table = table[parent]
        place = tuple(map(canonical, parents))
        if value is not False:
            for rival in _rivals(place, leaf, table, fresh):
                if (*place, rival) not in fresh:
                    table.pop(_spelling(table, rival), None)
        table[_spelling(table, leaf)] = value
        fresh.add((*place, canonical(leaf)))
    return tables


def _spelling(table: dict[str, Any], key: str) -> str:
    return key if key in table else next((known for known in table if canonical(known) == canonical(key)), key)


def _rivals(place: tuple[str, ...], key: str, table: dict[str, Any], fresh: set[tuple[str, ...]]) -> list[str]:
    kind: type[Table] = Table
    if len(place) == 1 and place[0] in Case.model_fields:
        kind = type(Case.model_fields[place[0]].default)
    elif len(place) == 2 and place[0] == "output" and place[1] in OUTPUTS:
        kind = Schedule
    elif len(place) == 2 and place[0] == "initial":
        kind = InitialTable
    groups = [list(map(canonical, group)) for group in kind.alternatives]
    if kind is InitialTable:
        keys = (name for name, value in table.items() if not isinstance(value, dict))
        written = {canonical(name) for name in keys if (*place, canonical(name)) not in fresh}
        noise = set(groups[0])
        if written & noise and written - noise:  # there the noise is an addition, and no alternative
            groups = groups[1:]
    others = [group for group in groups if canonical(key) not in group]
    return [rival for group in others for rival in group] if len(others) < len(groups) else []
