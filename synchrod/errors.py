"""Faults that the user can mend. They end a command with one line, never a traceback."""


class Failure(Exception):
    """The job could not be done."""

    exit_status = 1


class UsageError(Failure):
    """An argument or a setting is wrong."""

    exit_status = 2
