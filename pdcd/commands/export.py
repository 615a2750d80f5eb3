"""`pdcd export`, `pdcd completeness` and `pdcd.load`: a recording as a file, a report or arrays."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118 import Stat
from pdcd.archive.segments import SUFFIX
from pdcd.commands import completeness
from pdcd.commands.adjustments import adjustments_in
from pdcd.commands.progress import with_progress
from pdcd.formats import parquet
from pdcd.formats.comtrade import write_comtrade
from pdcd.formats.plot import RecordingPlot
from pdcd.formats.recordings import open_recording
from pdcd.formats.text import CsvWriter, JsonLinesWriter
from pdcd.formats.units import times_us, user_values
from pdcd.model.channels import Kind
from pdcd.model.historian import USUAL_CELLS, Historian, Request
from pdcd.model.table import PhasorTable
from synchrod.errors import Failure, UsageError
from synchrod.extras import import_extra
from synchrod.output import check_writable, open_output
from synchrod.plots import check_plot_path

_FORMATS_BY_SUFFIX = {
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".cfg": "comtrade",
    ".dat": "comtrade",
}
# A user who gives one of these does not want the CSV that any other name gets.
_FOREIGN_SUFFIXES = (".gz", ".zip", ".json", ".xlsx", ".mat", ".h5")


def export(
    path: Path,
    request: Request,
    config: Path | None,
    format: str | None,
    output: Path | None,
    plot_path: Path | None,
) -> None:
    """Write part of a recording to `output` or to standard output. With no format, the name chooses one."""
    format = format or _format_for(output)
    _check_output(path, output)
    if format in ("parquet", "comtrade") and output is None:
        raise UsageError(f"{format} is no text, so it needs -o FILE")
    if format == "parquet":
        import_extra("pyarrow.parquet", "parquet")
    if plot_path:
        check_plot_path(plot_path)
    needs_one_era = format == "comtrade" or plot_path is not None
    with open_recording(path, replace(request, one_era=needs_one_era), adjustments_in(config)) as historian:
        cells = parquet.row_group_cells(historian.signals) if format == "parquet" else USUAL_CELLS
        tables = _at_least_one(historian, with_progress(historian, cells, quiet=output is None))
        if plot_path:
            plot = RecordingPlot(historian)
            _write(historian, _also_plotted(tables, plot), format, output)
            plot.save(plot_path)
        else:
            _write(historian, tables, format, output)


def report_completeness(path: Path, request: Request, as_json: bool, output: Path | None) -> None:
    """Write each PMU's availability and gaps to `output`, or to standard output."""
    _check_output(path, output)
    with open_recording(path, replace(request, one_era=True)) as historian:
        report = completeness.survey(historian, request)
    with open_output(output) as file:
        completeness.write_report(report, as_json, file)


def load_arrays(path: Path, request: Request, config: Path | None) -> dict[str, NDArray[Any]]:
    """Return part of a recording as an array for each column of its CSV, or raise Failure."""
    times, parts = [], []
    with open_recording(path, request, adjustments_in(config)) as historian:
        for table in _at_least_one(historian, historian.tables()):
            times.append(times_us(table))
            parts.append(user_values(table, Stat.ABSENT))
    arrays: dict[str, NDArray[Any]] = {"time": np.concatenate(times).astype("datetime64[us]")}
    for signal in historian.signals:
        values = np.concatenate([part[:, signal.column] for part in parts])
        arrays[signal.name] = values.astype(np.uint16) if signal.kind is Kind.STAT else values
    return arrays


def _format_for(output: Path | None) -> str:
    suffix = output.suffix.lower() if output else ""
    if suffix in _FOREIGN_SUFFIXES:
        raise UsageError(f"{output}: there is no such format; end the name in .csv, .jsonl, .parquet or .cfg")
    return _FORMATS_BY_SUFFIX.get(suffix, "csv")


def _check_output(path: Path, output: Path | None) -> None:
    check_writable(output)
    if output is None:
        return
    is_input = output.exists() and path.exists() and output.samefile(path)
    if is_input or output.suffix == SUFFIX:
        raise UsageError(f"{output} is the input, or would pass for part of an archive; choose another name")


def _write(historian: Historian, tables: Iterator[PhasorTable], format: str, output: Path | None) -> None:
    signals = historian.signals
    if output and format == "parquet":
        parquet.write_parquet(historian, tables, output)
    elif output and format == "comtrade":
        write_comtrade(signals, tables, output)
    else:
        with open_output(output, [historian.path]) as file:
            writer = CsvWriter(file, signals) if format == "csv" else JsonLinesWriter(file, signals)
            for table in tables:
                writer.write_table(table)
                del table  # so that two are never held at once


def _at_least_one(historian: Historian, tables: Iterator[PhasorTable]) -> Iterator[PhasorTable]:
    """Return the same tables. If there are none, raise Failure at once, before anything is written."""
    first = next(tables, None)
    if first is None:
        start = historian.time_text(max(0, historian.first_slot))
        end = historian.time_text(historian.end_slot)
        raise Failure(f"{historian.path}: it has no such frames from {start} to {end}")
    return _put_back(first, tables)


def _put_back(first: PhasorTable, rest: Iterator[PhasorTable]) -> Iterator[PhasorTable]:
    yield first
    del first  # itertools.chain would hold it to the end
    yield from rest


def _also_plotted(tables: Iterator[PhasorTable], plot: RecordingPlot) -> Iterator[PhasorTable]:
    for table in tables:
        plot.add(table)
        yield table
        del table  # so that two are never held at once
