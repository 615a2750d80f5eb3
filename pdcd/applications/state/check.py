"""Whether [state] fits its network, and what it will observe."""

from collections.abc import Sequence

import numpy as np

from c37118 import Config
from pdcd.applications.state.linear import Coverage
from pdcd.applications.state.mapping import Mapping, Wiring
from pdcd.applications.state.measurements import Measurements
from pdcd.applications.state.network import Network
from pdcd.applications.state.scada import read_snapshots
from pdcd.applications.state.wls import observed
from pdcd.model.pmu import InputDescription, pmus_of
from pdcd.model.signals import SignalList
from pdcd.settings import Settings
from synchrod.errors import UsageError
from synchrod.text import listing


def checked_mapping(settings: Settings, network: Network) -> Mapping:
    assert settings.state is not None
    mapping = Mapping(settings.state, network)
    if shared := set(mapping.virtual_ids) & {
        settings.analytics.virtual_id,
        *(entry.id for entry in settings.input),
    }:
        mapping.faults.append(f"[state]: virtual_id plus a bus number gives ID {min(shared)}, which is taken")
    if mapping.faults:
        raise UsageError(" | ".join(mapping.faults))
    return mapping


def describe_state(
    mapping: Mapping, inputs: Sequence[tuple[int, Config | None]]
) -> tuple[list[str], list[str]]:
    """What it means, and what is doubtful. Channels are sought in the last known configurations."""
    settings, network = mapping.settings, mapping.network
    lines = [
        f"state: {settings.method}, on {network.name} with {len(network.nodes)} buses and "
        f"{len(network.branches)} branches; {len(mapping.names)} phasors, {len(settings.breaker)} breakers"
    ]
    members = [pmu for own in pmus_of([InputDescription("", *entry) for entry in inputs], 1) for pmu in own]
    doubts = [f"{fault} (as last seen)" for fault in Wiring(mapping, SignalList(members, 1)).faults]
    if any(config is None for _, config in inputs):
        doubts = [fault for fault in doubts if "there is no PMU" not in fault]
        lines.append("state: the channels of inputs that have never answered are checked when they do")
    coverage = Coverage(network, mapping.channels.places, np.ones(len(mapping.names), bool))
    nodes = coverage.nodes & (settings.method != "wls")
    if settings.method == "bayesian":
        nodes = network.is_fed & nodes.any()
    elif settings.method != "wls":
        critical = [mapping.names[channel] for channel in coverage.critical]
        lines.append(
            f"state: {len(critical)} critical phasors, whose errors cannot be seen: {listing(critical)}"
        )
    if settings.scada:
        try:
            newest = read_snapshots(settings.scada, network)[-1]
            nodes |= observed(
                Measurements(network, newest.parts, newest.places), ~np.isnan(newest.values)
            ).nodes
        except (OSError, ValueError) as error:
            doubts.append(f"{settings.scada}: {error.strerror if isinstance(error, OSError) else error}")
    if blind := network.buses_where(~nodes):
        return lines, [*doubts, f"these {len(blind)} buses stay unobservable: {listing(blind, 200)}"]
    return [*lines, "state: every bus is observable"], doubts
