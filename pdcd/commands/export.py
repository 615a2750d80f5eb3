"""`pdcd export`, `pdcd completeness` and `pdcd.load`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from pdcd.archive.segments import SUFFIX
from pdcd.commands import completeness
from pdcd.commands.progress import with_progress
from pdcd.formats import parquet
from pdcd.formats.columns import Columns
from pdcd.formats.comtrade import write_comtrade
from pdcd.formats.plot import RecordingPlot
from pdcd.formats.recordings import open_recording
from pdcd.formats.text import write_csv, write_json_lines
from pdcd.model.historian import USUAL_CELLS, Historian, Request
from pdcd.model.table import PhasorTable
from synchrod.errors import Failure, UsageError
from synchrod.extras import import_extra
from synchrod.output import check_writable, open_output
from synchrod.plots import check_plot_path

_BY_SUFFIX = {
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".cfg": "comtrade",
    ".dat": "comtrade",
}


def export(
    path: Path, request: Request, format: str | None, output: Path | None, plot_path: Path | None
) -> None:
    if not format and output and output.suffix.lower() in (".gz", ".zip", ".json", ".xlsx", ".mat", ".h5"):
        raise UsageError(f"{output}: there is no such format; end the name in .csv, .jsonl, .parquet or .cfg")
    format = format or _BY_SUFFIX.get(output.suffix.lower() if output else "", "csv")
    _check_output(path, output)
    if format in ("parquet", "comtrade") and output is None:
        raise UsageError(f"{format} is no text, so it needs -o FILE")
    if format == "parquet":
        import_extra("pyarrow.parquet", "parquet")
    if plot_path:
        check_plot_path(plot_path)
    with open_recording(path, replace(request, one_era=format == "comtrade" or bool(plot_path))) as recording:
        plot = RecordingPlot(recording) if plot_path else None
        cells = parquet.chunk_cells(recording) if format == "parquet" else USUAL_CELLS
        chunks = _some(
            recording, with_progress(recording, cells, quiet=output is None), plot.add if plot else None
        )
        if output and format in ("parquet", "comtrade"):
            (parquet.write_parquet if format == "parquet" else write_comtrade)(recording, chunks, output)
        else:
            with open_output(output, [path]) as file:
                (write_csv if format == "csv" else write_json_lines)(recording, chunks, file)
        if plot and plot_path:
            plot.save(plot_path)


def _check_output(path: Path, output: Path | None) -> None:
    check_writable(output)
    if output and (output.suffix == SUFFIX or (output.exists() and path.exists() and output.samefile(path))):
        raise UsageError(f"{output} is the input, or would pass for part of an archive; choose another name")


def _some(
    recording: Historian, chunks: Iterator[PhasorTable], also: Callable[[PhasorTable], None] | None
) -> Iterator[PhasorTable]:
    """Raises Failure at once if there are none, before anything is written."""
    held = [next(chunks, None)]
    if held[0] is None:
        span = f"{recording.time_text(max(0, recording.first))} to {recording.time_text(recording.end)}"
        raise Failure(f"{recording.path}: it has no such frames from {span}")

    def all_of_them() -> Iterator[PhasorTable]:
        while (chunk := held.pop() if held else next(chunks, None)) is not None:
            if also:
                also(chunk)
            yield chunk
            del chunk

    return all_of_them()


def report_completeness(path: Path, request: Request, as_json: bool, output: Path | None) -> None:
    _check_output(path, output)
    with open_recording(path, replace(request, one_era=True)) as recording:
        is_open = request.seconds is None
        report = completeness.survey(
            recording,
            with_progress(recording),
            is_open and request.start_ns is None,
            is_open and request.end_ns is None,
        )
    with open_output(output) as file:
        completeness.write_report(report, as_json, file)


def load_arrays(path: Path, request: Request) -> dict[str, NDArray[Any]]:
    with open_recording(path, request) as recording:
        columns, times, parts = Columns(recording), [], []
        for chunk in _some(recording, recording.tables(), None):
            times.append(chunk.times_ns)
            parts.append(columns.prepared(chunk, Stat.ABSENT).T)
    arrays: dict[str, NDArray[Any]] = {
        "time": ((np.concatenate(times) + 500) // 1000).astype("datetime64[us]")
    }
    for name, place in zip(columns.names, columns.places.tolist(), strict=True):
        values = np.concatenate([part[place] for part in parts])
        arrays[name] = values.astype(np.uint16) if place < recording.signals.stat.stop else values
    return arrays
