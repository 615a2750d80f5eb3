"""Streams as text for people, as CSV and as JSON Lines."""

import heapq
import json
import math
from collections.abc import Iterable, Iterator
from typing import Protocol, TextIO

from c37118 import (
    Command,
    CommandFrame,
    Config,
    ConfigFrame,
    DataFrame,
    Frame,
    PmuData,
    describe_stat,
)
from c37118.timing import SECOND, describe_rate, nearest_slot, slot_time
from pdcd.model.outgoing import block_record, column_names
from synchrod.errors import Failure
from synchrod.tables.cells import cell, write_header
from synchrod.text import printable, unique_names
from synchrod.times import format_time

_CELLS_WAITING = 2_000_000  # how much the CSV writer holds back to join streams into one row


class Writer(Protocol):
    def write(self, sender: str, config: Config, frame: DataFrame) -> None: ...
    def finish(self) -> None: ...


def instant(config: Config, frame: DataFrame) -> int:
    """The time stamp, freed of the rounding that its TIME_BASE forced on it."""
    if config.rate:
        on_grid = slot_time(nearest_slot(frame.time_ns, config.rate), config.rate)
        if abs(on_grid - frame.time_ns) <= max(1000, SECOND // config.time_base):
            return on_grid
    return frame.time_ns


def describe_frame(sender: str, frame: Frame) -> str:
    """Any frame but a data frame."""
    origin = f" from {sender}" if sender else ""
    if isinstance(frame, ConfigFrame):
        return describe_config(frame.config, f"{frame.type.name.replace('CFG', 'CFG-')}{origin}")
    if isinstance(frame, CommandFrame):
        name = next((c.name.lower().replace("_", " ") for c in Command if c == frame.command), frame.command)
        return f"command{origin} to stream {frame.id}: {name}"
    assert not isinstance(frame, DataFrame)
    return printable(f"header{origin} of stream {frame.id}: {frame.text}")


def describe_config(config: Config, title: str) -> str:
    lines = [f"{title}: stream {config.id}, {describe_rate(config.rate)}, time base {config.time_base}"]
    for pmu in config.pmus:
        kind = f", class {pmu.service_class}" if pmu.service_class else ""
        lines.append(f'  PMU {pmu.id} "{pmu.station}": {pmu.nominal} Hz, format {pmu.format:d}{kind}')
        names = {
            "phasors": [phasor.name for phasor in pmu.phasors],
            "analogs": [analog.name for analog in pmu.analogs],
            "digitals": [name for word in pmu.digitals for name in word.names if name],
        }
        lines += [f"    {what}: {', '.join(listed)}" for what, listed in names.items() if listed]
    return "\n".join(map(printable, lines))


class TextWriter:
    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, sender: str, config: Config, frame: DataFrame) -> None:
        time = format_time(instant(config, frame))
        for pmu, data in zip(config.pmus, frame.pmus, strict=True):
            parts = [time, f"PMU {pmu.id}", describe_stat(data.stat)]
            parts += [f"{data.freq:.4f} Hz", f"{data.rocof:+.3f} Hz/s"]
            for channel, (magnitude, angle) in zip(pmu.phasors, data.phasors, strict=True):
                unit = "A" if channel.is_current else "V"
                parts.append(f"{channel.name} {magnitude:.3f} {unit} {math.degrees(angle):+.2f}°")
            parts += [
                f"{channel.name} {value:g}" for channel, value in zip(pmu.analogs, data.analogs, strict=True)
            ]
            parts += [f"{word:#06x}" for word in data.digitals]
            self._file.write(printable("  ".join(parts)) + "\n")

    def finish(self) -> None:
        pass


class JsonLinesWriter:
    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, sender: str, config: Config, frame: DataFrame) -> None:
        time = format_time(instant(config, frame))
        for pmu, data in zip(config.pmus, frame.pmus, strict=True):
            magnitudes, angles = [p.magnitude for p in data.phasors], [p.angle for p in data.phasors]
            sections = (
                [data.stat],
                magnitudes,
                angles,
                [data.freq],
                [data.rocof],
                data.analogs,
                data.digitals,
            )
            self._file.write(json.dumps({"time": time} | block_record(pmu, sections)) + "\n")

    def finish(self) -> None:
        pass


class CsvWriter:
    """A row for each instant, with the columns of all the streams given."""

    def __init__(self, file: TextIO, streams: Iterable[tuple[str, Config]]) -> None:
        self._file = file
        blocks: dict[tuple[object, ...], dict[str, None]] = {}
        for sender, config in streams:
            for key, names in _block_columns(sender, config):
                blocks.setdefault(key, {}).update(dict.fromkeys(names))
        header = ["time"]
        self._places: dict[tuple[object, ...], int] = {}
        for prefix, (key, columns) in zip(
            unique_names(str(key[-2]) for key in blocks), blocks.items(), strict=True
        ):
            for name in columns:
                self._places[*key, name] = len(header)
                header.append(f"{prefix}.{name}")
        write_header(file, header)
        self._width = len(header)
        self._layouts: dict[tuple[str, int], tuple[Config, list[int]]] = {}
        self._waiting: dict[int, tuple[list[str], set[tuple[str, int]]]] = {}
        self._order: list[int] = []  # heap of the waiting rows' times

    def write(self, sender: str, config: Config, frame: DataFrame) -> None:
        stream, time_ns = (sender, config.id), instant(config, frame)
        cells = [text for data in frame.pmus for text in _cells(data)]
        places = self._places_of(sender, config)
        if time_ns in self._waiting and stream in self._waiting[time_ns][1]:
            if [self._waiting[time_ns][0][place] for place in places] == cells:
                return  # the same frame, sent to another client
            self._emit_through(time_ns)  # a repeated second
        if time_ns not in self._waiting:
            self._waiting[time_ns] = ([format_time(time_ns)] + [""] * (self._width - 1), set())
            heapq.heappush(self._order, time_ns)
        row, streams = self._waiting[time_ns]
        for place, text in zip(places, cells, strict=True):
            row[place] = text
        streams.add(stream)
        if len(self._order) * self._width > _CELLS_WAITING:
            self._emit_through(self._order[0])

    def finish(self) -> None:
        """Write every row that waits. A live reader calls it after each frame."""
        self._emit_through(max(self._order, default=0))

    def _emit_through(self, time_ns: int) -> None:
        while self._order and self._order[0] <= time_ns:
            self._file.write(",".join(self._waiting.pop(heapq.heappop(self._order))[0]) + "\n")

    def _places_of(self, sender: str, config: Config) -> list[int]:
        known, places = self._layouts.get((sender, config.id), (None, []))
        if known is not config:
            try:
                places = [
                    self._places[*key, name]
                    for key, names in _block_columns(sender, config)
                    for name in names
                ]
            except KeyError:
                raise Failure(
                    "the stream has new channels, which this CSV has no columns for; use --format jsonl"
                ) from None
            self._layouts[sender, config.id] = (config, places)
        return places


def _block_columns(sender: str, config: Config) -> Iterator[tuple[tuple[object, ...], list[str]]]:
    """Each block's identity (sender, stream, ID, and which one of that ID), and its columns' names."""
    repeats: dict[int, int] = {}
    for pmu in config.pmus:
        repeats[pmu.id] = repeats.get(pmu.id, 0) + 1
        yield (sender, config.id, pmu.id, repeats[pmu.id]), column_names(pmu)


def _cells(data: PmuData) -> list[str]:
    phasors = [value for magnitude, angle in data.phasors for value in (magnitude, math.degrees(angle))]
    numbers = map(cell, [*phasors, data.freq, data.rocof, *data.analogs])
    return [str(data.stat), *numbers, *map(str, data.digitals)]


def make_writer(format: str, file: TextIO, streams: Iterable[tuple[str, Config]]) -> Writer:
    if format == "csv":
        return CsvWriter(file, streams)
    return JsonLinesWriter(file) if format == "jsonl" else TextWriter(file)
