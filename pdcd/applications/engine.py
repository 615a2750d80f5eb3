"""All the applications that the settings switch on, behind one object.

The live worker and the offline commands drive an `Engine` in the same way. They call `plan` whenever the
settings or the signals change, hand over each table, and call `finish` at the end. Every table must have
been through `quality.only_good`, so an application needs no STAT: whatever it may not use is NaN.

There are two sorts of application. Pairs, flows, controls and the state estimator give values on every
frame, and outputs wait for those (`virtual_rows`). The event detector and the mode monitor look at windows
of many seconds, and nothing waits for them (`watch`).
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from c37118 import AnalogChannel, Config, PmuConfig
from c37118.row import Values
from pdcd.applications import virtual_stat
from pdcd.applications.controls import Controls
from pdcd.applications.derived import Derived, DerivedChannel
from pdcd.applications.events import EventDetector
from pdcd.applications.findings import Notify
from pdcd.applications.flows import Flows
from pdcd.applications.modes import ModeMonitor
from pdcd.applications.pairs import Pairs
from pdcd.applications.statistics import median
from pdcd.applications.substations import substations_of
from pdcd.model.records import Record
from pdcd.model.signals import SignalList
from pdcd.model.table import PhasorTable
from pdcd.settings.applications import Applications

if TYPE_CHECKING:  # they need SciPy, which the other applications do without
    from pdcd.applications.state.application import StateEstimation
    from pdcd.applications.state.network import Network


class Engine:
    """Runs the applications, and passes each of their findings to `notify`."""

    def __init__(self, notify: Notify) -> None:
        self._notify = notify
        self._settings = Applications()
        self._signals = SignalList((), 0)
        self._network: Network | None = None
        self.events: EventDetector | None = None
        self.modes: ModeMonitor | None = None
        self._pairs: Pairs | None = None
        self._flows: Flows | None = None
        self._controls: Controls | None = None
        self._state: StateEstimation | None = None

    def plan(self, settings: Applications, signals: SignalList, network: "Network | None" = None) -> None:
        """Prepare for tables of these signals. The state estimator runs only if the network is given.

        An application keeps what it has learned while its settings and the rate stay the same.
        """
        # At another rate, slots mean other times, so every application starts again.
        is_new_rate = signals.rate != self._signals.rate
        old, self._settings = self._settings, settings
        self._signals = signals
        if is_new_rate or settings.events != old.events:
            self._renew_events()
        if is_new_rate or settings.modes != old.modes:
            self._renew_modes()
        if is_new_rate or settings.pair != old.pair:
            self._pairs = Pairs(settings.pair, self._notify, self._pairs) if settings.pair else None
        if is_new_rate or settings.flow != old.flow:
            self._flows = Flows(settings.flow) if settings.flow else None
        if is_new_rate or settings.control != old.control:
            self._controls = Controls(settings.control) if settings.control else None
        if is_new_rate or settings.state != old.state or network != self._network:
            self._renew_state(network)

        if self.events:
            self.events.follow(signals, substations_of(signals, settings.analytics.substations))
        for application in (self.modes, self._state, *self._derived):
            if application:
                application.follow(signals)

    def _renew_events(self) -> None:
        if self.events:
            self.events.finish()
        settings = self._settings.events
        self.events = EventDetector(settings, self._signals.rate, self._notify) if settings else None

    def _renew_modes(self) -> None:
        if self.modes:
            self.modes.finish()
        settings = self._settings.modes
        self.modes = ModeMonitor(settings, self._signals.rate, self._notify) if settings else None

    def _renew_state(self, network: "Network | None") -> None:
        if self._state:
            self._state.finish()
        self._state = None
        self._network = network
        if self._settings.state and network:
            from pdcd.applications.state.application import StateEstimation
            from pdcd.applications.state.mapping import Mapping

            mapping = Mapping(self._settings.state, network)
            self._state = StateEstimation(mapping, is_live=True, notify=self._notify)

    def virtual_configs(self) -> list[Config]:
        """Return the configuration of each virtual stream: that of the derived channels, then the state's."""
        nominal = self._signals.pmus[0].config.nominal
        configs = []
        virtual_id = self._settings.analytics.virtual_id
        if virtual_id and self._derived:
            analogs = [AnalogChannel(channel.name) for channel in self.channels]
            pmu = PmuConfig(virtual_id, "ANALYTICS", analogs=analogs, nominal=nominal)
            configs.append(Config(virtual_id, self._signals.rate, [pmu]))
        if self._state and self._state.has_virtual_pmus:
            configs.append(self._state.virtual_config(nominal))
        return configs

    def virtual_rows(self, table: PhasorTable, delay_s: float) -> list[Values]:
        """Take a table of one slot, `delay_s` after its time, and return a row for each virtual stream.

        The virtual PMUs' frequency and ROCOF are the medians over the real PMUs.
        """
        (analogs,) = self.derive(table, delay_s)
        (values,) = table.values
        freq, rocof = median(np.column_stack([values[self._signals.freq], values[self._signals.rocof]]))
        rows = []
        if self._settings.analytics.virtual_id and self._derived:
            rows.append(_derived_row(freq, rocof, analogs))
        if self._state:
            (state,) = self._state.feed(table)
            if self._state.has_virtual_pmus:
                rows.append(state.virtual_row(freq, rocof))
        return rows

    def derive(self, table: PhasorTable, delay_s: float = 0.0) -> Values:
        """Return the values of `channels`, by row and channel. Offline, this replaces `virtual_rows`."""
        parts = [application.feed(table, delay_s) for application in self._derived]
        return np.hstack(parts) if parts else np.empty((len(table), 0))

    def watch(self, table: PhasorTable) -> None:
        """Give a table to the event detector and the mode monitor, which may take their time."""
        for application in (self.events, self.modes):
            if application:
                application.feed(table)

    def finish(self) -> None:
        """End the findings that are still open, because no more tables will come."""
        for application in (self.events, self.modes, self._state):
            if application:
                application.finish()

    def status(self) -> Record:
        """Return the applications' part of /status."""
        return {
            "problems": self.problems,
            "events": self.events.status() if self.events else None,
            "state": self._state.status() if self._state else None,
            "modes": self.modes.status() if self.modes else None,
            "pairs": self._pairs.status() if self._pairs else [],
            "flows": self._flows.status() if self._flows else [],
            "controls": self._controls.status() if self._controls else [],
        }

    @property
    def channels(self) -> list[DerivedChannel]:
        """The channels of all pairs, then of all flows, then of all controls."""
        return [channel for application in self._derived for channel in application.channels]

    @property
    def problems(self) -> list[str]:
        """What keeps an application from working, in words for the operator."""
        problems = []
        if self.modes and self.modes.problem:
            problems.append(f"[modes]: {self.modes.problem}")
        problems += [application.problem for application in self._derived if application.problem]
        if self._state:
            problems += self._state.problems
        return problems

    @property
    def _derived(self) -> list[Derived[Any]]:
        return [application for application in (self._pairs, self._flows, self._controls) if application]


def _derived_row(freq: float, rocof: float, analogs: Values) -> Values:
    """Return the block of the virtual PMU that carries the derived channels."""
    if np.isnan(freq):  # no real PMU is good
        stat = virtual_stat.ABSENT
        analogs = np.full_like(analogs, np.nan)
    elif np.isnan(analogs).any():
        stat = virtual_stat.DOUBTFUL
    else:
        stat = virtual_stat.COMPUTED
    return np.concatenate([[stat, freq, rocof], analogs])
