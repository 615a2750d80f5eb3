"""COMTRADE 2013 in the phasor schema of its Annex H, with FLOAT32 data."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from c37118 import Component, TimeQuality
from c37118.timing import SECOND, slot_time
from pdcd.model.channels import channel_names
from pdcd.model.historian import Historian
from pdcd.model.outgoing import column_places
from pdcd.model.pmu import Pmu
from pdcd.model.table import PhasorTable
from synchrod.errors import Failure, UsageError
from synchrod.output import replacing
from synchrod.text import printable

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
_UNSCALED = "1,0,0,-3.4028235E38,3.4028235E38,1,1,P"
_MOST_ROWS = 2**32 - 2
_MOST_EMPTY = 1 << 30  # bytes of rows for instants at which nothing was recorded


def write_comtrade(recording: Historian, chunks: Iterator[PhasorTable], path: Path) -> None:
    """It has a row for every instant from the first to the last, so an absent block is NaN with its STAT."""
    if path.suffix.lower() not in (".cfg", ".dat", ""):
        raise UsageError(f"{path}: COMTRADE is a pair of files, so the name must end in .cfg")
    suffixes = (".CFG", ".DAT") if path.suffix.isupper() else (".cfg", ".dat")
    layout = recording.signals
    places = [column_places(spans) for spans in layout.spans]
    analogs = [place for own in places for place in own if layout.stat.stop <= place < layout.digital.start]
    words = [*range(layout.stat.stop), *range(layout.digital.start, layout.width)]
    row = np.dtype(
        [
            ("number", "<u4"),
            ("time", "<u4"),
            ("analogs", "<f4", (len(analogs),)),
            ("words", "<u2", (1 + len(words),)),
        ]
    )
    first, count, qualities, empty = 0, 0, set[int](), 0
    with replacing(path.with_suffix(suffixes[0])) as cfg, replacing(path.with_suffix(suffixes[1])) as dat:
        with dat.open("wb") as file:
            for chunk in recording.every_slot(chunks):
                first = first if count else int(chunk.slots[0])
                rows = np.empty(len(chunk.slots), row)
                rows["time"], rows["number"] = chunk.slots - first, chunk.slots - first + 1
                with np.errstate(over="ignore"):
                    rows["analogs"] = chunk.values[:, analogs]
                rows["words"] = np.column_stack(
                    [chunk.time_quality, recording.with_whole_words(chunk)[:, words]]
                )
                count, empty = (
                    count + len(rows),
                    empty + row.itemsize * int((~chunk.present.any(axis=1)).sum()),
                )
                if count > _MOST_ROWS or empty > _MOST_EMPTY:
                    raise Failure(
                        "the range is too long, or has too long a gap, for one COMTRADE file; narrow it"
                    )
                qualities.update(np.unique(chunk.time_quality).tolist())
                file.write(rows.tobytes())
        cfg.write_bytes("\r\n".join([*_description(recording, first, count, qualities), ""]).encode())


def _description(recording: Historian, first: int, count: int, qualities: set[int]) -> list[str]:
    members = recording.signals.pmus
    stations = [_text(member.config.station, 30) for member in members]
    names = [
        s if s and stations.count(s) == 1 else f"{s} {m.label}".strip()
        for s, m in zip(stations, members, strict=True)
    ]
    analogs = [line for member, name in zip(members, names, strict=True) for line in _analogs(member, name)]
    bits = [f"TQ_{name},T{bit},,0" for bit, name in enumerate(_QUALITY_BITS)]
    bits += [
        f"{name}:{flag},S{bit:X},{m.label},0"
        for m, name in zip(members, names, strict=True)
        for bit, flag in enumerate(_STAT_BITS)
    ]
    bits += [
        f"{name}:{_text(flag, 90) or f'digital{number}.{bit}'},,{member.label},{word.normal >> bit & 1}"
        for member, name in zip(members, names, strict=True)
        for number, word in enumerate(member.config.digitals, 1)
        for bit, flag in enumerate(word.names)
    ]
    second, fraction_ns = divmod(slot_time(first, recording.signals.rate) + 500, SECOND)
    start = f"{datetime.fromtimestamp(second, UTC):%d/%m/%Y,%H:%M:%S}.{fraction_ns // 1000:06}"
    has_leap = any(quality & TimeQuality.LEAP_PENDING for quality in qualities)
    leap = (2 if any(quality & TimeQuality.LEAP_DELETE for quality in qualities) else 1) * has_leap
    return [
        f"{names[0] if len(names) == 1 else 'synchrod'},{recording.signals.stream_id or 'pdcd'},2013",
        f"{len(analogs) + len(bits)},{len(analogs)}A,{len(bits)}D",
        *(f"{number},{line}" for lines in (analogs, bits) for number, line in enumerate(lines, 1)),
        str(members[0].config.nominal),
        "1",
        f"{recording.signals.rate},{count}",
        start,
        start,
        "FLOAT32",
        repr(1e6 / recording.signals.rate),  # the rows' times count instants
        "0,0",
        f"{max((quality & TimeQuality.CODE for quality in qualities), default=0):X},{leap}",
    ]


def _analogs(member: Pmu, station: str) -> Iterator[str]:
    def line(name: str, phase: str, unit: str) -> str:
        return f"{station}:{_text(name, 90)},{phase},{member.label},{unit},{_UNSCALED}"

    phasors, analogs, _ = channel_names(member.config)
    for name, phasor in zip(phasors, member.config.phasors, strict=True):
        phase = _PHASES.get(phasor.component, "")
        yield line(name, f"{phase}m", "A" if phasor.is_current else "V")
        yield line(name, f"{phase}a", "rad")
    yield line("Frequency", "F", "Hz")
    yield line("df/dt", "dF", "Hz/s")
    yield from (line(name, "", "NONE") for name in analogs)


def _text(name: str, longest: int) -> str:
    """The format has no quoting, and the schema parts a name at its colon."""
    return re.sub("[,:]", " ", printable(name)).strip()[:longest]
