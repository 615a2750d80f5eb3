"""Data blocks to rows of values and back: any mix of formats is converted by a few array operations.

A payload is read as 16-bit words. For each of the three wire types (float, signed and unsigned integer), a
`Layout` lists which words belong to which columns, so one gather reads all values of that type. Scales,
rectangular phasors and the markers of absent integers are then applied to whole sections of the row.
`row.py` describes the order of the columns.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from c37118.config import Format, PmuConfig
from c37118.row import BlockSpans, Indices, RowLayout, Values
from c37118.status import Stat

__all__ = ["Layout", "Values", "wrap_angle"]

_ABSENT_INTEGER = -32768
_FLOAT, _SIGNED, _UNSIGNED = ">f4", ">i2", ">u2"
_WORDS_OF = {_FLOAT: 2, _SIGNED: 1, _UNSIGNED: 1}
_SECTIONS = {name: number for number, name in enumerate(BlockSpans._fields)}
_RANGES = {_SIGNED: (-32767, 32767), _UNSIGNED: (0, 65535)}


def wrap_angle(angle: Values) -> Values:
    """Return the angles, in radians, brought into [-pi, pi]."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


class Layout(RowLayout):
    """Where each value of some blocks lies in a payload, and in a row of values.

    Blocks follow each other from byte 0, unless `offsets` gives each one's (even) first byte.
    """

    def __init__(self, pmus: Sequence[PmuConfig], offsets: Sequence[int] | None = None) -> None:
        super().__init__(pmus)
        self.pmus = tuple(pmus)
        self.size = sum(pmu.block_size for pmu in pmus)
        if offsets is None:
            offsets = [0, *accumulate(pmu.block_size for pmu in pmus)][:-1]
        phasors = [phasor for pmu in pmus for phasor in pmu.phasors]
        analogs = [analog for pmu in pmus for analog in pmu.analogs]

        self._map_words(offsets)
        formats = np.array([int(pmu.format) for pmu in pmus], np.intp)
        phasor_formats = formats[self.owner[self.magnitude]]
        self._rectangular = np.flatnonzero(phasor_formats & Format.POLAR == 0)
        self._integer_phasors = np.flatnonzero(phasor_formats & Format.FLOAT_PHASORS == 0)
        self._integer_analogs = self.analog.start + np.flatnonzero(
            formats[self.owner[self.analog]] & Format.FLOAT_ANALOGS == 0
        )
        self._scale = np.ones(self.width)
        self._scale[self.magnitude] = [phasor.scale for phasor in phasors]
        self._scale[self.analog] = [analog.scale for analog in analogs]
        self._offset = np.zeros(self.width)
        self._offset[self.angle] = [-phasor.angle_offset for phasor in phasors]
        self._offset[self.freq] = [0 if p.format & Format.FLOAT_FREQ else p.nominal for p in pmus]
        self._offset[self.analog] = [analog.offset for analog in analogs]
        self._is_scaled = bool((self._scale != 1).any() or self._offset.any())
        self._turned = self.angle.start + np.flatnonzero(self._offset[self.angle])

    def _map_words(self, offsets: Sequence[int]) -> None:
        """Blocks of one shape differ only in where they begin, so each shape is worked out once."""
        by_shape: dict[tuple[int, int, int, int], list[int]] = {}
        for number, pmu in enumerate(self.pmus):
            shape = (int(pmu.format), len(pmu.phasors), len(pmu.analogs), len(pmu.digitals))
            by_shape.setdefault(shape, []).append(number)
        first_columns, first_words = self.first_columns(), np.array(offsets, np.intp) // 2
        columns: dict[str, list[Indices]] = {key: [np.empty(0, np.intp)] for key in _WORDS_OF}
        words: dict[str, list[Indices]] = {key: [np.empty(0, np.intp)] for key in _WORDS_OF}
        counts_per_unit = [np.empty(0, np.intp)]
        for numbers in by_shape.values():
            for wire_type, (sections, places, own_words, per_unit) in _field_arrays(self.pmus[numbers[0]]):
                columns[wire_type].append((first_columns[numbers][:, sections] + places).ravel())
                words[wire_type].append((first_words[numbers, np.newaxis] + own_words).ravel())
                if wire_type == _SIGNED:
                    counts_per_unit.append(np.tile(per_unit, len(numbers)))
        # In column order, so that the floats are usually one slice of a row.
        self._columns: dict[str, Indices] = {}
        self._words: dict[str, Indices] = {}
        for key, length in _WORDS_OF.items():
            found = np.concatenate(columns[key])
            order = np.argsort(found)
            self._columns[key] = found[order]
            self._words[key] = (np.concatenate(words[key])[order, np.newaxis] + np.arange(length)).ravel()
            if key == _SIGNED:
                self._counts_per_unit = np.concatenate(counts_per_unit)[order]
        floats = self._columns[_FLOAT]
        is_one_run = len(floats) and floats[-1] - floats[0] == len(floats) - 1
        self._floats = slice(int(floats[0]), int(floats[-1]) + 1) if is_one_run else floats
        self._wire_order = np.argsort(
            np.concatenate([self._words[key] for key in (_FLOAT, _SIGNED, _UNSIGNED)])
        )

    def decode(self, payloads: bytes, rows: int = 1) -> Values:
        """Return the values, shaped (rows, width), of that many payloads of equal size back to back."""
        words = np.frombuffer(payloads, np.uint16).reshape(rows, -1)
        values = np.empty((rows, self.width))
        with np.errstate(invalid="ignore"):  # the peer may send any bit pattern
            values[:, self._floats] = self._gather(words, _FLOAT)
            values[:, self._columns[_UNSIGNED]] = self._gather(words, _UNSIGNED)
            if self._columns[_SIGNED].size:
                self._decode_signed(self._gather(words, _SIGNED), values)
            magnitude, angle = values[:, self.magnitude], values[:, self.angle]
            if self._rectangular.size:
                real, imaginary = magnitude[:, self._rectangular], angle[:, self._rectangular]
                magnitude[:, self._rectangular] = np.hypot(real, imaginary)
                angle[:, self._rectangular] = np.arctan2(imaginary, real)
            if self._integer_phasors.size:  # integer polar marks absence in the angle alone
                magnitude[:, self._integer_phasors] += 0 * angle[:, self._integer_phasors]
            if self._is_scaled:
                values *= self._scale
                values += self._offset
                values[:, self._turned] = wrap_angle(values[:, self._turned])
        return values

    def _gather(self, words: NDArray[Any], wire_type: str) -> NDArray[Any]:
        return words.take(self._words[wire_type], axis=1).view(wire_type)

    def _decode_signed(self, counts: NDArray[Any], values: Values) -> None:
        values[:, self._columns[_SIGNED]] = np.where(
            counts == _ABSENT_INTEGER, np.nan, counts / self._counts_per_unit
        )
        if self._integer_analogs.size:  # an analog may really be -32768, unless its block is absent
            analogs = values[:, self._integer_analogs]
            present = values[:, self.owner[self._integer_analogs]] < Stat.ABSENT
            values[:, self._integer_analogs] = np.where(np.isnan(analogs) & present, _ABSENT_INTEGER, analogs)

    def encode(self, values: Values) -> NDArray[np.uint8]:
        """Return the payloads, shaped (rows, size), of rows of values.

        A value that its format cannot hold is clamped, and its block is marked "PMU error".
        """
        with np.errstate(all="ignore"):
            wire = self._unscale(values)
            if self._columns[_SIGNED].size:
                self._quantise(wire)
            parts = [wire[:, self._floats].astype(_FLOAT, "C")]
            parts += [wire.take(self._columns[key], axis=1).astype(key) for key in (_SIGNED, _UNSIGNED)]
        words = np.concatenate([part.view(np.uint16) for part in parts], axis=1)
        return words.take(self._wire_order, axis=1).view(np.uint8)

    def _unscale(self, values: Values) -> Values:
        if not (self._is_scaled or self._rectangular.size or self._columns[_SIGNED].size):
            return values
        wire = (values - self._offset) / self._scale if self._is_scaled else values.copy()
        magnitude, angle = wire[:, self.magnitude], wire[:, self.angle]
        if self._turned.size:
            wire[:, self._turned] = wrap_angle(wire[:, self._turned])
        if self._integer_phasors.size:
            whole = self._integer_phasors
            angle[:, whole] = wrap_angle(angle[:, whole]) + 0 * magnitude[:, whole]
        if self._rectangular.size:
            length, turn = magnitude[:, self._rectangular], angle[:, self._rectangular]
            magnitude[:, self._rectangular] = length * np.cos(turn)
            angle[:, self._rectangular] = length * np.sin(turn)
        return wire

    def _quantise(self, wire: Values) -> None:
        """Turn the integer columns into counts, in place."""
        wire[:, self._columns[_SIGNED]] *= self._counts_per_unit
        for wire_type, absent in ((_SIGNED, _ABSENT_INTEGER), (_UNSIGNED, 0)):
            columns = self._columns[wire_type]
            counts = np.rint(wire[:, columns])
            low, high = _RANGES[wire_type]
            wire[:, columns] = np.where(np.isnan(counts), absent, np.clip(counts, low, high))
            rows, clamped = np.nonzero((counts < low) | (counts > high))
            blocks = self.owner[columns[clamped]]
            wire[rows, blocks] = wire[rows, blocks].astype(np.intp) | Stat.ERROR


def _field_arrays(pmu: PmuConfig) -> Iterator[tuple[str, Indices]]:
    """For each wire type in a block: its fields' sections, places, first words and counts per unit."""
    fields: dict[str, list[tuple[int, int, int, int]]] = {}
    word = 0
    for section, place, wire_type, per_unit in _wire_fields(pmu):
        fields.setdefault(wire_type, []).append((_SECTIONS[section], place, word, per_unit))
        word += _WORDS_OF[wire_type]
    for wire_type, own in fields.items():
        yield wire_type, np.array(own, np.intp).T


def _wire_fields(pmu: PmuConfig) -> Iterator[tuple[str, int, str, int]]:
    """A block's fields in wire order: section, place in it, wire type, and an integer's counts per unit."""
    is_float, is_polar = bool(pmu.format & Format.FLOAT_PHASORS), bool(pmu.format & Format.POLAR)
    if is_float:
        magnitude_type = angle_type = _FLOAT
    else:
        magnitude_type = _UNSIGNED if is_polar else _SIGNED
        angle_type = _SIGNED
    yield "stat", 0, _UNSIGNED, 1
    for place in range(len(pmu.phasors)):
        yield "magnitudes", place, magnitude_type, 1
        yield "angles", place, angle_type, 10_000 if is_polar else 1
    freq_type = _FLOAT if pmu.format & Format.FLOAT_FREQ else _SIGNED
    yield "freq", 0, freq_type, 1000
    yield "rocof", 0, freq_type, 100
    analog_type = _FLOAT if pmu.format & Format.FLOAT_ANALOGS else _SIGNED
    yield from (("analogs", place, analog_type, 1) for place in range(len(pmu.analogs)))
    yield from (("digitals", place, _UNSIGNED, 1) for place in range(len(pmu.digitals)))
