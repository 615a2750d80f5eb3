"""All the applications that the settings switch on, over one fleet."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from c37118 import AnalogChannel, Config, PmuConfig, Stat
from c37118.layout import Values
from pdcd.applications.controls import Controls
from pdcd.applications.derived import Derived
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

_A = TypeVar("_A", EventDetector, ModeMonitor, Pairs, Flows, Controls)


class Engine:
    def __init__(self, notify: Notify) -> None:
        self._state: StateEstimation | None = None
        self._model: object = None
        self.events: EventDetector | None = None
        self.modes: ModeMonitor | None = None
        self._pairs: Pairs | None = None
        self._flows: Flows | None = None
        self._controls: Controls | None = None
        self._signals = SignalList((), 0)
        self._notify = notify

    @property
    def derived(self) -> list[Derived[Any]]:
        return [each for each in (self._pairs, self._flows, self._controls) if each]

    @property
    def channels(self) -> list[str]:
        return [name for each in self.derived for name in each.channels]

    @property
    def problems(self) -> list[str]:
        found = [f"[modes]: {self.modes.problem}"] if self.modes and self.modes.problem else []
        found += [each.problem for each in self.derived if each.problem]
        return found + (self._state.problems if self._state else [])

    def plan(self, settings: Applications, signals: SignalList, network: "Network | None" = None) -> None:
        """An application whose settings are the same keeps what it has learned. [state] needs the network."""
        rate = signals.rate
        notify, is_same_rate = self._notify, rate == self._signals.rate

        def kept(old: _A | None, own: Any, make: Callable[[Any], _A]) -> _A | None:
            if old and is_same_rate and old.settings == own:
                return old
            if isinstance(old, EventDetector | ModeMonitor):
                old.finish()
            return make(own) if own else None

        self.events = kept(self.events, settings.events, lambda own: EventDetector(own, rate, notify))
        self.modes = kept(self.modes, settings.modes, lambda own: ModeMonitor(own, rate, notify))
        self._pairs = kept(self._pairs, settings.pair, lambda own: Pairs(own, notify, self._pairs))
        self._flows = kept(self._flows, settings.flow, Flows)
        self._controls = kept(self._controls, settings.control, Controls)
        self._settings, self._signals = settings, signals
        if (model := (settings.state, network, rate)) != self._model:
            self._model = model
            self._renew_state(network)
        if self.events:
            self.events.follow(signals, substations_of(signals, settings.analytics.substations))
        for each in (self.modes, self._state, *self.derived):
            if each:
                each.follow(self._signals)

    def _renew_state(self, network: "Network | None") -> None:
        if self._state:
            self._state.finish()
        self._state = None
        if self._settings.state and network:
            from pdcd.applications.state.application import StateEstimation
            from pdcd.applications.state.mapping import Mapping

            self._state = StateEstimation(Mapping(self._settings.state, network), True, self._notify)

    def derive(self, table: PhasorTable, delay_s: float = 0.0) -> Values:
        """By row and channel."""
        return np.hstack([np.empty((len(table), 0)), *(each.feed(table, delay_s) for each in self.derived)])

    def watch(self, table: PhasorTable) -> None:
        """The applications that take their time, which nothing waits for."""
        for each in (self.events, self.modes):
            if each:
                each.feed(table)

    def finish(self) -> None:
        for each in (self.events, self.modes, self._state):
            if each:
                each.finish()

    def virtual_configs(self) -> list[Config]:
        id, nominal = self._settings.analytics.virtual_id, self._signals.pmus[0].config.nominal
        pmu = PmuConfig(
            id or 0, "ANALYTICS", analogs=list(map(AnalogChannel, self.channels)), nominal=nominal
        )
        derived = Config(id, self._signals.rate, [pmu]) if id and self.derived else None
        return list(filter(None, (derived, self._state.virtual_config(nominal) if self._state else None)))

    def virtual_rows(self, table: PhasorTable, delay_s: float) -> list[Values]:
        """From one slot, a row for each virtual stream. Frequency and ROCOF are the fleet's medians."""
        analogs, layout, found = self.derive(table, delay_s)[0], self._signals, []
        both = np.column_stack([table.values[0, layout.freq], table.values[0, layout.rocof]])
        rates = median(both)
        if self._settings.analytics.virtual_id and self.derived:
            validity = Stat.ABSENT if np.isnan(rates[0]) else Stat.ERROR * bool(np.isnan(analogs).any())
            analogs *= np.nan if validity == Stat.ABSENT else 1
            found.append(np.concatenate([[validity | Stat.MODIFIED], rates, analogs]))
        if self._state:
            (state,) = self._state.feed(table)
            found += (
                [self._state.virtual_row(state, *rates)] if self._state.mapping.settings.virtual_id else []
            )
        return found

    def status(self) -> Record:
        return {
            "problems": self.problems,
            "events": self.events.status() if self.events else None,
            "state": self._state.status() if self._state else None,
            "modes": self.modes.status() if self.modes else None,
            **{
                key: each.status() if each else []
                for key, each in (
                    ("pairs", self._pairs),
                    ("flows", self._flows),
                    ("controls", self._controls),
                )
            },
        }
