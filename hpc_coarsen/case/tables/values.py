"""The kinds of value that a case holds, and the base of its tables."""

from __future__ import annotations

import datetime
import math
import os
import re
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from hpc_coarsen.errors import suggestion


def canonical(word: str) -> str:
    """A word in the form in which it is compared. Letter case, and the choice of hyphen, underscore or space, mean
    nothing in a key or a name.
    """
    return re.sub(r"[-_\s]+", "_", word.strip().lower())


def choose(word: Any, known: Iterable[str], kind: str) -> str:
    """The known word that a user's word stands for. If there is none, it is an error that suggests one."""
    choices = {canonical(choice): choice for choice in known}
    if not isinstance(word, str) or canonical(word) not in choices:
        raise ValueError(f"unknown {kind} {word!r}; {suggestion(str(word), choices.values())}")
    return choices[canonical(word)]


def one_of(*choices: str) -> BeforeValidator:
    """A validator for a key whose value is one of some words."""
    return BeforeValidator(lambda word: choose(word, choices, "value"))


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value.item() if isinstance(value, np.generic) else value


def _as_text(value: Any) -> Any:
    return repr(_number(value)) if isinstance(value, int | float | np.number) and not isinstance(value, bool) else value


def number_or_text(value: Any, may_be_negative: bool = False) -> float | str | None:
    """A finite number, or an expression that is yet to be read."""
    try:
        number = float(_number(value))
    except (TypeError, ValueError, OverflowError):
        if value is None or isinstance(value, str):
            return value
        raise ValueError(f"should be a number or an expression, not {value!r:.60}") from None
    if not (math.isfinite(number) and (number >= 0 or may_be_negative)):
        raise ValueError(
            f"should be {'greater than 0, or 0, and ' if not may_be_negative else ''}finite, not {value!r}"
        )
    return number


def _mobility(value: Any, is_entry: bool = False) -> Any:
    """A number or an expression; a list of them, by axis; or a table of either, by field."""
    if isinstance(value, dict) and not is_entry:
        return {name: _mobility(each, is_entry=True) for name, each in value.items() if each is not False}
    if isinstance(value, list | tuple | np.ndarray):
        return [number_or_text(each, may_be_negative=is_entry) for each in value]
    return number_or_text(value, may_be_negative=is_entry)


def _vector(value: Any) -> Any:
    """A list of numbers or expressions, or one expression."""
    if isinstance(value, list | tuple | np.ndarray):
        return [number_or_text(each, may_be_negative=True) for each in value]
    return number_or_text(value, may_be_negative=True)


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def seconds(value: Any) -> Any:
    """A number of seconds, or a time as SLURM writes it."""
    if isinstance(value, datetime.time):  # TOML's reading of an unquoted 12:00:00
        value = value.isoformat()
    if not isinstance(value, str):
        return _number(value)
    match = re.fullmatch(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?(\.\d+)?", value.strip())
    if match is None or not (match[1] or match[3]):
        raise ValueError(f'should be "HH:MM:SS", "D-HH:MM:SS" or an unquoted number of seconds, not {value!r}')
    parts = [int(part) for part in match.group(2, 3, 4) if part]
    hours, minutes, rest = [*parts, 0, 0][:3] if match[1] else [0, *parts][-3:]
    return ((int(match[1] or 0) * 24 + hours) * 60 + minutes) * 60 + rest + float(match[5] or 0)


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_number)]
PositiveOrInfinite = Annotated[float, Field(gt=0), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1, lt=2**63), BeforeValidator(_number)]
Whole = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_number)]
Duration = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(seconds)]
Listed = BeforeValidator(_listed)
FilePath = Annotated[str, BeforeValidator(lambda path: os.fspath(path) if isinstance(path, os.PathLike) else path)]
Text = Annotated[str, BeforeValidator(_as_text)]
Mobilities = Annotated[Any, BeforeValidator(lambda value: _mobility(value))]
VectorEntry = Annotated[Any, BeforeValidator(_vector)]
NumberOrText = Annotated[Any, BeforeValidator(lambda value: number_or_text(value, may_be_negative=True))]
NonNegativeOrText = Annotated[Any, BeforeValidator(lambda value: number_or_text(value))]


class Table(BaseModel):
    """The base of a case's tables, which can't be changed once they are made."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    alternatives: ClassVar[tuple[tuple[str, ...], ...]] = ()
    """Groups of keys that stand in for each other: an override from one group removes the other groups."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = cls._respelt(given)
        table = {choose(key, cls.model_fields, "key"): value for key, value in given.items()}
        if len(table) < len(given):
            raise ValueError("a key is given twice, in different spellings")
        # false unsets a key that is optional, as TOML has no null.
        optional = {key for key, field in cls.model_fields.items() if field.default is None} - {"conserved", "advected"}
        return {key: value for key, value in table.items() if not (value is False and key in optional)}

    @classmethod
    def _respelt(cls, given: dict[str, Any]) -> dict[str, Any]:
        return given

    def given(self) -> dict[str, Any]:
        """The keys that have a value."""
        return self.model_dump(exclude_none=True)

    def with_defaults(self, **defaults: Any) -> Self:
        """This table, with values for some keys that have none."""
        return self.model_copy(update={key: value for key, value in defaults.items() if getattr(self, key) is None})


def describe(error: ValidationError) -> str:
    """A message that names the key of the first problem which pydantic has found."""
    problem = error.errors()[0]
    key = ".".join(part for part in problem["loc"] if isinstance(part, str) and part).replace(
        "initial.fields", "initial"
    )
    if problem["type"] == "value_error":
        text = str(problem["ctx"]["error"])
    elif problem["type"] == "missing":
        text = "must be given"
    elif problem["type"] == "model_type":
        text = f"should be a table of keys, not {problem['input']!r:.60}"
    else:
        text = f"{problem['msg'].removeprefix('Input ').split(', unable')[0]}, not {problem['input']!r:.60}"
    return f"{key}: {text}" if key else text
