"""Tables for COMTRADE and C37.118, which need a row for every instant and a value in every digital word."""

from collections.abc import Iterable, Iterator

import numpy as np

from pdcd.model import quality
from pdcd.model.arrays import Integers
from pdcd.model.historian import USUAL_CELLS
from pdcd.model.table import PhasorTable


def with_absent_rows(tables: Iterable[PhasorTable], longest_gap: int | None = None) -> Iterator[PhasorTable]:
    """Yield the tables with an absent row for each missing slot. A gap of more than `longest_gap` stays."""
    last_slot: int | None = None
    for table in tables:
        slot_before = table.slots[0] - 1 if last_slot is None else last_slot
        gaps = np.diff(table.slots, prepend=slot_before) - 1  # the missing slots before each row
        if longest_gap is not None:
            gaps[gaps > longest_gap] = 0
        last_slot = int(table.slots[-1])
        if gaps.any():
            yield from _spread_out(table, gaps)
        else:
            yield table


def _spread_out(table: PhasorTable, gaps: Integers) -> Iterator[PhasorTable]:
    """Yield the table with so many absent rows before each row, in parts of the usual size."""
    real_places = np.cumsum(gaps + 1) - 1  # of the table's rows, among all rows
    total = int(real_places[-1]) + 1
    most_rows = max(1, USUAL_CELLS // table.signals.width)
    for start in range(0, total, most_rows):
        places = np.arange(start, min(start + most_rows, total))
        next_real = real_places.searchsorted(places)  # for each place, the table's row at or after it
        distances = real_places[next_real] - places
        part = PhasorTable.absent(table.signals, table.slots[next_real] - distances)
        is_real = distances == 0
        rows = next_real[is_real]
        part.values[is_real] = table.values[rows]
        part.present[is_real] = table.present[rows]
        part.time_quality[is_real] = table.time_quality[rows]
        yield part


def fill_digital_words(table: PhasorTable) -> None:
    """Set each absent digital word to 0 and mark its block as in error, in place."""
    signals = table.signals
    words = table.values[:, signals.digital]
    rows, absent_words = np.nonzero(np.isnan(words))
    if len(rows):
        lacks_a_word = np.zeros(table.present.shape, bool)
        lacks_a_word[rows, signals.owner[signals.digital][absent_words]] = True
        table.stats = quality.with_error(table.stats, lacks_a_word)
        words[rows, absent_words] = 0
