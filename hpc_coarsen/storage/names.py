"""What a field's quantities are called in the output."""

from collections.abc import Sequence


def of_field(quantity: str, field: str, fields: Sequence[str]) -> str:
    return quantity if len(fields) == 1 else f"{quantity}_{field}"
