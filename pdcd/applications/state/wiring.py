"""Finds the channels of [state] in a list of signals, and reads them from its tables."""

import re
from collections import Counter

import numpy as np

from c37118.row import Values
from pdcd.applications.state.mapping import NOT_FOUND, Mapping, find_each
from pdcd.model.arrays import Complexes
from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from pdcd.settings.state import BreakerSettings, PhasorSettings

# Per unit. A higher reading comes from a wrong mapping or scale, and would swamp the others.
_HIGHEST_VOLTAGE = 1.5
_HIGHEST_CURRENT = 1e5
_WORD_BITS = 16
_BIT_BY_PLACE = re.compile(r"digital(?P<word>[1-9]\d*)\.(?P<bit>\d|1[0-5])")


class Wiring:
    """A mapping's channels in one list of signals. A missing channel reads NaN, and `faults` names it."""

    def __init__(self, mapping: Mapping, signals: SignalList) -> None:
        self._mapping = mapping
        self._signals = signals
        self.faults: list[str] = []
        self.implausible = ""  # about a reading of the newest table that was too high, if there was one
        settings = mapping.settings
        self._numbers = find_each("phasor", settings.phasor, self._find_phasor, self.faults)
        self._bits = find_each("breaker", settings.breaker, self._find_bit, self.faults)
        self._closed_is = np.array([entry.closed_is for entry in settings.breaker])
        is_voltage = mapping.network.is_voltage(mapping.channels.places)
        self._highest = np.where(is_voltage, _HIGHEST_VOLTAGE, _HIGHEST_CURRENT)
        found = self._numbers[self._numbers != NOT_FOUND]
        self.pmus = np.unique(signals.owner[signals.magnitude][found])  # those that give the phasors
        self._check_distinct()

    def _find_phasor(self, entry: PhasorSettings) -> int:
        return self._signals.find_phasor(entry.channel, entry.is_current)

    def _find_bit(self, entry: BreakerSettings) -> int:
        """Return sixteen times the column of the breaker's word, plus its bit in that word."""
        number = self._signals.find_pmu(entry.channel)
        name = entry.channel.partition(".")[2].strip().casefold()
        words = self._signals.pmus[number].config.digitals
        bit_names = [bit_name.casefold() for word in words for bit_name in word.names]
        match = _BIT_BY_PLACE.fullmatch(name)
        if name and name in bit_names:
            bit = bit_names.index(name)
        elif match and int(match["word"]) <= len(words):
            bit = _WORD_BITS * (int(match["word"]) - 1) + int(match["bit"])
        else:
            raise UnknownSignal(
                "its PMU has no such digital; give a bit's name, or its place as in digital1.0"
            )
        return int(_WORD_BITS * self._signals.spans[number].digitals.start + bit)

    def _check_distinct(self) -> None:
        """Two names can mean one phasor, as "7" and "7.V1" do."""
        numbers = self._numbers.tolist()
        counts = Counter(numbers)
        shared = [
            name
            for name, number in zip(self._mapping.names, numbers, strict=True)
            if number != NOT_FOUND and counts[number] > 1
        ]
        if shared:
            self.faults.append(f'[[state.phasor]] "{shared[0]}" and "{shared[1]}" may be one channel')

    def phasors(self, table: PhasorTable) -> Complexes:
        """Return the mapped phasors per unit, by row and channel. An implausibly high reading is NaN."""
        phasors = np.full((len(table), len(self._numbers)), np.nan, complex)
        is_found = self._numbers != NOT_FOUND
        phasors[:, is_found] = table.phasors(self._numbers[is_found]) * self._mapping.scales[is_found]
        is_too_high = np.abs(phasors) > self._highest
        self.implausible = ""
        if is_too_high.any():
            channel = int(is_too_high.any(axis=0).argmax())
            reading = f'"{self._mapping.names[channel]}" reads over {self._highest[channel]:g} per unit'
            self.implausible = f"{reading}, and is left out; is it to ground, and at that bus?"
            phasors[is_too_high] = np.nan
        return phasors

    def breakers(self, table: PhasorTable) -> Values:
        """Return each breaker's position, by row and breaker: 1 closed, 0 open, NaN not known."""
        columns, shifts = np.divmod(self._bits, _WORD_BITS)
        words = np.where(self._bits != NOT_FOUND, table.values[:, columns], np.nan)
        bits = (np.nan_to_num(words).astype(np.int64) >> shifts) & 1
        return np.where(np.isnan(words), np.nan, bits == self._closed_is)
