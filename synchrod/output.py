"""Where a command's result goes."""

import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TextIO

from synchrod.errors import Failure, UsageError


@contextmanager
def open_output(path: Path | None, inputs: Iterable[Path] = (), *, live: bool = False) -> Iterator[TextIO]:
    """Yield standard output, or a file that replaces an older one only when the job succeeds.

    A `live` file is written in place, so that it can be read while it grows. None of `inputs` is overwritten.
    """
    if path is None:
        yield sys.stdout
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise UsageError(f"{path} is the input; choose another name for the output")
    is_device_or_pipe = path.parts[:2] == ("/", "dev") or (path.exists() and not path.is_file())
    destination = nullcontext(path) if live or is_device_or_pipe else replacing(path)
    with destination as target:
        try:
            file = target.open("w", encoding="utf-8", newline="")
        except OSError as error:
            raise Failure(f"cannot write {path}: {error.strerror}") from None
        with file:
            yield file


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write a file or folder under, which becomes `path` only when the job succeeds."""
    path = path.resolve() if path.is_symlink() else path
    partial = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield partial
        partial.replace(path)
    finally:
        if partial.is_dir():
            shutil.rmtree(partial)
        partial.unlink(missing_ok=True)


def check_writable(path: Path | None) -> None:
    """Raise a `Failure` if the file could not be written. Call it before long work."""
    if path is None:
        return
    if path.is_dir():
        raise Failure(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise Failure(f"cannot write {path}: there is no such folder")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise Failure(f"cannot write {path}: Permission denied")
