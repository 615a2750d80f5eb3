"""The DAT part of a COMTRADE record."""

import io
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.files.comtrade_cfg import Cfg
from pmud.files.recording import VALUES_PER_PIECE, Samples
from synchrod.text import unicode_encoding

# Each binary type's values, and the one that means "missing".
_BINARY = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", math.nan)}


class Rows(NamedTuple):
    """Some rows' sample numbers, time stamps in ticks, and analog values before scaling."""

    numbers: NDArray[np.int64]
    stamps: NDArray[np.float64]
    raw: Samples


@dataclass(frozen=True)
class DatFile:
    """Where a record's rows are stored, and the CFG that describes them."""

    path: Path
    cfg: Cfg
    start: int = 0  # byte at which the rows begin
    size: int | None = None  # bytes, where something else may follow
    encoding: str | None = None

    def rows(self) -> Iterator[Rows]:
        """Yield the rows in pieces, with NaN for a missing value. Raises ValueError for an unreadable row."""
        count = max(16, VALUES_PER_PIECE // (len(self.cfg.analogs) + self.cfg.status_count))
        with self.path.open("rb") as file:
            file.seek(self.start)
            if self.cfg.data_type == "ASCII":
                yield from self._text_rows(file, count)
            else:
                yield from self._binary_rows(file, count)

    def _binary_rows(self, file: io.BufferedReader, count: int) -> Iterator[Rows]:
        value_type, missing = _BINARY[self.cfg.data_type]
        row = np.dtype(
            [
                ("number", "<u4"),
                ("stamp", "<u4"),
                ("analogs", value_type, (len(self.cfg.analogs),)),
                ("status", "<u2", (math.ceil(self.cfg.status_count / 16),)),
            ]
        )
        left = (self.size or self.path.stat().st_size) // row.itemsize
        while True:
            data = file.read(min(count, left) * row.itemsize)
            if len(data) < row.itemsize:
                return
            rows = np.frombuffer(data, row, len(data) // row.itemsize)
            left -= len(rows)
            with np.errstate(invalid="ignore"):
                raw = rows["analogs"].T.astype(np.float64)
            raw[(raw == missing) | (np.abs(raw) > 3.4e38)] = np.nan
            yield Rows(rows["number"].astype(np.int64), rows["stamp"].astype(np.float64), raw)

    def _text_rows(self, file: io.BufferedReader, count: int) -> Iterator[Rows]:
        encoding = self.encoding or unicode_encoding(file.peek(64)[:64]) or "latin-1"
        text = io.TextIOWrapper(file, encoding, errors="replace")
        lines = (line for line in text if line.strip(" ,\t\r\n\x1a\0"))
        width = 2 + len(self.cfg.analogs)
        missing = 999999 if self.cfg.revision == 1991 else 99999
        done = 0
        while batch := list(itertools.islice(lines, count)):
            # Only the last line can lack its end. It was cut off if it also lacks fields.
            if not batch[-1].endswith("\n") and batch[-1].count(",") + 1 < width + self.cfg.status_count:
                batch.pop()
                if not batch:
                    return
            self._check_width(batch, width + self.cfg.status_count, done)
            try:
                table = np.loadtxt(batch, delimiter=",", usecols=range(width), ndmin=2, comments=None)
            except ValueError:  # blank fields, or something worse
                table = np.array([_parse_row(line, width, done + at) for at, line in enumerate(batch, 1)])
            done += len(batch)
            raw = table[:, 2:].T.copy()
            raw[raw == missing] = np.nan
            numbers, stamps = table[:, :2].T
            yield Rows(np.nan_to_num(numbers).clip(0, 2**53).astype(np.int64), stamps, raw)

    def _check_width(self, batch: list[str], most: int, done: int) -> None:
        usual = min(most - 1, int(np.median([line.count(",") for line in batch])))
        for row, line in enumerate(batch, done + 1):
            if line.count(",") < usual:
                raise ValueError(f"row {row} has fewer fields than the others")
            if line.rstrip(", \t\r\n\x1a").count(",") >= most:
                raise ValueError(f"row {row} has more than the {most} fields that the CFG describes")


def _parse_row(line: str, width: int, row: int) -> list[float]:
    fields = [field.strip(" \t\r\n\x1a") for field in line.split(",")[:width]]
    if len(fields) < width:
        raise ValueError(
            f"row {row} has {len(fields)} comma-separated fields, but the CFG describes {width} or more"
        )
    try:
        return [float(field) if field else math.nan for field in fields]
    except ValueError as error:
        raise ValueError(f"row {row}: {error}") from None
