"""Names of what is stored."""

import re
from collections.abc import Sequence


def of_field(quantity: str, field: str, fields: Sequence[str]) -> str:
    """The name under which one field's quantity is stored: `mean` for a lone field, and `mean_c` among several."""
    return quantity if len(fields) == 1 else f"{quantity}_{field}"


def in_natural_order(name: str) -> str:
    """A key for sorting, by which slice2 comes before slice10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(30), name)
