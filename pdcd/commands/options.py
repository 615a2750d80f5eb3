"""The options of every command that reads a recording. It imports nothing heavy."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from synchrod.cli import checked
from synchrod.errors import UsageError
from synchrod.text import check_encoding
from synchrod.times import parse_time

if TYPE_CHECKING:
    from pdcd.model.historian import Request

Recording = Annotated[
    Path,
    typer.Argument(metavar="PATH", help="An archive's folder or one segment, a capture, or a CSV table."),
]
Start = Annotated[str | None, typer.Option(metavar="TIME", help="ISO 8601; UTC if it has no zone.")]
End = Annotated[str | None, typer.Option(metavar="TIME", help="Not included.")]
Seconds = Annotated[
    float | None,
    typer.Option(metavar="N", help="So many from --start, or else up to --end or the newest frame."),
]
Pmus = Annotated[
    list[str] | None, typer.Option("--pmu", metavar="ID,...", help="Only these, by ID or station.")
]
Channels = Annotated[
    list[str] | None,
    typer.Option("--channel", metavar="NAME,...", help="Only these, beside STAT, frequency and ROCOF."),
]
Rate = Annotated[
    int | None, typer.Option(metavar="FPS", min=1, max=240, help="Only the frames at this rate's instants.")
]
Origin = Annotated[str | None, typer.Option(metavar="TIME", help="The time of a table's first row.")]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The code page of a table that is not Unicode.")
]
Corrections = Annotated[
    Path | None,
    typer.Option(
        "--config", "-c", metavar="FILE", help="Apply these settings' corrections and computed phasors."
    ),
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw it: PNG, SVG or PDF.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")]


def request(
    start: str | None,
    end: str | None,
    seconds: float | None,
    pmus: list[str] | None,
    channels: list[str] | None,
    rate: int | None,
    origin: str | None,
    encoding: str | None,
) -> "Request":
    """Return what these options ask of a recording, or raise UsageError."""
    from pdcd.model.historian import Request

    start_ns = checked("--start", _time, start)
    end_ns = checked("--end", _time, end)
    if seconds is not None and (not 0 < seconds < 2**32 or (start and end)):
        raise UsageError("--seconds takes a positive number, and only one of --start and --end")
    if start_ns is not None and end_ns is not None and end_ns <= start_ns:
        raise UsageError("--end must be after --start")
    return Request(
        start_ns,
        end_ns,
        seconds,
        words(pmus),
        words(channels),
        rate,
        encoding=checked("--encoding", check_encoding, encoding),
        origin_ns=checked("--origin", parse_time, origin),
    )


def words(lists: list[str] | None) -> list[str]:
    """Return the items of an option that may be repeated, and may list several with commas."""
    return [word.strip() for text in lists or () for word in text.split(",") if word.strip()]


def _time(text: str) -> int:
    """Return a time in nanoseconds. A plain number is seconds since 1970, as in a table with no dates."""
    is_number = text.replace(".", "", 1).isdecimal()
    is_date = text.isdecimal() and len(text) == len("20260131")
    if is_number and not is_date and float(text) < 2**32:
        return round(float(text) * 1e6) * 1000
    return parse_time(text)
