"""Where the channels of [state] lie in the network, and which buses go out."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from c37118.row import Values
from pdcd.applications import virtual_stat
from pdcd.applications.state.bad_data import Limits
from pdcd.applications.state.estimate import Estimate
from pdcd.applications.state.feeder import check_feeder
from pdcd.applications.state.linear import Channels
from pdcd.applications.state.network import Network
from pdcd.model.arrays import Complexes, Integers, Mask
from pdcd.settings.state import BreakerSettings, PhasorSettings, StateSettings

NOT_FOUND = -1
_LEAST_VOLTAGE = 0.9  # per unit; a lower voltage is taken to have the error of this one
_MOST_VIRTUAL = 3600  # blocks that fit in a frame
_Entry = TypeVar("_Entry", PhasorSettings, BreakerSettings)


def find_each(
    heading: str, entries: Sequence[_Entry], find: Callable[[_Entry], int], faults: list[str]
) -> Integers:
    """Return what `find` gives for each entry. Where it raises ValueError, give NOT_FOUND and add a fault."""
    found = []
    for number, entry in enumerate(entries, 1):
        try:
            found.append(find(entry))
        except ValueError as error:
            faults.append(f'[[state.{heading}]] no. {number}, "{entry.channel}": {error}')
            found.append(NOT_FOUND)
    return np.array(found, np.int64)


class Mapping:
    """The settings of [state], resolved against their network. Use it only if it has no `faults`."""

    def __init__(self, settings: StateSettings, network: Network) -> None:
        self.settings = settings
        self.network = network.with_voltage_level(settings.default_kv)
        self.limits = Limits(settings.confidence, settings.residual_limit)
        self.faults: list[str] = []
        self.names = [entry.channel for entry in settings.phasor]
        places = find_each("phasor", settings.phasor, self._place, self.faults)
        breaker_places = find_each("breaker", settings.breaker, self._branch_place, self.faults)
        self.terminals = breaker_places - network.first_branch_place  # by breaker
        for name, count in Counter(name.casefold() for name in self.names).items():
            if count > 1:
                self.faults.append(f'[[state.phasor]] "{name}" is mapped twice')
        self.buses = list(dict.fromkeys(settings.buses or sorted(network.nodes)))  # that go out
        self.nodes = np.array([network.nodes.get(bus, NOT_FOUND) for bus in self.buses])
        try:
            self._check_buses_and_method()
        except ValueError as error:
            self.faults.append(f"[state]: {error}")

        bases = self.network.bases[places]
        signs = np.array([-1 if entry.reversed else 1 for entry in settings.phasor])
        with np.errstate(divide="ignore"):
            self.scales: Values = signs / bases  # by channel: from V or A to per unit
            floors = np.where(network.is_voltage(places), _LEAST_VOLTAGE, settings.current_floor_a / bases)
        tves = np.array([(entry.tve_percent or settings.tve_percent) / 100 for entry in settings.phasor])
        labels = [name.partition(".")[0].strip() for name in self.names]
        _, owners = np.unique(labels, return_inverse=True)
        self.channels = Channels(places, tves, floors, owners)

    def _branch_place(self, entry: PhasorSettings | BreakerSettings) -> int:
        return self.network.branch_place(entry.bus, entry.to, entry.branch)

    def _place(self, entry: PhasorSettings) -> int:
        self._check_voltage_level(entry.bus)
        if entry.injection:
            return self.network.injection_place(entry.bus)
        if entry.is_current:
            return self._branch_place(entry)
        return self.network.node(entry.bus)

    def _check_voltage_level(self, bus: int) -> None:
        if not self.network.base_kv[self.network.node(bus)]:
            raise ValueError(f"the network gives bus {bus} no voltage level; see default_kv")

    def _check_buses_and_method(self) -> None:
        for bus in self.buses:
            self._check_voltage_level(bus)
        if self.settings.method == "bayesian":
            check_feeder(self.network)
        ids = self.virtual_ids
        if len(ids) > _MOST_VIRTUAL:
            raise ValueError(
                f"at most {_MOST_VIRTUAL} buses can go out as virtual PMUs; choose some in buses"
            )
        if not all(0 < id < 0xFFFF for id in ids):
            raise ValueError(f"virtual_id plus the bus number {max(self.buses)} is over 65534")

    @property
    def virtual_ids(self) -> list[int]:
        """The PMU ID of each bus that goes out; none without `virtual_id`."""
        return [self.settings.virtual_id + bus for bus in self.buses] if self.settings.virtual_id else []

    def stats(self, estimate: Estimate, is_synchronised: bool) -> Integers:
        """Return the STAT word of each bus that goes out."""
        stats = np.full(len(self.nodes), virtual_stat.COMPUTED, np.int64)
        if estimate.is_suspect:
            stats[:] = virtual_stat.DOUBTFUL
        elif estimate.doubtful is not None:
            stats[estimate.doubtful[self.nodes]] = virtual_stat.DOUBTFUL
        stats[np.isnan(estimate.voltages[self.nodes])] = virtual_stat.ABSENT
        if not is_synchronised:
            stats |= virtual_stat.UNSYNCHRONISED
        return stats

    def volts(self, estimate: Estimate) -> Complexes:
        """Return the voltage to ground, in volts, of each bus that goes out."""
        return np.asarray(estimate.voltages[self.nodes] * self.network.bases[self.nodes])

    def depends_on(self, places: Integers, breakers: Mask) -> Mask:
        """Return which of the places would read otherwise if one of these breakers moved."""
        network = self.network
        branches = self.terminals[breakers] % len(network.branches)
        injections = network.size + network.ends[:, branches].ravel()
        first_ends = network.first_branch_place + branches
        second_ends = first_ends + len(network.branches)
        return np.isin(places, np.concatenate([injections, first_ends, second_ends]))
