"""All the applications that the settings switch on, behind one object.

The live worker and the offline commands drive an `Engine` in the same way. They call `plan` whenever the
settings or the signals change, hand over each table, and call `finish` at the end. A table first goes
through `admit`, which reads the triggers and applies `quality.only_good`. So no other application needs
STAT: whatever it may not use is NaN.

There are two sorts of application. Pairs, flows, controls and the state estimator give values on every
frame, and outputs wait for those (`virtual_rows`). Nothing waits for the limits, nor for the event detector
and the mode monitor, which look at windows of many seconds (`watch`).
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from c37118 import AnalogChannel, Config, PmuConfig
from c37118.row import Values
from pdcd.applications import virtual_stat
from pdcd.applications.controls import Controls
from pdcd.applications.derived import Derived, DerivedChannel
from pdcd.applications.events import EventDetector
from pdcd.applications.findings import Key, Notify, Reading
from pdcd.applications.flows import Flows
from pdcd.applications.left_out import LeftOut
from pdcd.applications.limits import Limits
from pdcd.applications.modes import ModeMonitor
from pdcd.applications.needs import derived_pmus, used_pmus
from pdcd.applications.pairs import Pairs
from pdcd.applications.statistics import median
from pdcd.applications.substations import substations_of
from pdcd.applications.triggers import Triggers
from pdcd.model import quality
from pdcd.model.arrays import Mask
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
        self.limits = Limits(notify)
        self.left_out = LeftOut()
        self._triggers = Triggers(notify)
        self._derived_pmus: list[int] = []  # the numbers of the PMUs that the derived channels come from
        self._derived_values = np.empty((0, 0))  # of the newest table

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
        self.limits.follow(settings.limit, signals, self.channels)
        self._triggers.follow(signals)
        self.left_out.follow(signals, used_pmus(settings, signals, self.limits.pmus), settings.analytics)
        self._derived_pmus = derived_pmus(settings, signals)

    def resume(self, findings: Sequence[Record]) -> None:
        """After the first `plan`: take over the limits and triggers that an earlier process has left open."""
        self.limits.resume([finding for finding in findings if finding["type"] == "limit"])
        self._triggers.resume([finding for finding in findings if finding["type"] == "trigger"])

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

    def admit(self, table: PhasorTable) -> PhasorTable:
        """Read the triggers of a judged table, and return a copy with only the blocks that may be used."""
        analytics = self._settings.analytics
        good = quality.only_good(
            table, use_modified=analytics.use_modified, use_unsynchronised=analytics.use_unsynchronised
        )
        self._triggers.feed(table)
        self.left_out.feed(table, good.present)
        return good

    def virtual_rows(self, table: PhasorTable, delay_s: float) -> list[Values]:
        """Take a table, `delay_s` after its last slot, and return that slot's row for each virtual stream."""
        analogs = self.derive(table, delay_s)[-1]
        states = list(self._state.feed(table)) if self._state else []
        if not self._settings.virtual_ids:
            return []
        is_unsynchronised = virtual_stat.used_unsynchronised(table)[-1]
        freq, rocof, is_synchronised = self._fleet_frequency(table.values[-1], is_unsynchronised)
        rows = []
        if self._settings.analytics.virtual_id and self._derived:
            are_channels_synchronised = not is_unsynchronised[self._derived_pmus].any()
            rows.append(_derived_row(freq, rocof, analogs, is_synchronised and are_channels_synchronised))
        if self._state and self._state.has_virtual_pmus:
            rows.append(states[-1].virtual_row(freq, rocof))
        return rows

    def _fleet_frequency(self, row: Values, is_unsynchronised: Mask) -> tuple[float, float, bool]:
        """Return the median frequency and ROCOF, and whether they are those of synchronised PMUs.

        The unsynchronised PMUs count only if no other PMU has a frequency.
        """
        columns = np.column_stack([row[self._signals.freq], row[self._signals.rocof]])
        has_frequency = ~np.isnan(row[self._signals.freq])
        is_synchronised = bool((has_frequency & ~is_unsynchronised).any() or not has_frequency.any())
        if is_synchronised:
            columns[is_unsynchronised] = np.nan
        freq, rocof = median(columns)
        return freq, rocof, is_synchronised

    def derive(self, table: PhasorTable, delay_s: float = 0.0) -> Values:
        """Return the values of `channels`, by row and channel. Offline, this replaces `virtual_rows`."""
        parts = [application.feed(table, delay_s) for application in self._derived]
        self._derived_values = np.hstack(parts) if parts else np.empty((len(table), 0))
        return self._derived_values

    def watch(self, table: PhasorTable) -> None:
        """Give the table that was last derived to the applications that may take their time."""
        self.limits.feed(table, self._derived_values)
        for application in (self.events, self.modes):
            if application:
                application.feed(table)

    def finish(self) -> None:
        """End the findings that are still open, because no more tables will come."""
        for application in (self.limits, self._triggers, self.events, self.modes, self._state):
            if application:
                application.finish()

    def readings(self) -> dict[Key, Reading]:
        """Return what is known at present of each open limit and trigger."""
        return self.limits.readings() | self._triggers.readings()

    def status(self) -> Record:
        """Return the applications' part of /status."""
        return {
            "problems": self.problems,
            "limits": {"signals": self.limits.signal_count},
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
        return problems + self.limits.problems + self.left_out.problems

    @property
    def _derived(self) -> list[Derived[Any]]:
        return [application for application in (self._pairs, self._flows, self._controls) if application]


def _derived_row(freq: float, rocof: float, analogs: Values, is_synchronised: bool) -> Values:
    """Return the block of the virtual PMU that carries the derived channels."""
    if np.isnan(freq):  # no real PMU is good
        stat = virtual_stat.ABSENT
        analogs = np.full_like(analogs, np.nan)
    elif np.isnan(analogs).any():
        stat = virtual_stat.DOUBTFUL
    else:
        stat = virtual_stat.COMPUTED
    if not is_synchronised:
        stat |= virtual_stat.UNSYNCHRONISED
    return np.concatenate([[stat, freq, rocof], analogs])
