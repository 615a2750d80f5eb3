"""A progress bar on standard error, shown only to a person at a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from synchrod.text import printable


@contextmanager
def progress_bar(title: str, total: float | None, quiet: bool = False) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. Set `quiet` when results go to the same terminal."""
    if quiet or not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(escape(printable(title)), total=total)
        yield lambda amount: progress.advance(task, amount)
