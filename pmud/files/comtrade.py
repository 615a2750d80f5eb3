"""A COMTRADE record, as a CFG and DAT pair or a single CFF file.

The CFG names the channels, scales them, and says how the samples are timed. Each row of the DAT has a number,
a time stamp and raw values. If the CFG gives sample rates, a row's number places it and its stamp is not
used. If it gives none, the stamps place the rows. A record with several rates or uneven stamps is
interpolated to one rate.
"""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pmud.files.comtrade_cfg import AnalogLine, Cfg, parse_cfg
from pmud.files.comtrade_dat import DatFile
from pmud.files.recording import Recording, Samples
from pmud.files.resample import EvenSamples, Times, make_even
from pmud.sources.base import Channel
from synchrod.errors import Failure, blame
from synchrod.text import guess_code_page, unicode_encoding, unique_names

log = logging.getLogger("pmud")

_MAX_HEAD = 8 << 20  # bytes of a CFG, or of a CFF before its data
_IMPOSSIBLE = 16  # times the declared range, which recorders do overstep a little
_LONGEST_PIECE = 10**6  # samples, skipped ones included
_MARKER = r"-+ *file +type[ :]+{}\b([^\r\n]*)(?:\r\n|\r|\n)"


def open_comtrade(path: Path, encoding: str | None) -> Recording:
    """Open a record by the name of its CFG, DAT or CFF file. Values are in primary volts and amperes."""
    if path.suffix.lower() == ".cff":
        cfg_path = path
        dat = _open_cff(path, encoding)
    else:
        cfg_path = _sibling(path, ".cfg")
        with blame(cfg_path):
            cfg = parse_cfg(_decode(cfg_path, _head(cfg_path), encoding))
        dat = DatFile(_sibling(path, ".dat"), cfg)
    cfg = dat.cfg
    if not cfg.analogs:
        raise Failure(f"{cfg_path}: the record has no analog channels")
    with blame(dat.path):
        even = _even_samples(dat)

    def pieces() -> Iterator[Samples]:
        gains = np.array([[line.gain] for line in cfg.analogs])
        offsets = np.array([[line.offset] for line in cfg.analogs])
        with blame(dat.path):
            for raw in even.pieces():
                yield raw * gains + offsets

    names = unique_names(line.name for line in cfg.analogs)
    channels = tuple(map(_channel, names, cfg.analogs))
    start_ns = cfg.start_ns
    if start_ns is not None and not cfg.rates:  # then the stamps are all that times the samples
        start_ns += round(next(dat.rows()).stamps[0] * cfg.tick * 1e9)
    return Recording(
        (cfg_path, dat.path),
        even.sample_rate,
        channels,
        even.length,
        pieces,
        start_ns,
        cfg.clock,
        cfg.nominal,
    )


def _channel(name: str, line: AnalogLine) -> Channel:
    reach = abs(line.gain) * line.largest
    span = (line.offset - reach, line.offset + reach) if reach else None
    return Channel(name, line.is_current, line.skew, span)


def _sibling(path: Path, suffix: str) -> Path:
    """Return the file of the pair that has this suffix, in any letter case."""
    if path.suffix.lower() == suffix:
        return path
    exact = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
    if exact.is_file():
        return exact
    for candidate in sorted(path.parent.iterdir()):
        if candidate.name.lower() == exact.name.lower():
            return candidate
    raise Failure(f"{path}: its other half, {exact.name}, is not in the same folder")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_MAX_HEAD)


def _decode(path: Path, raw: bytes, encoding: str | None) -> str:
    encoding = unicode_encoding(raw) or encoding
    if encoding is None:
        encoding = guess_code_page(raw)
        log.warning(
            "%s is not Unicode; its names are read as %s (set the encoding if they look wrong)",
            path,
            encoding,
        )
    return raw.decode(encoding, "replace")


def _open_cff(path: Path, encoding: str | None) -> DatFile:
    """Read the CFG section of a combined file, and find the byte at which its data begins."""
    head = _head(path)
    wide = None  # the encoding of a file in UTF-16, whose data is then text too
    if unicode_encoding(head[:64]) in ("utf-16", "utf-16-le", "utf-16-be"):
        wide = "utf-16-be" if head.startswith((b"\xfe\xff", b"\0")) else "utf-16-le"
    view = head.decode(wide or "latin-1", "replace")  # encodes back to the same length
    data = re.search(_MARKER.format("DAT"), view, re.IGNORECASE)
    if data is None:
        raise Failure(f"{path}: no line like '--- file type: DAT ASCII ---' marks the data")
    start = len(view[: data.end()].encode(wide or "latin-1"))
    parts = re.split(_MARKER.format("(CFG|INF|HDR|DAT)"), _decode(path, head[:start], encoding), flags=re.I)
    # The split gives three parts for each section: its type, the rest of its marker, and its text.
    texts = dict(zip(map(str.upper, parts[1::3]), parts[3::3], strict=True))
    if "CFG" not in texts:
        raise Failure(f"{path}: no line like '--- file type: CFG ---' marks the configuration")
    with blame(path):
        cfg = parse_cfg(texts["CFG"])
    size = re.search(r":\s*(\d+)", data[1])
    return DatFile(path, cfg, start, int(size[1]) if size else None, wide)


def _even_samples(dat: DatFile) -> EvenSamples:
    cfg = dat.cfg
    length = sum(len(indices) for indices, _, _ in _indexed_rows(dat))
    if length == 0:
        raise ValueError("it holds no samples")
    if length < cfg.declared:
        log.warning("%s is cut short: it holds %d of the %d samples declared", dat.path, length, cfg.declared)
    rates = {rate for rate, _ in cfg.rates}
    if len(rates) == 1:
        return EvenSamples(rates.pop(), length, lambda: (raw for _, _, raw in _indexed_rows(dat)))
    if cfg.rates:
        return make_even(lambda: ((_times(cfg, at), raw) for at, _, raw in _indexed_rows(dat)), 0.0)
    return make_even(lambda: _stamped_rows(dat), cfg.tick)


def _indexed_rows(dat: DatFile) -> Iterator[tuple[NDArray[np.int64], Times, Samples]]:
    """Yield the sample indices, stamps and raw values. Rows that the numbering skips are NaN."""
    index = 0
    last_number = None
    last_stamp = np.nan
    impossible = np.array([[_IMPOSSIBLE * line.largest or np.inf] for line in dat.cfg.analogs])
    for numbers, stamps, raw in dat.rows():
        raw[np.abs(raw) > impossible] = np.nan
        if last_number is None:  # a record that has lost its first rows still starts when the CFG says
            last_number = 0 if dat.cfg.rates and 1 < numbers[0] <= dat.cfg.declared else numbers[0] - 1
        steps = np.diff(numbers, prepend=last_number)
        last_number = numbers[-1]
        # Some writers count in 16 bits, or do not count at all.
        steps[(steps == -0xFFFF) | ((steps == 0) & (numbers <= 1))] = 1
        places = np.cumsum(steps) - 1
        count = int(places[-1]) + 1
        has_gaps = count > len(steps)
        is_too_long = index + count > dat.cfg.declared + 1 or count > _LONGEST_PIECE
        if (steps < 1).any() or (has_gaps and is_too_long):
            row = int(np.argmax(steps != 1))
            raise ValueError(
                f"row {index + row + 1} is numbered {numbers[row]}: "
                "the file is damaged, or the CFG is not its own"
            )
        if has_gaps:
            stamps = np.interp(np.arange(count), [-1, *places], [last_stamp, *stamps])
            spread = np.full((len(raw), count), np.nan)
            spread[:, places] = raw
            raw = spread
        yield index + np.arange(raw.shape[1]), stamps, raw
        index += raw.shape[1]
        last_stamp = stamps[-1]


def _times(cfg: Cfg, indices: NDArray[np.int64]) -> Times:
    """Return the samples' times in s. Each sample follows the one before by the period of its own rate."""
    periods = np.array([1 / rate for rate, _ in cfg.rates])
    firsts = np.array([0] + [last - 1 for _, last in cfg.rates[:-1]])
    starts = np.concatenate([[0], np.cumsum(np.diff(firsts) * periods[:-1])])
    segment = firsts.searchsorted(indices, side="right") - 1
    times: Times = starts[segment] + (indices - firsts[segment]) * periods[segment]
    return times


def _stamped_rows(dat: DatFile) -> Iterator[tuple[Times, Samples]]:
    """Yield the times in s from the first stamp, and the raw values."""
    elapsed = 0.0  # ticks
    last_stamp = None
    for _, stamps, raw in _indexed_rows(dat):
        if np.isnan(stamps).any():
            raise ValueError("the CFG gives no sample rate, and some rows have no time stamp")
        steps = np.diff(stamps, prepend=stamps[0] if last_stamp is None else last_stamp)
        # Stamps wrap round at 32 bits, and some writers' at 16.
        steps[steps < -(2**31)] += 2**32
        steps[(steps < -(2**15)) & (steps > -(2**16)) & (stamps < 2**15)] += 2**16
        ticks = elapsed + np.cumsum(steps)
        elapsed = ticks[-1]
        last_stamp = stamps[-1]
        yield ticks * dat.cfg.tick, raw
