"""The errors that users are meant to see, and the exit statuses that go with them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

FINISHED = 0
FAILED = 1
BAD_INPUT = 2
STOPPED = 75  # EX_TEMPFAIL: try again later


class CoarsenError(Exception):
    """A failure whose message says all that the user needs. It is raised on every rank alike."""

    exit_status = FAILED


class InputError(CoarsenError, ValueError):
    """The case, a file or the command line is wrong. Nothing has been changed."""

    exit_status = BAD_INPUT


class RunError(CoarsenError, RuntimeError):
    """A run could not go on. Its checkpoints are intact."""


class Spoilt(RunError):
    """A run has found that its result is wrong, or would be if it went on. Other runs beside it are not affected."""


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 rank" or "2 ranks"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known word, or else a list of them."""
    choices = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {choices[close[0]]}?" if close else f"the choices are {', '.join(choices.values())}"


@contextmanager
def about(key: str) -> Iterator[None]:
    """Name the key of the case that any bad input inside is from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
