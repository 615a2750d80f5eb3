"""Whether [state] fits its network, and what it will observe."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from c37118 import Config
from pdcd.applications.state.linear import Coverage
from pdcd.applications.state.mapping import Mapping
from pdcd.applications.state.measurements import Measurements
from pdcd.applications.state.network import Network
from pdcd.applications.state.scada import describe_read_error, read_snapshots
from pdcd.applications.state.wiring import Wiring
from pdcd.applications.state.wls import observed
from pdcd.model.arrays import Mask
from pdcd.model.pmu import InputDescription, pmus_of
from pdcd.model.signals import SignalList
from pdcd.settings import Settings
from synchrod.errors import UsageError
from synchrod.text import listing


def checked_mapping(settings: Settings, network: Network) -> Mapping:
    """Return the mapping of [state] onto its network, or raise UsageError with all its faults."""
    assert settings.state is not None
    mapping = Mapping(settings.state, network)
    taken_ids = {settings.analytics.virtual_id, *(entry.id for entry in settings.input)}
    if clashes := [id for id in mapping.virtual_ids if id in taken_ids]:
        mapping.faults.append(
            f"[state]: virtual_id plus a bus number gives ID {min(clashes)}, which is taken"
        )
    if mapping.faults:
        raise UsageError(" | ".join(mapping.faults))
    return mapping


def describe_state(
    mapping: Mapping, inputs: Sequence[tuple[int, Config | None]]
) -> tuple[list[str], list[str]]:
    """Return the lines that say what [state] means, and the warnings about it, for `pdcd check`.

    `inputs` has each input's ID and last known configuration, in which the channels are sought.
    """
    settings, network = mapping.settings, mapping.network
    lines = [
        f"state: {settings.method}, on {network.name} with {len(network.nodes)} buses and "
        f"{len(network.branches)} branches; {len(mapping.names)} phasors, {len(settings.breaker)} breakers"
    ]
    warnings = [f"{fault} (as last seen)" for fault in Wiring(mapping, _signals_of(inputs)).faults]
    if any(config is None for _, config in inputs):
        warnings = [warning for warning in warnings if "there is no PMU" not in warning]
        lines.append("state: the channels of inputs that have never answered are checked when they do")

    coverage = Coverage(network, mapping.channels.places, np.ones(len(mapping.names), bool))
    if settings.method == "wls":
        nodes = np.zeros(network.size, bool)
    elif settings.method == "bayesian":
        nodes = network.is_fed & coverage.nodes.any()
    else:
        nodes = coverage.nodes
        critical = [mapping.names[channel] for channel in coverage.critical]
        lines.append(
            f"state: {len(critical)} critical phasors, whose errors cannot be seen: {listing(critical)}"
        )
    if settings.scada:
        try:
            nodes = nodes | _observed_by_scada(settings.scada, network)
        except (OSError, ValueError) as error:
            warnings.append(describe_read_error(settings.scada, error))
    if unobservable := network.buses_where(~nodes):
        warnings.append(f"these {len(unobservable)} buses stay unobservable: {listing(unobservable, 200)}")
    else:
        lines.append("state: every bus is observable")
    return lines, warnings


def _signals_of(inputs: Sequence[tuple[int, Config | None]]) -> SignalList:
    rate = 1  # any will do, since only names are looked up
    descriptions = [InputDescription("", id, config) for id, config in inputs]
    return SignalList([pmu for pmus in pmus_of(descriptions, rate) for pmu in pmus], rate)


def _observed_by_scada(path: Path, network: Network) -> Mask:
    newest = read_snapshots(path, network)[-1]
    return observed(Measurements(network, newest.parts, newest.places), ~np.isnan(newest.values)).nodes
