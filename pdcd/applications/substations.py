"""Which substation each PMU is in."""

import re
from collections.abc import Mapping, Sequence

from pdcd.model.signals import SignalList

#: A station name that states its substation, such as "Sub:2:Ln:3" or "Substation North, line 4".
_STATION_NAME = re.compile(r"(?i)sub(?:station)?[\s:_.-]+([^\s:_.,/-]+)[\s:_.,/-]+\S")


def substations_of(signals: SignalList, configured: Mapping[str, Sequence[str]]) -> list[str]:
    """Return each PMU's substation, or "" where it is not known.

    `configured` lists the labels of each substation's PMUs. If it lists none, station names are read.
    """
    by_label = {label: name for name, labels in configured.items() for label in labels}
    if by_label:
        return [by_label.get(pmu.label, "") for pmu in signals.pmus]
    return [_substation_in(pmu.config.station) for pmu in signals.pmus]


def _substation_in(station: str) -> str:
    match = _STATION_NAME.match(station)
    return f"Sub {match[1]}" if match else ""
