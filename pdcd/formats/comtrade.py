"""COMTRADE 2013 in the phasor schema of its Annex H, with FLOAT32 data.

A record is two files. The .dat has a row for every instant from the first to the last, so an absent block
is NaN with its STAT. The .cfg names the channels. Magnitudes, angles, frequency, ROCOF and analogs are
analog channels. The time quality byte, each STAT and each digital word are 16 status channels each.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from c37118 import Component, TimeQuality
from c37118.timing import SECOND, slot_time
from pdcd.formats.continuous import fill_digital_words, with_absent_rows
from pdcd.formats.units import is_word
from pdcd.model.channels import Kind, channel_names
from pdcd.model.pmu import Pmu
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from synchrod.errors import Failure, UsageError
from synchrod.output import replacing
from synchrod.text import printable

# The schema's names for the bits, from bit 0 up.
_QUALITY_BITS = ("CNT0", "CNT1", "CNT2", "CNT3", "LSPND", "LSOCC", "LSDIR", *(f"RSV{n}" for n in range(9)))
_STAT_BITS = (
    *("TRG1", "TRG2", "TRG3", "TRG4", "UNLK1", "UNLK2", "SEC1", "SEC2", "SEC3", "SEC4"),
    *("CFGCH", "PMUTR", "SORT", "SYNC", "PMUERR", "DTVLD"),
)
_PHASES = {
    Component.A: "A",
    Component.B: "B",
    Component.C: "C",
    Component.POSITIVE: "+",
    Component.NEGATIVE: "-",
    Component.ZERO: "0",
}
_UNSCALED = "1,0,0,-3.4028235E38,3.4028235E38,1,1,P"  # factor, offset, skew, range, ratio; primary values
_NO_LEAP, _LEAP_ADDED, _LEAP_REMOVED = 0, 1, 2
_LONGEST_STATION = 30  # characters
_LONGEST_CHANNEL = 90
_MOST_ROWS = 2**32 - 2
_MOST_EMPTY_BYTES = 1 << 30  # in rows for instants at which nothing was recorded


@dataclass
class _Written:
    """What the .cfg must say about the rows of the .dat."""

    first_slot: int = 0
    rows: int = 0
    time_qualities: set[int] = field(default_factory=set)


def write_comtrade(signals: SignalList, tables: Iterable[PhasorTable], path: Path) -> None:
    """Write the tables as a .cfg and a .dat, which have the name of `path` but for its ending."""
    if path.suffix.lower() not in (".cfg", ".dat", ""):
        raise UsageError(f"{path}: COMTRADE is a pair of files, so the name must end in .cfg")
    cfg_suffix, dat_suffix = (".CFG", ".DAT") if path.suffix.isupper() else (".cfg", ".dat")
    with replacing(path.with_suffix(cfg_suffix)) as cfg, replacing(path.with_suffix(dat_suffix)) as dat:
        with dat.open("wb") as file:
            written = _write_data(signals, tables, file)
        cfg.write_bytes("\r\n".join([*_configuration(signals, written), ""]).encode())


def _write_data(signals: SignalList, tables: Iterable[PhasorTable], file: BinaryIO) -> _Written:
    analogs = [signal.column for signal in signals if not is_word(signal)]
    words = np.r_[signals.stat, signals.digital]
    row_type = np.dtype(
        [
            ("number", "<u4"),
            ("time", "<u4"),
            ("analogs", "<f4", (len(analogs),)),
            ("time_quality", "<u2"),
            ("words", "<u2", (len(words),)),
        ]
    )
    written = _Written()
    empty_rows = 0
    for table in with_absent_rows(tables):
        if not written.rows:
            written.first_slot = int(table.slots[0])
        written.rows += len(table)
        written.time_qualities.update(np.unique(table.time_quality).tolist())
        empty_rows += int((~table.present.any(axis=1)).sum())
        if written.rows > _MOST_ROWS or empty_rows * row_type.itemsize > _MOST_EMPTY_BYTES:
            raise Failure("the range is too long, or has too long a gap, for one COMTRADE file; narrow it")
        fill_digital_words(table)
        rows = np.empty(len(table), row_type)
        rows["number"] = table.slots - written.first_slot + 1
        rows["time"] = table.slots - written.first_slot
        with np.errstate(over="ignore"):
            rows["analogs"] = table.values[:, analogs]
        rows["time_quality"] = table.time_quality
        rows["words"] = table.values[:, words]
        file.write(rows.tobytes())
    return written


def _configuration(signals: SignalList, written: _Written) -> list[str]:
    """Return the lines of the .cfg."""
    stations = _unique_stations(signals.pmus)
    analogs = [line for number, station in enumerate(stations) for line in _analogs(signals, number, station)]
    bits = list(_status_bits(signals.pmus, stations))
    second, fraction_ns = divmod(slot_time(written.first_slot, signals.rate) + 500, SECOND)
    start = f"{datetime.fromtimestamp(second, UTC):%d/%m/%Y,%H:%M:%S}.{fraction_ns // 1000:06}"
    worst_clock = max((byte & TimeQuality.CODE for byte in written.time_qualities), default=0)
    return [
        f"{stations[0] if len(stations) == 1 else 'synchrod'},{signals.stream_id or 'pdcd'},2013",
        f"{len(analogs) + len(bits)},{len(analogs)}A,{len(bits)}D",
        *(f"{number},{line}" for number, line in enumerate(analogs, 1)),
        *(f"{number},{line}" for number, line in enumerate(bits, 1)),
        str(signals.pmus[0].config.nominal),
        "1",  # the number of sampling rates
        f"{signals.rate},{written.rows}",
        start,
        start,  # the trigger's time
        "FLOAT32",
        repr(1e6 / signals.rate),  # microseconds in a unit of the rows' times, which count slots
        "0,0",  # the times are UTC
        f"{worst_clock:X},{_leap_indicator(written.time_qualities)}",
    ]


def _unique_stations(pmus: Sequence[Pmu]) -> list[str]:
    """Return each PMU's station, followed by its label where the station is empty or shared."""
    stations = [_field(pmu.config.station, _LONGEST_STATION) for pmu in pmus]
    return [
        station if station and stations.count(station) == 1 else f"{station} {pmu.label}".strip()
        for station, pmu in zip(stations, pmus, strict=True)
    ]


def _analogs(signals: SignalList, number: int, station: str) -> Iterator[str]:
    """Yield a line for each analog channel of one PMU."""
    pmu, spans = signals.pmus[number], signals.spans[number]
    names = channel_names(pmu.config)

    def line(name: str, phase: str, unit: str) -> str:
        return f"{station}:{_field(name, _LONGEST_CHANNEL)},{phase},{pmu.label},{unit},{_UNSCALED}"

    def phasor_line(place: int, part: str, unit: str) -> str:
        return line(names.phasors[place], _PHASES.get(pmu.config.phasors[place].component, "") + part, unit)

    for signal in signals.of_pmu(number):
        if signal.kind is Kind.MAGNITUDE:
            yield phasor_line(signal.column - spans.magnitudes.start, "m", signal.unit)
        elif signal.kind is Kind.ANGLE:
            yield phasor_line(signal.column - spans.angles.start, "a", signal.unit)
        elif signal.kind is Kind.FREQUENCY:
            yield line("Frequency", "F", signal.unit)
        elif signal.kind is Kind.ROCOF:
            yield line("df/dt", "dF", signal.unit)
        elif not is_word(signal):
            yield line(names.analogs[signal.column - spans.analogs.start], "", "NONE")


def _status_bits(pmus: Sequence[Pmu], stations: Sequence[str]) -> Iterator[str]:
    """Yield a line for each status channel: the time quality, every STAT, and then every digital word."""
    for bit, name in enumerate(_QUALITY_BITS):
        yield f"TQ_{name},T{bit},,0"
    for pmu, station in zip(pmus, stations, strict=True):
        for bit, name in enumerate(_STAT_BITS):
            yield f"{station}:{name},S{bit:X},{pmu.label},0"
    for pmu, station in zip(pmus, stations, strict=True):
        for word, word_name in zip(pmu.config.digitals, channel_names(pmu.config).digitals, strict=True):
            for bit, given_name in enumerate(word.names):
                name = _field(given_name, _LONGEST_CHANNEL) or f"{word_name}.{bit}"
                yield f"{station}:{name},,{pmu.label},{word.normal >> bit & 1}"


def _leap_indicator(time_qualities: set[int]) -> int:
    if not any(byte & TimeQuality.LEAP_PENDING for byte in time_qualities):
        return _NO_LEAP
    if any(byte & TimeQuality.LEAP_DELETE for byte in time_qualities):
        return _LEAP_REMOVED
    return _LEAP_ADDED


def _field(name: str, longest: int) -> str:
    """Return a name that is safe in a .cfg, which has no quoting and splits a name at its colon."""
    return re.sub("[,:]", " ", printable(name)).strip()[:longest]
