"""What a case needs of a GPU, and whether this one has it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from hpc_coarsen.backends.kind import Card, DeviceKind
from hpc_coarsen.builders.step import StepProgram
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import InputError
from hpc_coarsen.planning.limits import array_needs, device_memory_with_check, size


def check_device_memory(
    case: Case, program: StepProgram, device: DeviceKind, process_grid: tuple[int, ...], card: Card, sharing: int
) -> None:
    """Refuse a run that needs more memory than a card has free, if so many of its ranks share that card."""
    needed = sharing * device.memory(array_needs(case, program), process_grid, card)
    if needed > card.free:
        shared = f" for the {sharing} ranks that share it" if sharing > 1 else ""
        raise InputError(
            f"the run needs {size(needed)} of a GPU's memory{shared}, and {describe_cards([card])}; use more GPUs "
            "with a rank for each, a smaller grid.shape or single precision"
        )


def describe_need(case: Case, program: StepProgram, device: DeviceKind, process_grid: tuple[int, ...]) -> str:
    """The memory that a rank needs on its GPU, and what the one here has. A login node may have none."""
    needed = partial(device_memory_with_check, case, program, device, process_grid)
    try:
        card = device.find_card()
    except InputError as error:
        return f"{size(needed(None))} per rank\nit can't run here: {error}"
    verdict = ", which is too little" if needed(card) > card.free else ""
    return f"{size(needed(card))} per rank; here {describe_cards([card])}{verdict}"


def describe_cards(cards: Sequence[Card]) -> str:
    """The name and the memory of the card that has least free."""
    card = min(cards, key=lambda each: each.free)
    return f"{card.name} has {size(card.free)} free of {size(card.memory)}"
