"""A table of phasors as a recording: this project's CSV, or what other programs and spreadsheets save."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from c37118 import Stat
from c37118.layout import Layout, Values
from c37118.timing import SECOND, slot_time, stride_of
from pdcd.formats.tables.columns import KINDS, Column, Heading, headings, read_columns
from pdcd.formats.tables.pmus import gather
from pdcd.model.arrays import Integers, Mask
from pdcd.model.historian import USUAL_CELLS, Historian, Request, chosen, nothing_in_range
from pdcd.model.outgoing import FAR_OFF_GRID, check_values, is_impossible
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.progress import progress_bar
from synchrod.tables.delimited import Row, Table, open_table
from synchrod.tables.time_column import TimeColumn, find_grid
from synchrod.text import listing

log = logging.getLogger("pdcd")

_CELLS_PER_BATCH = 1 << 17
_MOST_ROWS = 50_000_000  # their times are held in memory
_MOST_DRIFT = 0.011  # of times that are summed from a step such as 0.033
_RATES_OF_60_HZ = (12, 15, 30, 60, 120)


class Tabled(Historian):
    """The text is parsed once, into a file of numbers, so that every fault in it shows before any is used."""

    def __init__(self, path: Path, folder: Path, request: Request) -> None:
        table = open_table(path, request.encoding, sparse=True)
        titles = headings(table.head, len(table.columns))
        clock = TimeColumn(table, titles, request.origin_ns is not None)
        pmus = gather(_columns(table, titles, clock.columns))
        self._all = Layout([config for _, config, _ in pmus])
        places = {
            column: spans[KINDS.index(column.kind)].start + place
            for (_, _, columns), spans in zip(pmus, self._all.spans, strict=True)
            for column, place in columns.items()
        }
        self._numbers = folder / "numbers"
        times_ns, frequencies, counts = self._convert(table, clock, places)

        self.is_dated = clock.is_dated or request.origin_ns is not None
        if request.origin_ns is not None or not clock.is_dated:
            times_ns += (request.origin_ns or 0) - (
                times_ns[0] if request.origin_ns is not None else _zero(times_ns)
            )
        rate = self._place_in_time(path, times_ns)
        extent = (slot_time(int(self._slots[0]), rate), slot_time(int(self._slots[-1]) + 1, rate))
        members = [
            Pmu(label, replace(config, nominal=_nominal(frequency, rate)), _own_rate(rate, step))
            for (label, config, _), frequency, step in zip(pmus, frequencies, counts, strict=True)
        ]
        picked = chosen(members, request)
        stream_id = members[0].config.id if len(members) == 1 else None
        super().__init__(
            path, SignalList(picked.values(), rate, stream_id), range_ns := request.range_ns(*extent)
        )
        self._from, self._to = self._slots.searchsorted([self.first, self.end]).tolist()
        if self._from >= self._to:
            raise nothing_in_range(path, range_ns, extent)
        self.rows = self._to - self._from
        self._sources = self.signals.map_from(SignalList(members, rate))

    def _convert(
        self, table: Table, clock: TimeColumn, places: dict[Column, int]
    ) -> tuple[Integers, Values, Values]:
        """Each row's time; and each PMU's mean frequency, and least time between two of its rows."""
        layout, times = self._all, list[Integers]()
        sums, counts, steps = (
            np.zeros(len(layout.pmus)),
            np.zeros(len(layout.pmus)),
            np.full(len(layout.pmus), np.inf),
        )
        unstated = sorted(set(range(layout.stat.stop)) - set(places.values()))
        with self._numbers.open("wb") as file, progress_bar(f"Reading {table.path.name}", None):
            for rows in table.value_batches(
                max(16, _CELLS_PER_BATCH // len(table.columns)), clock.columns[-1]
            ):
                values = np.full((len(rows), layout.width), np.nan)
                for column, place in places.items():
                    values[:, place] = _numbers(table, rows, column)
                times.append(clock.of(rows))
                if len(times) * len(times[0]) > _MOST_ROWS:
                    raise ValueError(f"it has more than {_MOST_ROWS:,} rows")
                values[:, unstated] = 0
                present = self._settle(values)
                is_plausible = np.abs(values[:, layout.freq] - 55) < 10
                sums += np.where(is_plausible, values[:, layout.freq], 0).sum(axis=0)
                counts += is_plausible.sum(axis=0)
                for pmu, own in enumerate(present.T):
                    gaps = np.abs(np.diff(times[-1][own]))
                    steps[pmu] = min(steps[pmu], gaps[gaps > 0].min(initial=2**62))
                file.write(values.tobytes())
        return np.concatenate(times), sums / np.where(counts, counts, np.nan), steps

    def _settle(self, values: Values) -> Mask:
        """Give every block a STAT, and return which are present. Some spell a lost frame as 0 Hz."""
        layout = self._all
        is_filled = ~np.isnan(values)
        is_filled[:, layout.stat] = is_filled[:, layout.digital] = False
        is_possible = ~is_impossible(values[:, layout.freq])
        is_filled[:, layout.freq] &= is_possible
        is_filled[:, layout.rocof] &= is_possible
        present = np.column_stack(
            [is_filled[:, layout.owner == pmu].any(axis=1) for pmu in range(len(layout.pmus))]
        )
        values[~present[:, layout.owner]] = np.nan
        values[:, layout.stat] = np.where(
            present, np.nan_to_num(values[:, layout.stat], nan=Stat.ERROR), Stat.ABSENT
        )
        check_values(layout, values, np.zeros(1, np.uint8), np.zeros(1))
        return present

    def _place_in_time(self, path: Path, times_ns: Integers) -> int:
        order = np.argsort(times_ns, kind="stable")
        times_ns = times_ns[order]
        if times_ns[0] < 0:
            raise ValueError("some of its times lie before 1970")
        rate = find_grid(times_ns)
        seconds, rest = np.divmod(times_ns, SECOND)
        slots = seconds * rate + (2 * rest * rate + SECOND) // (2 * SECOND)
        is_moved = np.abs(rest / SECOND - (slots - seconds * rate) / rate) > 1.01 * FAR_OFF_GRID / SECOND
        if not self.is_dated:  # such times are often summed from a rounded step, and drift
            slots = slots[0] + np.concatenate(
                [[0], np.cumsum(np.rint(np.diff(times_ns) * (rate / SECOND)))]
            ).astype(np.int64)
            elapsed = (times_ns - times_ns[0]) / SECOND
            if (np.abs((slots - slots[0]) / rate - elapsed) > 0.5 / rate + _MOST_DRIFT * elapsed).any():
                raise ValueError(f"its times drift away from a grid of {rate} rows a second")
        is_first = np.diff(slots, prepend=-1) != 0
        if 3 * is_first.sum() < len(slots):
            raise ValueError("most of its rows share their instant with others; are its times in days?")
        if repeats := int((~is_first).sum()):
            log.warning("%s: left out: further rows for an instant that has one (%d)", path, repeats)
        self._order, self._slots, self._is_moved = (
            order[is_first],
            slots[is_first],
            (is_moved & self.is_dated)[is_first],
        )
        if self._is_moved.any():
            log.warning(
                "%s: %d rows lie over 1 ms from an instant, and get STAT bit 12", path, self._is_moved.sum()
            )
        return rate

    def tables(self, cells: int = USUAL_CELLS) -> Iterator[PhasorTable]:
        layout, step = self.signals, max(1, cells // self._all.width)
        strides = np.array([stride_of(member.rate, self.signals.rate) for member in self.signals.pmus])
        for start in range(self._from, self._to, step):
            rows = slice(start, min(start + step, self._to))
            numbers = np.memmap(self._numbers, np.float64, "r").reshape(-1, self._all.width)
            values = np.asarray(numbers[self._order[rows]])[:, self._sources]
            del numbers  # or its pages would stay in this process's memory
            stats = values[:, layout.stat].astype(np.int64)
            present = (stats != Stat.ABSENT) | ~np.isnan(values[:, layout.freq])
            values[:, layout.stat] = (
                stats | (present & self._is_moved[rows, np.newaxis]) * Stat.SORTED_BY_ARRIVAL
            )
            chunk = PhasorTable(
                self.signals,
                self._slots[rows],
                values,
                present,
                np.zeros(len(values), np.uint8),
                np.broadcast_to(strides, present.shape),
            ).rows(present.any(axis=1))
            if len(chunk.slots):
                yield chunk


def _columns(table: Table, titles: Sequence[Heading], time_columns: Sequence[int]) -> list[Column]:
    rest = {index: title for index, title in enumerate(titles) if index not in time_columns and title.name}
    columns = read_columns(rest)
    if not any(column.kind not in ("stat", "digital") for column in columns):
        raise ValueError(
            "no column is named as a magnitude, an angle or a frequency, such as 7.VA.mag or 7.freq"
        )
    used = {column.index for column in columns}
    if others := [f'"{title.name}"' for index, title in rest.items() if index not in used]:
        log.warning("%s: not used: column %s", table.path, listing(others, 10))
    return columns


def _numbers(table: Table, rows: list[Row], column: Column) -> Values:
    if column.kind in ("stat", "digital"):
        base = _base_of(table, column)
        values = table.numbers([(line, [_in_decimal(cells[column.index], base)]) for line, cells in rows], 0)
        is_wrong, rule = (values < 0) | (values > 0xFFFF) | (values % 1 > 0), "a status word is 0 to 65535"
    else:
        values = table.numbers(rows, column.index) * column.factor
        is_wrong, rule = (values < 0) & (column.kind == "mag"), "a magnitude cannot be negative"
    if is_wrong.any():
        raise ValueError(f"line {rows[int(is_wrong.argmax())][0]}, column {column.index + 1}: {rule}")
    return values


def _base_of(table: Table, column: Column) -> int:
    """Words of four digits, some with a leading 0 or a letter, are hexadecimal."""
    texts = {text for _, cells in table.sample for text in cells[column.index : column.index + 1] if text}
    are_words = all(re.fullmatch(r"(?i)[\da-f]{4}", text) for text in texts)
    return 16 if are_words and any(re.search(r"(?i)^0|[a-f]", text) for text in texts) else 10


def _in_decimal(cell: str, base: int) -> str:
    return str(int(cell, 16)) if re.fullmatch(rf"(?i)(0x){'?' * (base == 16)}[\da-f]+", cell) else cell


def _zero(times_ns: Integers) -> int:
    """Seconds from a start keep their numbers; times of day and times before a trigger begin at 0."""
    return min(int(times_ns.min()) // SECOND * SECOND, 0)


def _nominal(frequency: float, rate: int) -> int:
    return (60 if rate in _RATES_OF_60_HZ else 50) if np.isnan(frequency) else 60 if frequency > 55 else 50


def _own_rate(rate: int, step_ns: float) -> int:
    stride = max(1, round(step_ns * rate / SECOND))
    return rate // stride if rate % stride == 0 else rate
