"""Where the channels that the settings name lie in the network, and in the fleet."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from c37118 import Stat
from c37118.layout import Values
from pdcd.applications.state.bad_data import Limits
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.feeder import check_feeder
from pdcd.applications.state.linear import Channels
from pdcd.applications.state.network import Network
from pdcd.model.arrays import Complexes, Integers, Mask
from pdcd.model.signals import SignalList, UnknownSignal
from pdcd.model.table import PhasorTable
from pdcd.settings.state import BreakerSettings, PhasorSettings, StateSettings

_LEAST_VOLTAGE = 0.9  # a lower one is taken to have the error of this
_HIGHEST_VOLTAGE = 1.5
_HIGHEST_CURRENT = 1e5
_MOST_VIRTUAL = 3600  # blocks that fit in a frame
_E = TypeVar("_E", PhasorSettings, BreakerSettings)


def _each(table: str, entries: Sequence[_E], find: Callable[[_E], int], faults: list[str]) -> list[int]:
    """-1 for one that is not found."""
    found = []
    for number, entry in enumerate(entries, 1):
        try:
            found.append(find(entry))
        except ValueError as error:
            faults.append(f'[[state.{table}]] no. {number}, "{entry.channel}": {error}')
            found.append(-1)
    return found


class Mapping:
    """It is of use only if it has no `faults`."""

    def __init__(self, settings: StateSettings, network: Network) -> None:
        self.settings, self.network = settings, network.with_voltage_level(settings.default_kv)
        self.limits = Limits(settings.confidence, settings.residual_limit)
        self.faults: list[str] = []
        self.names = [entry.channel for entry in settings.phasor]
        places = np.array(_each("phasor", settings.phasor, self._place, self.faults), np.int64)
        breakers = _each("breaker", settings.breaker, self._branch_place, self.faults)
        self.terminals = np.array(breakers, np.int64) - 2 * network.size
        counts = Counter(name.casefold() for name in self.names)
        self.faults += [f'[[state.phasor]] "{name}" is mapped twice' for name, n in counts.items() if n > 1]
        self.buses = list(dict.fromkeys(settings.buses or sorted(network.nodes)))
        self.nodes = np.array([network.nodes.get(bus, -1) for bus in self.buses])
        try:
            self._check_rest()
        except ValueError as error:
            self.faults.append(f"[state]: {error}")
        bases = self.network.bases[places]
        with np.errstate(divide="ignore"):
            self.scales: Values = np.array([1 - 2 * entry.reversed for entry in settings.phasor]) / bases
            floors = np.where(places < network.size, _LEAST_VOLTAGE, settings.current_floor_a / bases)
        self.channels = Channels(
            places,
            np.array([(entry.tve_percent or settings.tve_percent) / 100 for entry in settings.phasor]),
            floors,
            np.unique([name.partition(".")[0].strip() for name in self.names], return_inverse=True)[1],
        )

    def _branch_place(self, entry: PhasorSettings | BreakerSettings) -> int:
        return self.network.branch_place(entry.bus, entry.to, entry.branch)

    def _place(self, entry: PhasorSettings) -> int:
        node = self._levelled(entry.bus)
        if entry.injection:
            return self.network.injection_place(entry.bus)
        return self._branch_place(entry) if entry.is_current else node

    def _levelled(self, bus: int) -> int:
        if not self.network.base_kv[node := self.network.node(bus)]:
            raise ValueError(f"the network gives bus {bus} no voltage level; see default_kv")
        return node

    def _check_rest(self) -> None:
        for bus in self.buses:
            self._levelled(bus)
        if self.settings.method == "bayesian":
            check_feeder(self.network)
        if first := self.settings.virtual_id:
            if len(self.buses) > _MOST_VIRTUAL:
                raise ValueError(
                    f"at most {_MOST_VIRTUAL} buses can go out as virtual PMUs; choose some in buses"
                )
            if not 0 < first + min(self.buses) <= first + max(self.buses) < 0xFFFF:
                raise ValueError(f"virtual_id plus the bus number {max(self.buses)} is over 65534")

    @property
    def virtual_ids(self) -> list[int]:
        return [self.settings.virtual_id + bus for bus in self.buses] if self.settings.virtual_id else []

    def stats(self, estimate: Estimate, is_synchronised: bool) -> Integers:
        """Of the buses that go out."""
        is_doubtful = estimate.is_suspect | (
            False if estimate.doubtful is None else estimate.doubtful[self.nodes]
        )
        validity = np.where(np.isnan(estimate.voltages[self.nodes]), Stat.ABSENT, Stat.ERROR * is_doubtful)
        return np.asarray(validity | Stat.MODIFIED | Stat.SYNC_LOST * (not is_synchronised))

    def volts(self, estimate: Estimate) -> Complexes:
        return np.asarray(estimate.voltages[self.nodes] * self.network.bases[self.nodes])

    def depends_on(self, places: Integers, breakers: Mask) -> Mask:
        """Which of those places would read otherwise if one of these breakers moved."""
        network = self.network
        branches = self.terminals[breakers] % len(network.branches)
        touched = [network.size + network.ends[:, branches].ravel(), 2 * network.size + branches]
        return np.isin(places, np.concatenate([*touched, touched[1] + len(network.branches)]))


class Wiring:
    """A mapping's channels in one fleet. One that is not there is absent, and named in `faults`."""

    def __init__(self, mapping: Mapping, signals: SignalList) -> None:
        self._mapping, self._signals, self.faults = mapping, signals, list[str]()
        settings = mapping.settings
        numbers = _each(
            "phasor", settings.phasor, lambda e: signals.find_phasor(e.channel, e.is_current), self.faults
        )
        self._numbers = np.array(numbers, np.int64)
        self._bits = np.array(_each("breaker", settings.breaker, self._bit, self.faults), np.int64)
        self._closed_is = np.array([entry.closed_is for entry in settings.breaker])
        repeats = Counter(numbers)
        if twice := [
            name for name, n in zip(mapping.names, numbers, strict=True) if n >= 0 and repeats[n] > 1
        ]:
            self.faults.append(f'[[state.phasor]] "{twice[0]}" and "{twice[1]}" may be one channel')
        is_voltage = mapping.channels.places < mapping.network.size
        self._highest = np.where(is_voltage, _HIGHEST_VOLTAGE, _HIGHEST_CURRENT)
        self.implausible = ""

    def _bit(self, entry: BreakerSettings) -> int:
        """Sixteen times its column, and its place in the word."""
        number, name = (
            self._signals.find_pmu(entry.channel),
            entry.channel.partition(".")[2].strip().casefold(),
        )
        words = self._signals.pmus[number].config.digitals
        names = [own.casefold() for word in words for own in word.names]
        found = re.fullmatch(r"digital([1-9]\d*)\.(\d|1[0-5])", name)
        if name and name in names:
            bit = names.index(name)
        elif found and int(found[1]) <= len(words):
            bit = 16 * (int(found[1]) - 1) + int(found[2])
        else:
            raise UnknownSignal(
                "its PMU has no such digital; give a bit's name, or its place as in digital1.0"
            )
        return int(16 * self._signals.spans[number].digitals.start + bit)

    def phasors(self, table: PhasorTable) -> Complexes:
        """By row and channel, per unit."""
        phasors = np.full((len(table), len(self._numbers)), np.nan, complex)
        is_there = self._numbers >= 0
        phasors[:, is_there] = table.phasors(self._numbers[is_there]) * self._mapping.scales[is_there]
        is_high, self.implausible = np.abs(phasors) > self._highest, ""
        if is_high.any():
            channel = int(is_high.any(axis=0).argmax())
            reading = f'"{self._mapping.names[channel]}" reads over {self._highest[channel]:g} per unit'
            self.implausible = f"{reading}, and is left out; is it to ground, and at that bus?"
            phasors[is_high] = np.nan
        return phasors

    def breakers(self, table: PhasorTable) -> Values:
        """By row and breaker: 1 closed, 0 open, NaN not known."""
        words = np.where(self._bits >= 0, table.values[:, self._bits // 16], np.nan)
        bits = np.nan_to_num(words).astype(np.int64) >> self._bits % 16 & 1
        return np.where(np.isnan(words), np.nan, bits == self._closed_is)
