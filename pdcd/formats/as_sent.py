"""Prints data frames as they were sent, for `tap` and `decode`.

Nothing here is aligned or judged: a time off the grid, a repeated second and a wrong STAT all show.

A *stream* is one sender's frames with one ID code, and its configuration may change at any frame. Text and
JSON Lines have a line for each block, so they simply follow. CSV has one header, so it needs all
configurations first. It joins the frames of several streams that have the same time into one row.
"""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import replace
from typing import Generic, NamedTuple, TextIO, TypeVar

import numpy as np

from c37118 import Config, DataFrame
from c37118.row import Indices, Values
from c37118.timing import SECOND, nearest_slot, slot_time
from pdcd.formats.descriptions import describe_block
from pdcd.formats.text import CsvWriter, JsonLinesWriter
from pdcd.formats.units import to_user_units
from pdcd.model.pmu import InputDescription, pmus_of
from pdcd.model.signals import Signal, SignalList
from synchrod.errors import Failure
from synchrod.text import unique_names
from synchrod.times import format_time

_MOST_CELLS_WAITING = 2_000_000  # in the CSV rows that wait for other streams' frames
_SHOWN_RESOLUTION_NS = 1000

_T = TypeVar("_T")
_Stream = tuple[str, int]  # the sender and the ID code


class FramePrinter(ABC):
    """Prints the data frames of any number of streams."""

    @abstractmethod
    def add(self, sender: str, config: Config, frame: DataFrame) -> None:
        """Print a frame, at once or by the next `flush`. `config` is the one in force for the frame."""

    def flush(self) -> None:  # noqa: B027 - most printers hold nothing back
        """Print everything that is held back."""


def make_printer(format: str, file: TextIO, streams: Collection[tuple[str, Config]]) -> FramePrinter:
    """Return a printer of "text", "csv" or "jsonl". CSV has columns for these senders' configurations."""
    if format == "csv":
        return _CsvPrinter(file, streams)
    if format == "jsonl":
        return _JsonLinesPrinter(file)
    return _TextPrinter(file)


def _time_of(config: Config, frame: DataFrame) -> int:
    """Return the frame's time in nanoseconds, freed of the rounding that its TIME_BASE forced on it."""
    if config.rate:
        on_grid = slot_time(nearest_slot(frame.time_ns, config.rate), config.rate)
        if abs(on_grid - frame.time_ns) <= max(_SHOWN_RESOLUTION_NS, SECOND // config.time_base):
            return on_grid
    return frame.time_ns


def _signals_of(sender: str, config: Config) -> SignalList:
    (pmus,) = pmus_of([InputDescription(sender, config.id, config)], config.rate)
    return SignalList(pmus, config.rate, config.id)


def _row_of(signals: SignalList, frame: DataFrame) -> list[float]:
    """Return a frame's values in the order of its stream's signals."""
    row = [0.0] * signals.width
    for spans, block in zip(signals.spans, frame.pmus, strict=True):
        row[spans.stat.start] = block.stat
        row[spans.magnitudes] = [phasor.magnitude for phasor in block.phasors]
        row[spans.angles] = [phasor.angle for phasor in block.phasors]
        row[spans.freq.start] = block.freq
        row[spans.rocof.start] = block.rocof
        row[spans.analogs] = block.analogs
        row[spans.digitals] = block.digitals
    return row


class _PerStream(Generic[_T]):
    """Keeps each stream's signals and something made from them, until the stream's configuration changes."""

    def __init__(self, make: Callable[[SignalList], _T]) -> None:
        self._make = make
        self._configs: dict[_Stream, Config] = {}
        self._kept: dict[_Stream, tuple[SignalList, _T]] = {}

    def get(self, sender: str, config: Config) -> tuple[SignalList, _T]:
        stream = (sender, config.id)
        if self._configs.get(stream) is not config:
            signals = _signals_of(sender, config)
            self._kept[stream] = (signals, self._make(signals))
            self._configs[stream] = config
        return self._kept[stream]


class _TextPrinter(FramePrinter):
    def __init__(self, file: TextIO) -> None:
        self._file = file

    def add(self, sender: str, config: Config, frame: DataFrame) -> None:
        time = format_time(_time_of(config, frame))
        for pmu, block in zip(config.pmus, frame.pmus, strict=True):
            self._file.write(f"{time}  {describe_block(pmu, block)}\n")


class _JsonLinesPrinter(FramePrinter):
    def __init__(self, file: TextIO) -> None:
        self._writers = _PerStream(lambda signals: JsonLinesWriter(file, signals))

    def add(self, sender: str, config: Config, frame: DataFrame) -> None:
        signals, writer = self._writers.get(sender, config)
        writer.write_row(_time_of(config, frame), _row_of(signals, frame), range(len(signals.pmus)))


class _JointColumns:
    """The columns of one CSV for several streams.

    Each PMU has a column for every name that it has in any configuration, in the order of first appearance.
    """

    def __init__(self, streams: Iterable[tuple[str, Config]]) -> None:
        lists = [_signals_of(sender, config) for sender, config in streams]
        ids = {pmu.identity: str(pmu.config.id) for signals in lists for pmu in signals.pmus}
        self._labels = dict(zip(ids, unique_names(ids.values()), strict=True))
        by_pmu: dict[Hashable, dict[str, Signal]] = {identity: {} for identity in ids}
        for signals in lists:
            for signal in self._relabelled(signals):
                by_pmu[signals.pmus[signal.pmu].identity].setdefault(signal.name, signal)
        in_order = (signal for by_name in by_pmu.values() for signal in by_name.values())
        self.signals = [signal._replace(column=column) for column, signal in enumerate(in_order)]
        self._columns_by_name = {signal.name: signal.column for signal in self.signals}

    def columns_for(self, signals: SignalList) -> Indices:
        """Return the joint column for each column of a stream, or raise Failure if one has none."""
        columns = np.empty(signals.width, np.intp)
        try:
            for signal in self._relabelled(signals):
                columns[signal.column] = self._columns_by_name[signal.name]
        except KeyError:
            raise Failure(
                "the stream has new channels, which this CSV has no columns for; use --format jsonl"
            ) from None
        return columns

    def _relabelled(self, signals: SignalList) -> SignalList:
        """Return a stream's signals with labels that are unique among all streams."""
        pmus = [replace(pmu, label=self._labels[pmu.identity]) for pmu in signals.pmus]
        return SignalList(pmus, signals.rate, signals.stream_id)


class _WaitingRow(NamedTuple):
    values: Values  # in the joint columns, in user units
    streams: set[_Stream]  # those that have a frame in the row


class _CsvPrinter(FramePrinter):
    def __init__(self, file: TextIO, streams: Iterable[tuple[str, Config]]) -> None:
        joint = _JointColumns(streams)
        self._writer = CsvWriter(file, joint.signals)
        self._columns = _PerStream(joint.columns_for)
        self._empty_row = np.full(len(joint.signals), np.nan)
        self._most_waiting = _MOST_CELLS_WAITING // (1 + len(joint.signals))  # rows
        self._waiting: dict[int, _WaitingRow] = {}  # by time
        self._times: list[int] = []  # of the waiting rows, as a heap

    def add(self, sender: str, config: Config, frame: DataFrame) -> None:
        signals, columns = self._columns.get(sender, config)
        values = np.array(_row_of(signals, frame), float)
        to_user_units(signals, values)
        stream = (sender, config.id)
        time_ns = _time_of(config, frame)
        row = self._waiting.get(time_ns)
        if row is not None and stream in row.streams:
            if _read_alike(row.values[columns], values):
                return  # the same frame, sent to another client
            self._print_through(time_ns)  # a repeated second
            row = None
        if row is None:
            row = self._waiting[time_ns] = _WaitingRow(self._empty_row.copy(), set())
            heapq.heappush(self._times, time_ns)
        row.values[columns] = values
        row.streams.add(stream)
        if len(self._times) > self._most_waiting:
            self._print_through(self._times[0])

    def flush(self) -> None:
        self._print_through(max(self._times, default=0))

    def _print_through(self, last_ns: int) -> None:
        while self._times and self._times[0] <= last_ns:
            time_ns = heapq.heappop(self._times)
            self._writer.write_row(time_ns, self._waiting.pop(time_ns).values)


def _read_alike(values: Values, others: Values) -> bool:
    """Return whether the values would give the same cells. As numbers, NaN would differ from NaN."""
    return repr(values.tolist()) == repr(others.tolist())
