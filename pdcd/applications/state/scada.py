"""Reading and writing tables of SCADA measurements."""

import csv
import logging
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from c37118.layout import Values
from pdcd.applications.state.measurements import Measurements, Part
from pdcd.applications.state.network import Network
from pdcd.model.arrays import Integers
from synchrod.tables.delimited import open_headed
from synchrod.tables.time_column import ZONE, TimeColumn
from synchrod.text import listing, spaced
from synchrod.times import format_time

log = logging.getLogger("pdcd")

_KINDS = {
    "v": Part.SIZE,
    "v_pu": Part.SIZE,
    "v_angle": Part.ANGLE,
    "i": Part.SIZE,
    "i_angle": Part.ANGLE,
    "p": Part.P,
    "q": Part.Q,
}
_COLUMNS = ("time", "kind", "bus", "to", "branch", "value", "sigma")
#: Columns that cannot change what a row means. Any other might, such as a unit or a quality.
_REMARK = re.compile(r"|unnamed.*|name|(comment|note|remark)s?|description|label|tag|station|id")
_TIME = re.compile(r"(\b(date|time|stamp|(date)?time(stamp)?|utc|gmt|[mµun]?s)\b|[^a-z])+")
_LARGEST_FILE = 64 << 20
_VOLTAGE_SIGMA, _USUAL_SHARE = 0.005, 0.02  # where no sigma is given
_LEAST_SIGMA = 1e-4


class _Reading(NamedTuple):
    part: int
    place: int
    value: float
    sigma: float
    name: str


class Snapshot(NamedTuple):
    time_ns: int | None
    parts: Integers
    places: Integers
    values: Values  # NaN where the cell is empty
    sigmas: Values  # likewise
    names: Sequence[str]

    def sigmas_or_usual(self, network: Network) -> Values:
        usual = np.where(self.places < network.size, _VOLTAGE_SIGMA, _USUAL_SHARE * np.abs(self.values))
        usual = np.where(self.parts == Part.ANGLE, 0.01, np.fmax(usual, _LEAST_SIGMA))
        return np.where(np.isnan(self.sigmas), usual, np.maximum(self.sigmas, 1e-7))


def _unit(network: Network, kind: str, place: int) -> float:
    """One per unit, in the table's unit."""
    if kind in ("v", "i") and not network.base_kv[network.at[place]]:
        raise ValueError("the network gives that bus no voltage level; see default_kv")
    if _KINDS[kind] == Part.ANGLE:
        return 180 / np.pi
    if kind in ("p", "q", "v_pu"):
        return 1.0 if kind == "v_pu" else network.base_mva
    return float(network.base_kv[place] if kind == "v" else network.bases[place])


def _located(network: Network, cells: dict[str, str], bus: float, to: float) -> tuple[str, int, str]:
    """A row's kind, place and name."""
    kind, branch = "_".join(cells["kind"].lower().split()), cells.get("branch")
    if kind not in _KINDS:
        raise ValueError(f'"{cells["kind"]}" is no kind; there are {listing(list(_KINDS))}')
    if not bus.is_integer() or not (np.isnan(to) or to.is_integer()):
        raise ValueError("a bus is a whole number")
    name, far = f"{kind} at {bus:.0f}", None if np.isnan(to) else int(to)
    if far is None and not branch:
        if kind.startswith("i"):
            return kind, network.injection_place(int(bus)), name
        return kind, network.node(int(bus)) + network.size * (not kind.startswith("v")), name
    if kind.startswith("v"):
        raise ValueError("a voltage takes neither to nor branch")
    return (
        kind,
        network.branch_place(int(bus), far, branch),
        f"{name} into {branch}" if branch else f"{name} to {far}",
    )


def _is_time(heading: str) -> bool:
    rest = ZONE.sub("", spaced(heading)).lower()
    return bool(_TIME.fullmatch(rest) and re.search("time|date|utc", rest))


def read_snapshots(path: Path, network: Network) -> list[Snapshot]:
    """In order of time. Raises ValueError and OSError."""
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"it may have at most {_LARGEST_FILE >> 20} MiB")
    table, names = open_headed(path, ("kind", "bus"))
    timed = [place for place, name in enumerate(table.head[0]) if _is_time(name)]
    for place, name in enumerate(names):
        if place not in timed and name not in _COLUMNS and not _REMARK.fullmatch(name):
            raise ValueError(f'its column "{name}" is none of {listing(_COLUMNS)}, name and comment')
    rows = [row for batch in table.batches(10_000) for row in batch if sum(map(bool, row[1])) > 1]
    columns = [
        table.numbers(rows, names.index(name)).tolist() if name in names else [np.nan] * len(rows)
        for name in ("bus", "to", "value", "sigma")
    ]
    times: Sequence[int | None] = [None] * len(rows)
    if timed:
        column = TimeColumn(table, [("", name, "") for name in table.head[0]], None, timed)
        times = column.of(rows).tolist()
        if not column.is_dated:
            log.warning("%s: its times have no date, and count from 1970", path)
    by_time, levels = dict[int | None, list[_Reading]](), []
    for (line, texts), moment, bus, to, value, sigma in zip(rows, times, *columns, strict=True):
        cells = dict(zip(names, texts, strict=False))
        try:
            if any(texts[len(names) :]):
                raise ValueError("it has more cells than the header")
            kind, place, name = _located(network, cells, bus, to)
            unit = 1.0 if np.isnan(value) and np.isnan(sigma) else _unit(network, kind, place)
            if sigma <= 0:
                raise ValueError("sigma must be positive")
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
        by_time.setdefault(moment, []).append(_Reading(_KINDS[kind], place, value / unit, sigma / unit, name))
        if kind in ("v", "v_pu") and value > 0:
            levels.append((value / unit, f"line {line}: {value:g} is {value / unit:.3g} per unit"))
    if not by_time:
        raise ValueError("it has no measurements")
    if len(odd := [text for level, text in levels if not 0.7 < level < 1.4]) > len(levels) / 2:
        raise ValueError(f"{odd[0]}; v is in kV between phases, and v_pu per unit")
    return [
        _snapshot(network, moment, by_time[moment]) for moment in sorted(by_time, key=lambda time: time or 0)
    ]


def _snapshot(network: Network, time_ns: int | None, readings: Sequence[_Reading]) -> Snapshot:
    """The injections of buses that closed switches join are one measurement."""
    kept, shared = [], dict[tuple[int, int], dict[str, _Reading]]()
    for own in readings:
        if own.place - network.size in network.joined_nodes:
            shared.setdefault(own[:2], {})[own.name] = own
        else:
            kept.append(own)
    for key, group in shared.items():
        _, _, values, sigmas, names = zip(*group.values(), strict=True)
        usual = np.where(np.isnan(sigmas), np.fmax(_USUAL_SHARE * np.abs(values), _LEAST_SIGMA), sigmas)
        kept.append(_Reading(*key, sum(values), float(np.linalg.norm(usual)), " + ".join(names)))
    parts, places, values, sigmas, names = zip(*kept, strict=True)
    return Snapshot(time_ns, np.array(parts), np.array(places), np.array(values), np.array(sigmas), names)


def table_rows(measurements: Measurements) -> Iterable[dict[str, object]]:
    """The cells that say what each measurement is."""
    network = measurements.network
    for part, place in zip(measurements.parts.tolist(), measurements.places.tolist(), strict=True):
        phasor, is_branch = "v" if place < network.size else "i", place >= 2 * network.size
        yield {
            "kind": (phasor, f"{phasor}_angle", "p", "q")[part],
            "bus": network.numbers.get(int(network.at[place])),
            "to": network.numbers.get(network.far_node(place)) if is_branch else None,
            "branch": network.branches[network.branch_of(place)] if is_branch else None,
        }


def write_snapshot(
    file: TextIO, measurements: Measurements, values: Values, sigmas: Values, time_ns: int
) -> None:
    writer = csv.DictWriter(file, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    for cells, place, value, sigma in zip(
        table_rows(measurements), measurements.places, values, sigmas, strict=True
    ):
        unit = _unit(measurements.network, str(cells["kind"]), place)
        writer.writerow(cells | {"time": format_time(time_ns), "value": value * unit, "sigma": sigma * unit})
