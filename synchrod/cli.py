"""What both command lines share. It imports nothing heavy, so that --help answers at once."""

import logging
import os
import signal
import sys
from collections.abc import Callable, Iterable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from synchrod import __version__
from synchrod.errors import Failure, UsageError
from synchrod.examples import example_text
from synchrod.logs import command_logging
from synchrod.text import printable

_T = TypeVar("_T")
_R = TypeVar("_R")


class LogLevel(StrEnum):
    """The values of --log-level, from the most talkative to the least."""

    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


SettingsFile = Annotated[
    Path, typer.Option("--config", "-c", metavar="FILE", help="The settings file (TOML).")
]
OutputFile = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write here, not to standard output.")
]
LogLevelOption = Annotated[LogLevel, typer.Option(case_sensitive=False, help="The least severe log lines.")]


def examples(*lines: str) -> str:
    """Return these command lines as a help epilog that keeps its line breaks."""
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in lines)


def make_app(program: str, summary: str, epilog: str, other_examples: str) -> typer.Typer:
    """Return a program's command line, with --version and the `example` command already in it."""
    app = typer.Typer(
        name=program,
        help=summary,
        epilog=epilog,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    def show_version(asked: bool) -> None:
        if asked:
            print(f"{program} {__version__}")
            raise typer.Exit

    option = typer.Option(
        "--version", callback=show_version, is_eager=True, help="Show the version and exit."
    )

    @app.callback()
    def _options(version: Annotated[bool, option] = False) -> None:
        pass

    @app.command(epilog=examples(f"{program} example > {program}.toml"))
    def example(
        name: Annotated[str | None, typer.Argument(metavar="NAME", help=other_examples)] = None,
    ) -> None:
        """Print a commented settings file to start from."""
        print(example_text(program, name), end="")

    return app


def exit_on_signal(status: int = 0) -> None:
    """Make SIGTERM and SIGINT end the process at once, even inside the compiler or a blocked write.

    Nothing is closed or flushed, so use it only while nothing needs that.
    """
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(status))


def handle_signals_while_starting() -> None:
    """Exit on SIGTERM or SIGINT and ignore SIGHUP, until the event loop takes over.

    Call it before the slow imports.
    """
    exit_on_signal()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)


def run_app(app: typer.Typer, program: str) -> None:
    """Run the command line, and turn a `Failure` or an OS error into one line and an exit status."""
    # The matrices are small; idle BLAS threads would only spin beside the real-time work.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    command_logging(program)
    try:
        app(prog_name=program)
    except Failure as failure:
        print(f"{program}: {printable(str(failure))}", file=sys.stderr)
        sys.exit(failure.exit_status)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"{program}: {printable(place)}{error.strerror or error}", file=sys.stderr)
        sys.exit(1)


def checked(option: str, check: Callable[[_T], _R], value: _T | None) -> _R | None:
    """Return `check(value)`, or None for no value. A ValueError becomes a usage error about the option."""
    try:
        return None if value is None else check(value)
    except ValueError as error:
        raise UsageError(f"{option}: {error}") from None


def print_check(path: Path, meaning: Iterable[str], doubts: Iterable[str]) -> None:
    """Print that a settings file is valid and what it means, and log each doubt as a warning."""
    print(printable(f"{path} is valid."), *(f"  {printable(line)}" for line in meaning), sep="\n")
    for doubt in doubts:
        logging.warning("%s", doubt)
