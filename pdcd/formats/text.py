"""The writers of CSV and JSON Lines. `export` gives them tables; `tap` and `decode` give them rows."""

import json
from collections.abc import Iterable, Sequence
from typing import TextIO

import numpy as np

from c37118.row import Values
from pdcd.formats.units import is_word, user_values
from pdcd.model.records import block_record
from pdcd.model.signals import Signal, SignalList
from pdcd.model.table import PhasorTable
from synchrod.tables.cells import write_header
from synchrod.times import format_time


class CsvWriter:
    """Writes a header at once, and then a line for each instant, with a cell for each of the signals."""

    def __init__(self, file: TextIO, signals: Iterable[Signal]) -> None:
        self._file = file
        names, columns, cell_formats = [], [], []
        for signal in signals:
            names.append(signal.name)
            columns.append(signal.column)
            cell_formats.append(",%.0f" if is_word(signal) else ",%r")
        self._columns = np.array(columns, np.intp)
        self._line_format = "".join(cell_formats) + "\n"
        write_header(file, ["time", *names])

    def write_table(self, table: PhasorTable) -> None:
        """Write every row. The table's values are changed to user units."""
        for time_ns, row in zip(table.times_ns.tolist(), user_values(table), strict=True):
            self.write_row(time_ns, row)

    def write_row(self, time_ns: int, row: Values) -> None:
        """Write a row that is in user units, at full precision. NaN becomes an empty cell."""
        cells = self._line_format % tuple(row[self._columns].tolist())
        self._file.write(format_time(time_ns) + cells.replace("nan", ""))


class JsonLinesWriter:
    """Writes a line for each block of these signals."""

    def __init__(self, file: TextIO, signals: SignalList) -> None:
        self._file = file
        self._blocks = list(zip(signals.configs, signals.spans, strict=True))

    def write_table(self, table: PhasorTable) -> None:
        """Write the blocks that are present, row by row."""
        for time_ns, row, present in zip(table.times_ns.tolist(), table.values, table.present, strict=True):
            self.write_row(time_ns, row.tolist(), np.flatnonzero(present).tolist())

    def write_row(self, time_ns: int, row: Sequence[float], pmus: Iterable[int]) -> None:
        """Write the blocks of the PMUs with these numbers, from a row in pdcd's own units."""
        time = {"time": format_time(time_ns)}
        for number in pmus:
            config, spans = self._blocks[number]
            self._file.write(json.dumps(time | block_record(config, spans, row)) + "\n")
