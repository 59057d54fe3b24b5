"""The errors that users are meant to see, and the exit statuses that go with them."""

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
