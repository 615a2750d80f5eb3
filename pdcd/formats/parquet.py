"""Parquet, with the columns of the CSV.

Each table becomes one row group. A Parquet writer keeps about 2 kB for each column of each row group until
its file ends. So that memory stays bounded, a long and wide export becomes a folder of files, which readers
open as one table.
"""

import json
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from pdcd.formats.units import is_word, times_us, user_values
from pdcd.model.historian import Historian
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.errors import UsageError
from synchrod.extras import import_extra
from synchrod.output import replacing

log = logging.getLogger("pdcd")

_MOST_COLUMN_CHUNKS = 25_000  # in one file: its columns times its row groups


def row_group_cells(signals: SignalList) -> int:
    """Return the values that a table should have. A row group costs time for each column, however short."""
    return min(max(1 << 21, 1000 * signals.width), 1 << 24)


def write_parquet(historian: Historian, tables: Iterator[PhasorTable], path: Path) -> None:
    """Write the tables, of `row_group_cells` values each, as one file or as a folder of parts."""
    signals = historian.signals
    layout = _ArrowLayout(signals)
    groups_per_file = max(1, _MOST_COLUMN_CHUNKS // signals.width)
    most_groups = math.ceil(historian.most_rows * signals.width / row_group_cells(signals))
    if most_groups <= groups_per_file:
        with replacing(path) as target, layout.open_file(target) as writer:
            for table in tables:
                writer.write_batch(layout.row_group(table))
                del table  # so that two are never held at once
        return
    if path.exists():
        raise UsageError(f"{path} exists, and so large a table needs that name for a folder of parts")
    with replacing(path) as folder:
        folder.mkdir()
        parts = _write_parts(layout, tables, folder, groups_per_file)
    log.warning("%s is a folder of %d parts, which pyarrow and pandas read as one table", path, parts)


class _ArrowLayout:
    """Turns tables of these signals into what pyarrow writes."""

    def __init__(self, signals: SignalList) -> None:
        self._arrow = arrow = import_extra("pyarrow", "parquet")
        self._parquet = import_extra("pyarrow.parquet", "parquet")
        self._time_type = arrow.timestamp("us", "UTC")
        self._word_type = arrow.uint16()
        self._number_type = arrow.float64()
        fields = [("time", self._time_type)]
        self._columns: list[tuple[int, bool]] = []  # each signal's column, and whether it is a word
        for signal in signals:
            fields.append((signal.name, self._word_type if is_word(signal) else self._number_type))
            self._columns.append((signal.column, is_word(signal)))
        stations = {pmu.label: pmu.config.station for pmu in signals.pmus}
        self._metadata = {"synchrod": json.dumps({"rate": signals.rate, "stations": stations})}
        self._schema = arrow.schema(fields, self._metadata)

    def open_file(self, path: Path) -> Any:
        """Return a pyarrow writer of a new file."""
        writer = self._parquet.ParquetWriter(
            path,
            self._schema,
            compression="snappy",
            use_dictionary=False,
            write_statistics=["time"],
            store_schema=False,
        )
        writer.add_key_value_metadata(self._metadata)
        return writer

    def row_group(self, table: PhasorTable) -> Any:
        """Return a pyarrow batch. It shares the table's memory, if the table is stored by column."""
        arrow = self._arrow
        by_column = user_values(table).T
        if by_column.strides[1] != by_column.itemsize:
            by_column = np.ascontiguousarray(by_column)
        is_valid = ~np.isnan(by_column)
        bitmaps = np.packbits(is_valid, axis=1, bitorder="little")
        has_no_nulls = np.asarray(is_valid.all(axis=1)).tolist()
        rows = len(table)
        arrays = [arrow.array(times_us(table), self._time_type)]
        for column, holds_words in self._columns:
            values, arrow_type = by_column[column], self._number_type
            if holds_words:
                values = np.where(is_valid[column], values, 0).astype(np.uint16)
                arrow_type = self._word_type
            bitmap = None if has_no_nulls[column] else arrow.py_buffer(bitmaps[column])
            arrays.append(arrow.Array.from_buffers(arrow_type, rows, [bitmap, arrow.py_buffer(values)]))
        return arrow.RecordBatch.from_arrays(arrays, schema=self._schema)


def _write_parts(
    layout: _ArrowLayout, tables: Iterator[PhasorTable], folder: Path, groups_per_file: int
) -> int:
    """Write the tables into numbered files, and return how many files that took."""
    parts = 0
    groups = 0
    with ExitStack() as open_part:
        for table in tables:
            if groups % groups_per_file == 0:
                writer = open_part.enter_context(layout.open_file(folder / f"part-{parts:06}.parquet"))
                parts += 1
            writer.write_batch(layout.row_group(table))
            del table  # so that two are never held at once
            groups += 1
            if groups % groups_per_file == 0:
                open_part.close()
                del writer  # with its account of the row groups
    return parts
