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
) -> dict[str, NDArray[Any]]:
    """An archive, a capture or a table as arrays, under the column names of `pdcd export`.

    A time with no zone is UTC, and `end` is not included. Raises ValueError with the cause.
    """
    from pathlib import Path

    from pdcd.commands.export import load_arrays
    from pdcd.model.historian import Request
    from synchrod.errors import Failure
    from synchrod.times import parse_time

    start_ns, end_ns = (None if time is None else parse_time(str(time)) for time in (start, end))
    pmus, channels = (
        [str(words)] if isinstance(words, str | int) else list(map(str, words)) for words in (pmus, channels)
    )
    try:
        return load_arrays(Path(path), Request(start_ns, end_ns, pmus=pmus, channels=channels))
    except Failure as failure:
        raise ValueError(str(failure)) from None
