"""Faults that the user can mend. They end a command with one line, never a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class Failure(Exception):
    """The job could not be done."""

    exit_status = 1


class UsageError(Failure):
    """An argument or a setting is wrong."""

    exit_status = 2


@contextmanager
def blame(path: Path) -> Iterator[None]:
    """Turn a reader's ValueError into a failure that names the file."""
    try:
        yield
    except ValueError as error:
        raise Failure(f"{path}: {error}") from None
