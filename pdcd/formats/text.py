"""CSV and JSON Lines."""

import json
from collections.abc import Iterator
from typing import TextIO

from pdcd.formats.columns import Columns
from pdcd.model.historian import Historian
from pdcd.model.outgoing import block_record
from pdcd.model.table import PhasorTable
from synchrod.tables.cells import write_header
from synchrod.times import format_time


def write_csv(recording: Historian, chunks: Iterator[PhasorTable], file: TextIO) -> None:
    columns = Columns(recording)
    write_header(file, ["time", *columns.names])
    form = "".join(",%.0f" if is_word else ",%r" for is_word in columns.is_word) + "\n"
    for chunk in chunks:
        rows = columns.prepared(chunk)[:, columns.places]
        for time_ns, row in zip(chunk.times_ns.tolist(), rows, strict=True):
            file.write(format_time(time_ns) + (form % tuple(row.tolist())).replace("nan", ""))


def write_json_lines(recording: Historian, chunks: Iterator[PhasorTable], file: TextIO) -> None:
    blocks = list(zip(recording.signals.configs, recording.signals.spans, strict=True))
    for chunk in chunks:
        times_ns = chunk.times_ns.tolist()
        for time_ns, values, present in zip(times_ns, chunk.values, chunk.present, strict=True):
            time, row = {"time": format_time(time_ns)}, values.tolist()
            for number in present.nonzero()[0].tolist():
                pmu, spans = blocks[number]
                file.write(json.dumps(time | block_record(pmu, (row[span] for span in spans))) + "\n")
