"""Reading and writing tables of SCADA measurements. docs/state.md gives the format.

Each row of a table is one measurement, in the units of a control room. The rows of one time form a
`Snapshot`, in which each measurement has a place in the network and is per unit.
"""

import csv
import logging
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from c37118.row import Values
from pdcd.applications.state.measurements import Measurements, Part
from pdcd.applications.state.network import Network
from pdcd.model.arrays import Integers
from synchrod.tables.delimited import open_headed
from synchrod.tables.time_column import ZONE, TimeColumn
from synchrod.text import listing, spaced
from synchrod.times import format_time

log = logging.getLogger("pdcd")

#: The words of the column `kind`, and the part that each measures.
_KINDS = {
    "v": Part.MAGNITUDE,
    "v_pu": Part.MAGNITUDE,
    "v_angle": Part.ANGLE,
    "i": Part.MAGNITUDE,
    "i_angle": Part.ANGLE,
    "p": Part.P,
    "q": Part.Q,
}
_VOLTAGE_KINDS = ("v", "v_pu", "v_angle")
_CURRENT_KINDS = ("i", "i_angle")
_COLUMNS = ("time", "kind", "bus", "to", "branch", "value", "sigma")
#: Columns that cannot change what a row means. Any other might, such as a unit or a quality.
_REMARK = re.compile(r"|unnamed.*|name|(comment|note|remark)s?|description|label|tag|station|id")
_TIME = re.compile(r"(\b(date|time|stamp|(date)?time(stamp)?|utc|gmt|[mµun]?s)\b|[^a-z])+")
_LARGEST_FILE = 64 << 20  # bytes

# Where no sigma is given.
_VOLTAGE_SIGMA = 0.005  # per unit
_ANGLE_SIGMA = 0.01  # rad
_USUAL_SHARE = 0.02  # of any other reading
_LEAST_SIGMA = 1e-4  # per unit
_LEAST_GIVEN_SIGMA = 1e-7  # per unit; a smaller one would ruin the conditioning


class _Reading(NamedTuple):
    part: int
    place: int
    value: float
    sigma: float
    name: str


class Snapshot(NamedTuple):
    """The measurements of one time, per unit and in radians."""

    time_ns: int | None  # None if the table has no times
    parts: Integers
    places: Integers
    values: Values  # NaN where the cell is empty
    sigmas: Values  # likewise
    names: Sequence[str]  # such as "p at 4 to 5"

    def sigmas_or_usual(self, network: Network) -> Values:
        """Return each measurement's sigma, or the usual one for its kind where the table gives none."""
        usual = np.where(network.is_voltage(self.places), _VOLTAGE_SIGMA, _usual_sigmas(self.values))
        usual[self.parts == Part.ANGLE] = _ANGLE_SIGMA
        return np.where(np.isnan(self.sigmas), usual, np.maximum(self.sigmas, _LEAST_GIVEN_SIGMA))


def _usual_sigmas(values: Values) -> Values:
    return np.asarray(np.fmax(_USUAL_SHARE * np.abs(values), _LEAST_SIGMA))


def describe_read_error(path: Path, error: OSError | ValueError) -> str:
    """Return an error of `read_snapshots` as a line for the operator."""
    return f"{path}: {error.strerror if isinstance(error, OSError) else error}"


def read_snapshots(path: Path, network: Network) -> list[Snapshot]:
    """Return a table's snapshots in order of time. Raises ValueError and OSError."""
    readings_by_time: dict[int | None, list[_Reading]] = {}
    levels = []  # each voltage magnitude per unit, with its row
    for row in _read_rows(path):
        try:
            reading = _reading(network, row)
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
        readings_by_time.setdefault(row.time_ns, []).append(reading)
        if row.kind in ("v", "v_pu") and row.value > 0:
            levels.append((reading.value, row))
    if not readings_by_time:
        raise ValueError("it has no measurements")
    _check_voltage_unit(levels)
    times = sorted(readings_by_time, key=lambda time_ns: time_ns or 0)
    return [_snapshot(network, time_ns, readings_by_time[time_ns]) for time_ns in times]


class _Row(NamedTuple):
    """A row as the table has it. An empty number is NaN."""

    line: int
    cells: dict[str, str]  # by heading
    has_extra_cells: bool
    time_ns: int | None
    bus: float
    to: float
    value: float
    sigma: float

    @property
    def kind(self) -> str:
        return "_".join(self.cells["kind"].lower().split())


def _read_rows(path: Path) -> list[_Row]:
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"it may have at most {_LARGEST_FILE >> 20} MiB")
    table, names = open_headed(path, ("kind", "bus"))
    headings = table.head[0]
    time_columns = [column for column, heading in enumerate(headings) if _is_time(heading)]
    for column, name in enumerate(names):
        if column not in time_columns and name not in _COLUMNS and not _REMARK.fullmatch(name):
            raise ValueError(f'its column "{name}" is none of {listing(_COLUMNS)}, name and comment')
    # A line with only one cell is a title or a remark.
    lines = [
        (line, texts)
        for batch in table.batches(10_000)
        for line, texts in batch
        if len(texts) - texts.count("") > 1
    ]
    numbers = [
        table.numbers(lines, names.index(name)).tolist() if name in names else [np.nan] * len(lines)
        for name in ("bus", "to", "value", "sigma")
    ]
    times: Sequence[int | None] = [None] * len(lines)
    if time_columns:
        time_column = TimeColumn(table, [("", heading, "") for heading in headings], None, time_columns)
        times = time_column.of(lines).tolist()
        if not time_column.is_dated:
            log.warning("%s: its times have no date, and count from 1970", path)
    return [
        _Row(line, dict(zip(names, texts, strict=False)), any(texts[len(names) :]), *rest)
        for (line, texts), *rest in zip(lines, times, *numbers, strict=True)
    ]


def _is_time(heading: str) -> bool:
    without_zone = ZONE.sub("", spaced(heading)).lower()
    return bool(_TIME.fullmatch(without_zone) and re.search("time|date|utc", without_zone))


def _reading(network: Network, row: _Row) -> _Reading:
    if row.has_extra_cells:
        raise ValueError("it has more cells than the header")
    kind = row.kind
    if kind not in _KINDS:
        raise ValueError(f'"{row.cells["kind"]}" is no kind; there are {listing(list(_KINDS))}')
    place, name = _locate(network, kind, row)
    is_blank = np.isnan(row.value) and np.isnan(row.sigma)  # such a row needs no voltage level
    base = 1.0 if is_blank else _base(network, kind, place)
    if row.sigma <= 0:
        raise ValueError("sigma must be positive")
    return _Reading(_KINDS[kind], place, row.value / base, row.sigma / base, name)


def _locate(network: Network, kind: str, row: _Row) -> tuple[int, str]:
    """Return the place and the name of a row's measurement."""
    if not row.bus.is_integer() or not (np.isnan(row.to) or row.to.is_integer()):
        raise ValueError("a bus is a whole number")
    bus = int(row.bus)
    to = None if np.isnan(row.to) else int(row.to)
    branch = row.cells.get("branch")
    name = f"{kind} at {bus}"
    if to is not None or branch:
        if kind in _VOLTAGE_KINDS:
            raise ValueError("a voltage takes neither to nor branch")
        name += f" into {branch}" if branch else f" to {to}"
        return network.branch_place(bus, to, branch), name
    if kind in _VOLTAGE_KINDS:
        return network.node(bus), name
    if kind in _CURRENT_KINDS:
        return network.injection_place(bus), name
    return network.size + network.node(bus), name  # unlike currents, the powers of joined buses can be added


def _base(network: Network, kind: str, place: int) -> float:
    """Return 1 per unit, or 1 rad, in the table's unit."""
    if _KINDS[kind] == Part.ANGLE:
        return 180 / np.pi
    if kind == "v_pu":
        return 1.0
    if kind in ("p", "q"):
        return network.base_mva
    if not network.base_kv[network.node_at[place]]:
        raise ValueError("the network gives that bus no voltage level; see default_kv")
    return float(network.base_kv[place] if kind == "v" else network.bases[place])


def _check_voltage_unit(levels: Sequence[tuple[float, _Row]]) -> None:
    """Refuse a table in which most voltages are far from 1 per unit, since their unit must be wrong."""
    odd = [(level, row) for level, row in levels if not 0.7 < level < 1.4]
    if len(odd) > len(levels) / 2:
        level, row = odd[0]
        raise ValueError(
            f"line {row.line}: {row.value:g} is {level:.3g} per unit; "
            "v is in kV between phases, and v_pu per unit"
        )


def _snapshot(network: Network, time_ns: int | None, readings: Sequence[_Reading]) -> Snapshot:
    """The injections of buses that closed switches join are added up to one measurement."""
    kept = []
    joined: dict[tuple[int, int], dict[str, _Reading]] = {}  # by part and place, and then by name
    for reading in readings:
        if reading.place - network.size in network.joined_nodes:
            joined.setdefault((reading.part, reading.place), {})[reading.name] = reading
        else:
            kept.append(reading)
    kept += [_added_up(list(group.values())) for group in joined.values()]
    parts, places, values, sigmas, names = zip(*kept, strict=True)
    return Snapshot(time_ns, np.array(parts), np.array(places), np.array(values), np.array(sigmas), names)


def _added_up(readings: Sequence[_Reading]) -> _Reading:
    values = [reading.value for reading in readings]
    given_sigmas = [reading.sigma for reading in readings]
    sigmas = np.where(np.isnan(given_sigmas), _usual_sigmas(np.array(values)), given_sigmas)
    name = " + ".join(reading.name for reading in readings)
    return readings[0]._replace(value=sum(values), sigma=float(np.linalg.norm(sigmas)), name=name)


def table_rows(measurements: Measurements) -> Iterable[dict[str, object]]:
    """Yield the cells that say what each measurement is: its kind, its bus, and its branch if it has one."""
    network = measurements.network
    for part, place in zip(measurements.parts.tolist(), measurements.places.tolist(), strict=True):
        phasor = "v" if place < network.size else "i"
        kinds = {Part.MAGNITUDE: phasor, Part.ANGLE: f"{phasor}_angle", Part.P: "p", Part.Q: "q"}
        is_branch = place >= network.first_branch_place
        yield {
            "kind": kinds[part],
            "bus": network.numbers.get(int(network.node_at[place])),
            "to": network.numbers.get(network.far_node(place)) if is_branch else None,
            "branch": network.branch_name(place) if is_branch else None,
        }


def write_snapshot(
    file: TextIO, measurements: Measurements, values: Values, sigmas: Values, time_ns: int
) -> None:
    """Write a table of one snapshot, given its values and sigmas per unit."""
    writer = csv.DictWriter(file, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    for cells, place, value, sigma in zip(
        table_rows(measurements), measurements.places, values, sigmas, strict=True
    ):
        base = _base(measurements.network, str(cells["kind"]), place)
        writer.writerow(cells | {"time": format_time(time_ns), "value": value * base, "sigma": sigma * base})
