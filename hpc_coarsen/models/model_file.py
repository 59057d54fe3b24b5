"""Models from a user's own Python file."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

from hpc_coarsen.errors import InputError
from hpc_coarsen.models.model import Model


def load_factory(file: str, name: str) -> Callable[..., Model]:
    """Run a model file and return its function `name`, wrapped so that its mistakes are reported as bad input."""
    try:
        source = Path(file).read_bytes()
    except OSError as error:
        raise InputError(f"model.file: {error.strerror}: {file}") from error
    namespace: dict[str, Any] = {"__file__": file, "__name__": __name__}
    _as_input(file, lambda: exec(compile(source, file, "exec", dont_inherit=True), namespace))
    functions = [key for key, value in namespace.items() if isinstance(value, FunctionType)]
    wanted = next((key for key in functions if key.lower() == name.lower().replace("-", "_")), None)
    if wanted is None:
        raise InputError(f"model.name must name a function in {file}, which has: {', '.join(functions) or 'none'}")
    function = namespace[wanted]

    def factory(**parameters: Any) -> Model:
        model = _as_input(file, lambda: function(**parameters))
        if not isinstance(model, Model):
            raise InputError(f"{wanted}() in {file} must return a hpc_coarsen.Model, not {type(model).__name__}")
        return model

    factory.__wrapped__ = function  # type: ignore[attr-defined]  # so that inspect finds the parameters
    return factory


def _as_input(file: str, action: Callable[[], Any]) -> Any:
    try:
        return action()
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error
