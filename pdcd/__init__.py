"""The concentrator. Its one public function reads what it has recorded."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Iterable
    from datetime import datetime
    from os import PathLike

    from numpy.typing import NDArray

__all__ = ["load"]


def load(
    path: str | PathLike[str],
    start: str | datetime | None = None,
    end: str | datetime | None = None,
    *,
    pmus: Iterable[int | str] = (),
    channels: Iterable[str] = (),
    config: str | PathLike[str] | None = None,
) -> dict[str, NDArray[Any]]:
    """Return an archive, a capture or a table as arrays, under the column names of `pdcd export`.

    A time with no zone is UTC, and `end` is not included. With `config`, the corrections and computed
    phasors of that settings file are applied. Raises ValueError with the cause.
    """
    from pathlib import Path

    from pdcd.commands.export import load_arrays
    from pdcd.model.historian import Request
    from synchrod.errors import Failure
    from synchrod.times import parse_time

    request = Request(
        start_ns=None if start is None else parse_time(str(start)),
        end_ns=None if end is None else parse_time(str(end)),
        pmus=_names(pmus),
        channels=_names(channels),
    )
    try:
        return load_arrays(Path(path), request, None if config is None else Path(config))
    except Failure as failure:
        raise ValueError(str(failure)) from None


def _names(given: Iterable[int | str] | int) -> list[str]:
    """Return the names as text. A single name or ID may stand in place of a list."""
    if isinstance(given, str | int):
        return [str(given)]
    return [str(name) for name in given]
